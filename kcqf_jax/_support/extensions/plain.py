"""What each extension does, written with JAX's and Equinox's public functions alone."""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..forms import form_for
from ..types import Tree, Vector

T = TypeVar("T")
EXAMPLE: Tree = np.ones(2, np.float32)  # to try the extensions out on


class Dependence(enum.IntEnum):
    """How a value depends on the arguments."""

    NONE = 0
    AFFINE = 1
    OTHER = 2  # or not known to be affine


def dependence_of(function: Callable[..., Tree], *examples: Tree) -> Tree:
    """A `Dependence` for each array that the function returns, given arguments shaped like these."""
    return jax.tree.map(lambda _: Dependence.OTHER, jax.eval_shape(function, *examples))


def is_entrywise(function: Callable[[Vector], Tree], example: Vector) -> bool:
    """Whether entry i of each result is sure to depend on no entry of the argument but entry i."""
    return False


def used_leaves(function: Callable[[Tree], Tree], example: Tree) -> list[bool]:
    """For each leaf of the argument, False if it is sure to take part in no operation and in no result."""
    return [True] * len(jax.tree.leaves(example))


def in_form_of_platform(function: Callable[..., T], *arguments: Tree) -> T:
    """`function(form, *arguments)`, with the `Form` that suits the device. Every form runs anywhere."""
    return function(form_for(jax.default_backend()), *arguments)


class Recorded(NamedTuple):
    """A function's operations for arguments of certain shapes."""

    repeat: Callable[..., Tree]  # a pytree, whose leaves are the traced values that the function closes over
    shapes: Tree  # the types of its results


def record(function: Callable[..., Tree], *examples: Tree) -> Recorded:
    """Trace the function. Calling `repeat` then runs none of its Python."""
    converted = eqx.filter_closure_convert(
        lambda *arguments: function(*arguments), *jax.tree.map(jnp.asarray, examples)
    )
    arrays, others = eqx.partition(converted, eqx.is_array)

    def repeat(arrays: Tree, *arguments: Tree) -> Tree:
        return eqx.combine(arrays, others)(*jax.tree.map(jnp.asarray, arguments))

    return Recorded(jax.tree_util.Partial(repeat, arrays), jax.eval_shape(repeat, arrays, *examples))


def substituted(surrogate: Callable[..., T], value: T, arguments: tuple, replaces: bool) -> T:
    """`value`, differentiated as `surrogate(*arguments)` is. If that `replaces` it, the two have the same value."""

    def joined(own: Array, other: Array) -> Array:
        if not eqx.is_inexact_array(own):
            return own
        return lax.stop_gradient(own) + jnp.where(jnp.isfinite(other), other - lax.stop_gradient(other), 0)

    (values, structure), others = jax.tree.flatten(value), jax.tree.leaves(surrogate(*arguments))
    return structure.unflatten(others if replaces else map(joined, values, others))


def sum_of_products(values: Sequence[Array], coefficients: Sequence[Array], sums_weighted_by: Callable) -> Array:
    """The sum of `values[i] * coefficients[i]`. The coefficients have one shape, which broadcasts to the values'.

    The reverse derivatives of all the coefficients may be taken as one `sums_weighted_by` the incoming derivative.
    """
    return functools.reduce(operator.add, map(operator.mul, values, coefficients))


def within_a_shard_map(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, in a form that a user's `jax.shard_map` takes. This one needs check_vma=False there."""
    return function
