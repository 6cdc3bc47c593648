"""Pytrees: copies, slices and padding."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

from .snapshots import Snapshot, may_change
from .types import Given, Tree, Truth

T = TypeVar("T")


def updated(module: T, **changes: Tree) -> T:
    """A copy of a module with some fields changed, static ones too. Its `__init__` is not run again."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):  # pyright: ignore[reportArgumentType]
        object.__setattr__(
            copy, field.name, changes[field.name] if field.name in changes else getattr(module, field.name)
        )
    return copy


def as_pytree(name: str, function: Given) -> Callable[..., Given]:
    """Make a plain function static, so that whatever holds it can be an argument of `jax.jit`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function or a callable module, but got {function!r}.")
    if not jax.tree_util.all_leaves([function]):
        return function
    return jax.tree_util.Partial(Snapshot(function) if may_change(function) else function)


def take(tree: T, index: Given) -> T:
    """Index every leaf alike."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def zero_row(tree: T, axes: int) -> T:
    """Zeros in the form of one entry, behind that many leading axes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[axes:], leaf.dtype), tree)


def either(condition: Truth, a: T, b: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


def repeated(tree: T, times: int) -> T:
    """Every leaf with a new leading axis of that many copies."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times, *jnp.shape(leaf))), tree)


def swap_leading(tree: T) -> T:
    """From steps first to runs first, or back."""
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)


def pad_rows(tree: T, size: int) -> T:
    """Lengthen the leading axis to `size` by repeating the last entry."""

    def pad(leaf: Shaped[np.ndarray | Array, "rows ..."]) -> Shaped[np.ndarray | Array, "padded ..."]:
        missing = size - len(leaf)
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], missing, axis=0)]) if missing else leaf

    return jax.tree.map(pad, tree)


def row_numbers(steps: int) -> Int[Array, " steps"]:
    return lax.iota(jnp.int32, steps)


def through_arrays(
    wrap: Callable[[Callable[[Tree], Tree], Tree], Tree], function: Callable[..., T], *arguments: Tree
) -> T:
    """`function(*arguments)`, called by `wrap`, which gets a function from arrays to arrays, and its arguments."""
    (arrays, others), rest_of_result = eqx.partition(arguments, eqx.is_array), []

    def on_arrays(arrays: Tree) -> Tree:
        result, rest = eqx.partition(function(*eqx.combine(arrays, others)), eqx.is_array)
        rest_of_result.append(rest)
        return result

    return eqx.combine(wrap(on_arrays, arrays), rest_of_result[-1])
