"""Weighted sums for an accelerator, in which the weights are never written to memory.

XLA stores an array that is dear to compute and is used several times. So here each sum takes its weights once, as one
operand of one `lax.reduce`, and all that uses them happens in the function that combines two partial results.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._support.derivatives import detached, differentiated_as
from .._support.forms import Form
from .._support.loops import even_blocks
from .._support.numerics import finite_peak, safe_divide
from .._support.tracing import inlined
from .._support.types import States, Tree

MOST_FUSED_COMPONENTS = 8  # with more, the entries of a covariance would not fit one kernel's registers
# One warp of a GPU adds up this many terms, so it need not wait for another.
_TERMS_IN_A_PIECE = 512
# Sums by label wait for memory, so one thread uses what it has read for several labels. Its registers limit both.
_LABELS_AT_ONCE, _VALUES_AT_ONCE = 4, 10

T = TypeVar("T")


class WeightedSums(NamedTuple):
    """For weights that were divided by the largest."""

    peak: Float[Array, "*shape"]  # the log of the largest, with no derivative
    total: Float[Array, "*shape"]
    squares: Float[Array, "*shape"]  # of the weights
    mean: Float[Array, "*shape n"]
    cov: Float[Array, "*shape n n"]


class _Part(NamedTuple):
    """The same for some of the samples, in scalars."""

    peak: Array
    total: Array
    squares: Array
    mean: list[Array]
    cov: dict[tuple[int, int], Array]  # the lower triangle


def _joined(a: _Part, b: _Part) -> _Part:
    """The parallel form of Welford's update, which keeps its digits however narrow the weighted samples are."""
    a_peaks, peak = a.peak > b.peak, lax.max(a.peak, b.peak)
    lower = lax.select(a.peak == b.peak, lax.full_like(peak, 1), lax.exp(-lax.abs(a.peak - b.peak)))
    scales = jnp.where(a_peaks, 1, lower), jnp.where(a_peaks, lower, 1)
    total = scales[0] * a.total + scales[1] * b.total
    squares = scales[0] ** 2 * a.squares + scales[1] ** 2 * b.squares
    inverse = 1 / lax.max(total, lax.full_like(total, 1))  # only an empty part weighs less than 1
    of_a, of_b = scales[0] * a.total * inverse, scales[1] * b.total * inverse
    gaps = [second - first for first, second in zip(a.mean, b.mean, strict=True)]
    # From the heavier part, so that a light one that is far away leaves no rounding error.
    mean = [jnp.where(of_a > of_b, a.mean[i] + of_b * gap, b.mean[i] - of_a * gap) for i, gap in enumerate(gaps)]
    cov = {(i, j): of_a * a.cov[i, j] + of_b * b.cov[i, j] + (of_a * gaps[i]) * (of_b * gaps[j]) for i, j in a.cov}
    return _Part(peak, total, squares, mean, cov)


def _reduced(form: Form, terms: T, empty: Tree, join: Callable[[T, T], T]) -> T:
    """`lax.reduce` along the last axis."""
    *shape, count = jax.tree.leaves(terms)[0].shape
    if count > form.longest_sum:

        def in_pieces(term: Array, nothing: Array) -> Array:
            padding = [(0, 0, 0)] * len(shape) + [(0, -count % _TERMS_IN_A_PIECE, 0)]
            return lax.pad(term, nothing, padding).reshape(*shape, -1, _TERMS_IN_A_PIECE)

        terms = lax.reduce(jax.tree.map(in_pieces, terms, empty), empty, join, (len(shape) + 1,))
    return lax.reduce(terms, empty, join, (len(shape),))


def weighted_sums(form: Form, log_weights: Float[Array, "*shape samples"], states: States) -> WeightedSums:
    """Along the last axis, in one pass. Where every weight is zero, all samples count alike and `peak` is -inf."""
    sums = _in_one_pass(form, *detached((log_weights, states)))
    return sums._make([sums.peak, *differentiated_as(_plainly, sums[1:], log_weights, states, sums.peak, sums.mean)])


