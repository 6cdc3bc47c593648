"""Unbiased resampling: each function takes a key and normalised weights, and returns the ancestors.

A float32 cumulative sum need not be flat across a zero weight, nor end at 1. So no function trusts it to
skip such a particle: only the indices of positive weights are ever written to the result.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._support.tracing import inlined
from .._support.types import PerSample, RandomKey, SampleMask

Ancestors = Int[Array, " samples"]


@inlined
def _spread(starts: Int[Array, " samples"], chosen: SampleMask) -> Ancestors:
    """Each chosen particle fills the places from its start to the next one's, in linear time."""
    index = jnp.arange(len(starts), dtype=jnp.int32)
    # The first start is 0. Zeros that all rows could share would be copied for each.
    marks, places = jnp.broadcast_to(starts[0].astype(index.dtype), index.shape), jnp.where(chosen, starts, len(starts))
    marks = marks.at[places].max(index, mode="drop", wrap_negative_indices=False)
    return lax.cummax(marks)


@inlined
def _share_before(weights: PerSample) -> PerSample:
    """N times the weight of the particles before each."""
    total = jnp.cumsum(weights)
    return jnp.concatenate([jnp.zeros(1), total[:-1]]) * (len(weights) / total[-1])


def systematic(key: RandomKey, weights: PerSample) -> Ancestors:
    """Evenly spaced points, with one random offset for all."""
    return _spread(jnp.ceil(_share_before(weights) - jax.random.uniform(key)).astype(jnp.int32), weights > 0)


def stratified(key: RandomKey, weights: PerSample) -> Ancestors:
    """One random point in each of N equal intervals."""
    before = _share_before(weights)
    stratum = jnp.minimum(before.astype(jnp.int32), len(weights) - 1)
    return _spread(stratum + (jax.random.uniform(key, weights.shape)[stratum] < before - stratum), weights > 0)


def multinomial(key: RandomKey, weights: PerSample) -> Ancestors:
    """N independent draws."""
    points = jax.random.uniform(key, weights.shape) * len(weights)
    picks = jnp.searchsorted(_share_before(weights), points, side="right") - 1
    return _spread(jnp.arange(len(weights)), weights > 0)[picks]


def residual(key: RandomKey, weights: PerSample) -> Ancestors:
    """Each particle's whole number of expected copies, and independent draws for the rest."""
    expected = weights * len(weights)
    copies = jnp.floor(expected).astype(jnp.int32)
    certain = _spread(jnp.cumsum(copies) - copies, copies > 0)
    left_over = expected - copies
    by_chance = multinomial(key, jnp.where(left_over.sum() > 0, left_over, weights))
    return jnp.where(jnp.arange(len(weights)) < copies.sum(), certain, by_chance)


RESAMPLERS: dict[str, Callable[[RandomKey, PerSample], Ancestors]] = {
    function.__name__: function for function in (systematic, stratified, residual, multinomial)
}
