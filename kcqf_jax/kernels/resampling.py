"""Unbiased resampling: each function takes a key and normalised weights, and returns the ancestors.

Each particle fills the places from the end of the one before it to its own end. One with no weight ends where that one
does, and so fills none. Both the ends and the filling are running sums, so the time is linear in the particles.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real

from .._support.forms import CPU, Form
from .._support.numerics import matmul, padded
from .._support.tracing import inlined, stored
from .._support.types import PerSample, RandomKey

Ancestors = Int[Array, " samples"]

_BLOCK = 32
_MOST_COUNTED_AS_FLOATS = 2**24


def _running_sum(values: Real[Array, " n"]) -> Real[Array, "blocks size"]:
    """Of values that are not negative, in blocks. The last block is filled up with the total.

    Within a block this is a product with a triangular matrix, which a CPU finds far faster than `jnp.cumsum`. Unlike
    that, the result never falls, and is exactly level across a zero.
    """
    size = min(len(values), _BLOCK)
    blocks = padded(values, (0, -len(values) % size)).reshape(-1, size)
    within = matmul(blocks.astype(float), jnp.asarray(np.tri(size).T, float)).astype(values.dtype)
    if len(blocks) == 1:
        return within
    ends = _running_sum(within[:, -1]).reshape(-1, 1)[: len(blocks)]
    sums = padded(ends[:-1], (1, 0), (0, 0)) + within
    if jnp.issubdtype(values.dtype, jnp.integer):
        return sums
    return jnp.where(within < within[:, -1:], jnp.minimum(sums, ends), ends)  # the two were rounded in different ways


@inlined
def _spread(ends: Int[Array, "..."], samples: int) -> Ancestors:
    """For each place, how many particles have ended by then. That is the number of the one that fills it."""
    ends = stored(ends.astype(jnp.int32)).reshape(-1)
    # No end is negative. Plain zeros, which all rows could share, would be copied for each.
    counts = jnp.broadcast_to(jnp.minimum(ends[0], 0), ends.shape)
    counts = counts.at[ends].add(1, mode="drop", wrap_negative_indices=False)
    return (jnp.cumsum(counts) if samples > _MOST_COUNTED_AS_FLOATS else _running_sum(counts)).reshape(-1)[:samples]


@inlined
def _share_so_far(weights: PerSample) -> Float[Array, "blocks size"]:
    """N times the running sum of the weights. Where that is complete it is 2N, which no rounding brings below N."""
    sums = _running_sum(weights)
    return jnp.where(sums < sums[-1, -1], sums * (len(weights) / sums[-1, -1]), 2 * len(weights))


@inlined
def _by_ordered_points(weights: PerSample, points_below: Callable[[Array], Array], form: Form) -> Ancestors:
    """For N points in rising order. `points_below` counts those that lie below N times a share of the weight."""
    samples = len(weights)
    if not form.accelerator:
        return _spread(points_below(_share_so_far(weights)), samples)
    # These take fewer kernels. The sum need not be level across a zero, so only particles with weight leave a mark.
    sums, numbers = jnp.cumsum(weights), jnp.arange(samples, dtype=jnp.int32)
    starts = points_below(jnp.concatenate([jnp.zeros(1), sums[:-1]]) * (samples / sums[-1]))
    marks, places = jnp.broadcast_to(starts[0], numbers.shape), jnp.where(weights > 0, starts, samples)
    return lax.cummax(marks.at[places].max(numbers, mode="drop", wrap_negative_indices=False))


def systematic(key: RandomKey, weights: PerSample, form: Form = CPU) -> Ancestors:
    """Evenly spaced points, with one random offset for all."""
    offset = jax.random.uniform(key)
    return _by_ordered_points(weights, lambda share: jnp.ceil(share - offset).astype(jnp.int32), form)


def stratified(key: RandomKey, weights: PerSample, form: Form = CPU) -> Ancestors:
    """One random point in each of N equal intervals."""
    offsets = jax.random.uniform(key, weights.shape)

    def points_below(share: Array) -> Array:
        interval = jnp.minimum(share.astype(jnp.int32), len(weights) - 1)
        return interval + (offsets[interval] < share - interval)

    return _by_ordered_points(weights, points_below, form)


def multinomial(key: RandomKey, weights: PerSample, form: Form = CPU) -> Ancestors:
    """N independent draws."""
    points = jax.random.uniform(key, weights.shape) * len(weights)
    return jnp.searchsorted(_share_so_far(weights).reshape(-1), points, side="right").astype(jnp.int32)


def residual(key: RandomKey, weights: PerSample, form: Form = CPU) -> Ancestors:
    """Each particle's whole number of expected copies, and independent draws for the rest."""
    expected = weights * len(weights)
    copies = jnp.floor(expected).astype(jnp.int32)
    left_over = expected - copies
    by_chance = multinomial(key, jnp.where(left_over.sum() > 0, left_over, weights))
    return jnp.where(jnp.arange(len(weights)) < copies.sum(), _spread(jnp.cumsum(copies), len(weights)), by_chance)


RESAMPLERS: dict[str, Callable[[RandomKey, PerSample, Form], Ancestors]] = {
    function.__name__: function for function in (systematic, stratified, residual, multinomial)
}
