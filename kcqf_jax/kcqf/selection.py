"""Choosing keys by their reference value (Eq. 30), or by name."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import largest_value, matmul, safe_divide
from .plan import Plan, Rule
from .readings import Readings


def reference_values(plan: Plan, predicted: Array, noise_variance: Array, targets: Array, prior: Array) -> Array:
    """Eq. 30: |correlation| of each noisy reading, (C, samples), with each target, (n, samples)."""

    def deviations(values: Array) -> tuple[Array, Array]:
        values = lax.stop_gradient(values)
        counted = (prior == 0)[None] & (values < largest_value())
        count = plan.split.total(counted.sum(-1, keepdims=True)).astype(values.dtype)
        mean = safe_divide(plan.split.total(jnp.where(counted, values, 0).sum(-1, keepdims=True)), count)
        scaled = jnp.where(counted, values - mean, 0) * safe_divide(1.0, jnp.sqrt(count))
        return scaled, plan.split.total(jnp.sum(scaled**2, -1))

    (readings, variance), (states, state_variance) = deviations(predicted), deviations(targets)
    spread = jnp.sqrt(variance + noise_variance)[:, None] * jnp.sqrt(state_variance)[None]
    return jnp.nan_to_num(safe_divide(jnp.abs(plan.split.total(matmul(readings, states.T))), spread))


def best(candidates: Readings, scores: Array, count: int) -> Readings:
    """For each group, the `count` candidates that score highest in (runs, groups, C). A negative score bars one."""
    top, index = lax.top_k(jnp.where(candidates.used[:, None], scores, -1.0), count)
    return candidates.take(index, top >= 0)


def _covering(candidates: Readings, scores: Array, count: int) -> Readings:
    """Joint keys for a vector state: each goes where most is still unexplained.

    Ranking by a sum of scores could spend every key on one component. Correlations have no units.
    """
    explained = jnp.minimum(scores**2, 0.999)

    def pick(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        free, unexplained = carry
        choice = jnp.argmax(jnp.where(free, jnp.sum(explained * unexplained[:, None], -1), -1), -1)
        chosen = jnp.arange(free.shape[1])[None] == choice[:, None]
        unexplained = unexplained * (1 - jnp.where(chosen[..., None], explained, 0).sum(1))
        unexplained = jnp.maximum(unexplained / unexplained.max(-1, keepdims=True), 1e-20)
        return (free & ~chosen, unexplained), (choice, free.any(-1))

    index, used = lax.scan(pick, (candidates.used, jnp.ones_like(scores[:, 0])), length=count)[1]
    return candidates.take(index.T[:, None], used.T[:, None])


def _named(plan: Plan, candidates: Readings, row: Array) -> Readings:
    table = jnp.asarray(plan.named, jnp.int32)
    lag, channel = (table if table.ndim == 2 else table[row]).T
    match = (candidates.row[:, None] == (row - lag)[None, :, None]) & candidates.used[:, None]
    match &= candidates.channel[:, None] == channel[None, :, None]
    return candidates.take(jnp.argmax(match, -1)[:, None], match.any(-1)[:, None])


def choose(plan: Plan, candidates: Readings, row: Array, ranking: Any) -> Readings:
    """The keys at one row. `ranking` is each candidate's reference values, (runs, C, n), or `auto`'s choice."""
    if plan.rule is Rule.NAMED:
        return _named(plan, candidates, row)
    if plan.rule is Rule.AUTO:
        return candidates.take(ranking.index[None], ranking.used[None])
    if plan.rule is Rule.CORRELATION:
        if plan.per_component or plan.system.state_size == 1:
            return best(candidates, ranking.mT, plan.n_keys)
        return _covering(candidates, ranking, plan.n_keys)
    if candidates.row.shape[1] > plan.n_keys:  # "all", from both sides of the row
        return best(candidates, jnp.zeros((1, 1, 1)), plan.n_keys)
    groups = plan.system.state_size if plan.per_component else 1
    return Readings(*(jnp.repeat(field[:, None], groups, axis=1) for field in candidates))
