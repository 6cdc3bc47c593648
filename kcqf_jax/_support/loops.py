"""Loops over rows, and over blocks of a leading axis."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .derivatives import detached, recomputed, replaced_if_differentiated
from .extensions import record
from .forms import Form
from .trees import pad_rows, take, zero_row
from .types import Tree

T = TypeVar("T")
Step = Callable[[T, Tree], tuple[T, Tree]]
# In floats. A backward pass may store this much for a loop, and for a short loop the larger amount.
_MOST_STORED, _MOST_STORED_IF_SHORT, _SHORT = 2**20, 2**24, 128
_LIGHT_STEPS_AT_ONCE = 16


def _length(rows: Tree) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def scan_first(
    count: Int[Array, ""] | None, function: Step[T], carry: T, rows: Tree, reverse: bool = False
) -> tuple[T, Tree]:
    """`lax.scan` over the first `count` rows, or over all if that is None. The other rows' outputs are zero.

    With a count this has no reverse-mode derivative.
    """
    if count is None:
        return lax.scan(function, carry, rows, reverse=reverse)
    step = jax.jit(function)  # so that it is traced once
    shapes = step.eval_shape(carry, zero_row(rows, 1))[1]

    def advance(done: Int[Array, ""], state: tuple[T, Tree]) -> tuple[T, Tree]:
        row = count - 1 - done if reverse else done
        carry, new = step(state[0], jax.tree.map(lambda leaf: lax.dynamic_index_in_dim(leaf, row, 0, False), rows))
        return carry, jax.tree.map(
            lambda kept, leaf: lax.dynamic_update_index_in_dim(kept, leaf, row, 0), state[1], new
        )

    outputs = jax.tree.map(lambda leaf: jnp.zeros((_length(rows), *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(count), count, advance, (carry, outputs))


def scan_rows(
    function: Step[T],
    carry: T,
    rows: Tree,
    reverse: bool = False,
    *,
    count: Int[Array, ""] | None = None,
    copies: int = 1,
    unroll: int = 1,
    with_carry: bool = False,
) -> Tree:
    """The outputs of `scan_first`. Its backward pass stores about 2 sqrt(K) carries for K rows, and not K.

    `copies` tells how many such loops the program runs side by side.
    """
    steps = _length(rows)
    stored = steps * copies * sum(jnp.size(leaf) for leaf in jax.tree.leaves(carry))
    # A loop in reverse carries no more than the stored rows that it reads. `jax.export` can leave their number open.
    if count is not None or reverse or not isinstance(stored, int):
        result = scan_first(count, function, carry, rows, reverse)
    elif steps < 9 or stored <= (_MOST_STORED_IF_SHORT if steps <= _SHORT else _MOST_STORED):
        result = lax.scan(function, carry, rows, unroll=unroll)
    else:
        step, carry = _recorded_step(function, carry, zero_row(rows, 1))
        result = lax.scan(*detached((step, carry, rows)), unroll=unroll)
        if not with_carry:
            return replaced_if_differentiated(_in_segments, result[1], step, carry, rows)
        result = replaced_if_differentiated(_in_segments_with_carry, result, step, carry, rows)
    return result if with_carry else result[1]


def _recorded_step(function: Step[T], carry: T, row: Tree) -> tuple[Step[T], T]:
    """Also the carry in the types that a step returns, which `lax.scan` too would give to a Python number."""
    step = record(function, carry, row)
    typed = jax.tree.map(
        lambda old, new: old if jax.typeof(old).dtype == new.dtype else jnp.asarray(old, new.dtype),
        carry,
        step.shapes[0],
    )
    if all(old is new for old, new in zip(jax.tree.leaves(carry), jax.tree.leaves(typed), strict=True)):
        return step.repeat, carry
    return record(function, typed, row).repeat, typed


def _in_segments(step: Step[T], carry: T, rows: Tree) -> Tree:
    """A scan's outputs. The backward pass keeps each segment's first carry, and computes the rest again."""
    steps, root = _length(rows), math.isqrt(_length(rows))
    number, size = min((even_blocks(steps, size) for size in range(root, 2 * root + 1)), key=math.prod)
    segment = recomputed(lambda carry, part: lax.scan(step, carry, part))
    return from_blocks(lax.scan(segment, carry, in_blocks(rows, number, size))[1], steps)


def _in_segments_with_carry(step: Step[T], carry: T, rows: Tree) -> tuple[T, Tree]:
    """The same with the last carry, which rows of padding would spoil. So the rest get a loop of their own."""
    size = math.isqrt(_length(rows))
    whole = _length(rows) // size * size
    segment = recomputed(lambda carry, part: lax.scan(step, carry, part))
    carry, first = lax.scan(segment, carry, in_blocks(take(rows, slice(whole)), whole // size, size))
    if whole == _length(rows):
        return carry, from_blocks(first, whole)
    carry, rest = lax.scan(step, carry, take(rows, slice(whole, None)))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), from_blocks(first, whole), rest)


def light_scan(
    form: Form, function: Step[T], carry: T, rows: Tree, length: int | None = None, reverse: bool = False
) -> tuple[T, Tree]:
    """`lax.scan` for a step of a few operations. An accelerator takes several at once, which then share kernels."""
    steps, unroll = length or _length(rows), 1
    if form.accelerator and isinstance(steps, int):
        sizes = range(_LIGHT_STEPS_AT_ONCE, _LIGHT_STEPS_AT_ONCE // 2, -1)
        unroll = steps if steps <= _LIGHT_STEPS_AT_ONCE else min(sizes, key=lambda size: steps % size)
    return lax.scan(function, carry, rows, length, reverse, unroll)


def even_blocks(total: int, largest: int) -> tuple[int, int]:
    """The number and the size of the fewest equal blocks, of at most `largest`, that cover `total`."""
    number = -(-total // max(largest, 1))
    return number, -(-total // number)


def in_blocks(tree: T, number: int, size: int) -> T:
    """The leading axis as two. The last block is padded with its last entry."""
    return jax.tree.map(lambda leaf: leaf.reshape(number, size, *leaf.shape[1:]), pad_rows(tree, number * size))


def from_blocks(tree: T, total: int) -> T:
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:total], tree)


def scan_in_blocks(
    function: Step[T], carry: T, tree: Tree, number: int, size: int, count: Int[Array, ""] | None = None
) -> Tree:
    """The outputs of a scan over `number` blocks of the leading axis, joined. The last block is padded.

    With `count`, blocks that lie after that many entries are left out.
    """
    if number == 1:
        return function(carry, tree)[1]
    blocks_wanted = None if count is None else -(-count // size)
    return from_blocks(scan_rows(function, carry, in_blocks(tree, number, size), count=blocks_wanted), _length(tree))


def map_in_blocks(function: Callable[[Tree], Tree], tree: Tree, largest: int) -> Tree:
    """Apply a batched function block by block. Unlike `lax.map`, a remainder is not compiled again."""
    return scan_in_blocks(lambda _, block: (None, function(block)), None, tree, *even_blocks(_length(tree), largest))
