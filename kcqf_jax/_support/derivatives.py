"""Tools that change how a value is differentiated, and never the value."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .types import Tree, Values

T = TypeVar("T")


def detached(tree: T) -> T:
    """The tree with no derivative."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def trust_in(ess: Values) -> Values:
    """How much a likelihood term's gradient should count, if it rests on that many effective samples."""
    return 1 - 0.9 / jnp.maximum(lax.stop_gradient(ess), 1) ** 2


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """For use in a loop: the backward pass computes this again, and stores only what went into it."""
    return jax.checkpoint(function, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


# A `custom_jvp` would do for first derivatives, but `lax.scan` drops its rule before a second is taken.
_substitution = Primitive("with_derivative_of")


def with_derivative_of(value: Values, source: Values) -> Values:
    """`value`, differentiated as `source` is. Where nothing is differentiated, XLA drops `source`."""
    return _substitution.bind(lax.stop_gradient(value), source)


def _tangent_of_source(primals: Sequence[Values], tangents: Sequence[Tree]) -> tuple[Values, Tree]:
    return _substitution.bind(*primals), tangents[1]


def _mapped_substitution(arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    first = next(axis for axis in axes if axis is not None)
    aligned = (
        jnp.expand_dims(array, first) if axis is None else jnp.moveaxis(array, axis, first)
        for array, axis in zip(arrays, axes, strict=True)
    )
    return _substitution.bind(*jnp.broadcast_arrays(*aligned)), first


_substitution.def_impl(lambda value, source: value)
_substitution.def_abstract_eval(lambda value, source: value)
mlir.register_lowering(_substitution, lambda context, value, source: [value])
ad.primitive_jvps[_substitution] = _tangent_of_source
batching.primitive_batchers[_substitution] = _mapped_substitution
