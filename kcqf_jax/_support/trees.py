"""Pytrees: copies, slices, and loops over blocks of their leading axis.

Work is cut into blocks so that a CPU keeps it in its cache and an accelerator in its memory.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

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
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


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


def scan_first(
    count: Int[Array, ""] | None,
    function: Callable[[T, Tree], tuple[T, Tree]],
    carry: T,
    rows: Tree,
    reverse: bool = False,
) -> tuple[T, Tree]:
    """`lax.scan` over the first `count` rows, or over all if that is None. The other rows' outputs are zero.

    With a count this has no reverse-mode derivative.
    """
    if count is None:
        return lax.scan(function, carry, rows, reverse=reverse)
    length, step = len(jax.tree.leaves(rows)[0]), jax.jit(function)  # so that it is traced once
    shapes = step.eval_shape(carry, zero_row(rows, 1))[1]

    def advance(done: Int[Array, ""], state: tuple[T, Tree]) -> tuple[T, Tree]:
        row = count - 1 - done if reverse else done
        carry, new = step(state[0], jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, row, 0, False), rows))
        return carry, jax.tree.map(
            lambda kept, leaf: lax.dynamic_update_index_in_dim(kept, leaf, row, 0), state[1], new
        )

    outputs = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(count), count, advance, (carry, outputs))


def even_blocks(total: int, largest: int) -> tuple[int, int]:
    """The number and the size of the fewest equal blocks, of at most `largest`, that cover `total`."""
    number = -(-total // max(largest, 1))
    return number, -(-total // number)


def scan_in_blocks(
    function: Callable[[Tree, Tree], Tree],
    carry: Tree,
    tree: Tree,
    number: int,
    size: int,
    count: Int[Array, ""] | None = None,
) -> Tree:
    """The outputs of a scan over `number` blocks of the leading axis, joined. The last block is padded.

    With `count`, blocks that lie after that many entries are left out.
    """
    if number == 1:
        return function(carry, tree)[1]
    total = len(jax.tree.leaves(tree)[0])
    blocks = jax.tree.map(lambda a: a.reshape(number, size, *a.shape[1:]), pad_rows(tree, number * size))
    results = scan_first(None if count is None else -(-count // size), function, carry, blocks)[1]
    return jax.tree.map(lambda a: a.reshape(number * size, *a.shape[2:])[:total], results)


def map_in_blocks(function: Callable[[Tree], Tree], tree: Tree, largest: int) -> Tree:
    """Apply a batched function block by block. Unlike `lax.map`, a remainder is not compiled again."""
    number, size = even_blocks(len(jax.tree.leaves(tree)[0]), largest)
    if number == 1:
        return function(tree)
    return scan_in_blocks(lambda _, block: (None, function(block)), None, tree, number, size)


def block_elements() -> int:
    """How many values to work on at once: a CPU wants them in its cache, an accelerator wants many."""
    return 2**20 if jax.default_backend() == "cpu" else 2**26