@inlined
def _in_one_pass(form: Form, log_weights: Float[Array, "*shape samples"], states: States) -> WeightedSums:
    size, shape, ones = len(states), log_weights.shape[:-1], jnp.ones_like(log_weights)
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    means = [jnp.broadcast_to(states[i], ones.shape) for i in range(size)]
    singles = _Part(log_weights, ones, ones, means, dict.fromkeys(pairs, jnp.zeros_like(ones)))
    empty = jax.tree.map(lambda _: np.zeros((), ones.dtype), singles)._replace(peak=np.asarray(-np.inf, ones.dtype))
    peak, total, squares, mean, cov = _reduced(form, singles, empty, _joined)
    if size == 0:
        return WeightedSums(peak, total, squares, jnp.zeros((*shape, 0)), jnp.zeros((*shape, 0, 0)))
    entries = jnp.stack([cov[max(i, j), min(i, j)] for i in range(size) for j in range(size)], -1)
    return WeightedSums(peak, total, squares, jnp.stack(mean, -1), entries.reshape(*shape, size, size))


def weights_below(peak: Float[Array, "..."], log_weights: Float[Array, "..."]) -> Float[Array, "..."]:
    """Weights over the largest, which another kernel found. It may have rounded a huge log weight differently."""
    return jnp.exp(jnp.minimum(log_weights - finite_peak(peak), 1))


@inlined
def _plainly(
    log_weights: Float[Array, "*shape samples"],
    states: States,
    peak: Float[Array, "*shape"],
    near: Float[Array, "*shape n"],
) -> tuple[Array, ...]:
    """The same sums as they are usually written, for their derivatives."""
    weights = weights_below(peak[..., None], log_weights)
    total = weights.sum(-1)
    offsets = jnp.broadcast_to(states, (*near.shape, states.shape[-1])) - near[..., None]
    leaning = weights[..., None, :] * offsets
    shift = safe_divide(leaning.sum(-1), total[..., None])
    second = safe_divide(jnp.sum(leaning[..., None, :] * offsets[..., None, :, :], -1), total[..., None, None])
    return total, jnp.sum(weights**2, -1), near + shift, second - shift[..., None] * shift[..., None, :]


def _added(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
    """Each part is a factor and the values that it has yet to multiply."""
    return [lax.full_like(a[0], 1), *(a[0] * one + b[0] * other for one, other in zip(a[1:], b[1:], strict=True))]


def _nothing_added(values: Sequence[Array]) -> list[np.ndarray]:
    return [np.ones((), values[0].dtype)] + [np.zeros((), values[0].dtype)] * len(values)


def sums_weighted_by(weights: Array, values: Sequence[Array], axes: tuple[int, ...]) -> list[Array]:
    """The sum of `weights` times each of the values."""

    def plainly(weights: Array, values: Sequence[Array]) -> list[Array]:
        return [jnp.sum(weights * value, axes) for value in values]

    if not axes:
        return plainly(weights, values)
    factor, *sums = lax.reduce(detached([weights, *values]), _nothing_added(values), _added, axes)
    return differentiated_as(plainly, [factor * total for total in sums], weights, values)


def sums_by_label(
    form: Form, values: Float[Array, "size samples"], labels: Int[Array, " samples"], count: int
) -> Float[Array, "count size"]:
    """The sums of the values that have each label below `count`, always added in one order. It has no derivative."""
    groups, width = even_blocks(count, -(-count // _LABELS_AT_ONCE) if len(labels) > form.longest_sum else count)
    members = [((group * width + jnp.arange(width))[:, None] == labels[None]).astype(float) for group in range(groups)]

    def of_some(values: Array) -> Array:
        rows = [jnp.broadcast_to(row, members[0].shape) for row in values]
        terms, empty = [[own, *rows] for own in members], [_nothing_added(rows)] * groups
        found = _reduced(form, terms, empty, lambda a, b: list(map(_added, a, b)))
        return jnp.concatenate([factor[:, None] * jnp.stack(sums, 1) for factor, *sums in found])

    step = len(values) if groups == 1 else even_blocks(len(values), _VALUES_AT_ONCE)[1]
    return jnp.concatenate([of_some(values[at : at + step]) for at in range(0, len(values), step)], 1)[:count]
