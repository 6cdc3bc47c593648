"""The quotient of Eqs. 25-29: weight the ensemble by each run's keys, a block at a time.

This has the form of attention. Runs are the queries, predicted readings the keys, and states the values.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._numerics import LEAST_LOG_WEIGHT
from .._trees import even_blocks, map_in_blocks, recomputed, take
from ..estimate import Estimate
from ..posterior import Posterior
from ..status import Status, flag
from . import moments
from .ensemble import DEAD, Frame
from .errors import MOST_UNROLLED
from .moments import Sums
from .plan import Plan
from .readings import Readings, Table

_FEWEST_SAMPLES_PER_BLOCK = 8192


def _log_weights(plan: Plan, keys: Readings, predicted: Array, inputs: Any, shared: bool) -> tuple[Array, Array]:
    """Log weights, (runs, groups, samples), and the constants that they leave out, (runs, groups)."""
    of_run = jax.vmap(partial(plan.errors.log_prob, many=shared and len(keys.value) > 1))
    if not shared:
        return jax.vmap(of_run)(keys, predicted, inputs)
    # Only the values are mapped, so whatever depends on the keys' places alone is computed once.
    places, predicted, inputs = take((keys, predicted, inputs), 0)
    return jax.vmap(lambda value: of_run(places._replace(value=value), predicted, inputs))(keys.value)


def cost_per_weight(plan: Plan, keys: Readings, components: int) -> int:
    """How many values a block stores for each pair of a run and a sample."""
    groups, count = keys.row.shape[1:]
    stored_terms = count if count > MOST_UNROLLED or not keys.shared else 0
    return max(components, groups) + groups * stored_terms


def weigh(plan: Plan, table: Table, keys: Readings, frame: Frame, moments_too: bool = True) -> tuple[Sums, Array]:
    """Each run's sums over the ensemble, and the constants left out of their log weights."""
    prior, states = frame.prior, frame.states if moments_too else None
    runs, samples, shared = len(keys.value), len(prior), keys.shared
    budget = plan.block_size // cost_per_weight(plan, keys, 1 if states is None else len(states))
    blocks, size = even_blocks(samples, max(budget // runs, min(budget, _FEWEST_SAMPLES_PER_BLOCK)))
    source = table.predicted[keys.slot] if shared else table.predicted

    def of_samples(block: Array | int) -> tuple[Sums, Array]:
        # The last block steps back to stay inside, and masks the samples that it would count again.
        start = jnp.minimum(block * size, samples - size)
        cut = lambda values: values if blocks == 1 else lax.dynamic_slice_in_dim(values, start, size, -1)
        bias = jnp.where(start + jnp.arange(size) >= block * size, cut(prior), -jnp.inf)
        predicted, block_states = cut(source), None if states is None else cut(states)

        @recomputed
        def of_runs(part: Any) -> tuple[Sums, Array]:
            # A gather or a slice that XLA fuses into the weighting loop keeps it from being vectorised.
            own = keys._replace(value=part) if shared else part
            rows = predicted if shared else predicted.at[own.slot].get(mode="promise_in_bounds")
            own, rows, prior = lax.optimization_barrier((own, rows, bias))
            log_weights, constant = _log_weights(plan, own, rows, take(table.inputs, own.slot), shared)
            return moments.of_block(log_weights + prior[None, None], block_states, frame.origin), constant

        return map_in_blocks(of_runs, keys.value if shared else keys, budget // size)

    if blocks == 1:
        sums, constant = of_samples(0)
    else:
        parts, constants = lax.map(of_samples, jnp.arange(blocks))
        sums, constant = moments.merge(parts), constants[0]
    return moments.across_devices(sums, plan.split.axis), constant


def possible(sums: Sums) -> Array:
    return sums.peak > LEAST_LOG_WEIGHT


def prior_moments(plan: Plan, frame: Frame) -> tuple[Array, Array]:
    sums = moments.across_devices(
        moments.of_block(frame.prior[None, None], frame.states, frame.origin), plan.split.axis
    )
    return sums.mean[0], sums.cov[0]


def log_ratio(sums: Sums, log_denominator: Array) -> Array:
    """The log of a quotient of two sums of weights, which is -inf where nothing could explain the keys."""
    return jnp.where(sums.peak > DEAD / 2, sums.log_total - log_denominator, -jnp.inf)


def status_of(plan: Plan, sums: Sums, frame: Frame, read: Array) -> Array:
    good = possible(sums)
    return (
        flag(Status.IMPOSSIBLE, ~good.all(-1))
        | flag(Status.COLLAPSED, (good & (sums.ess < plan.min_ess)).any(-1))
        | flag(Status.BLOWN_UP, frame.lost_states | (read & frame.lost_predictions[None]).any(-1))
    )


def summarise(
    plan: Plan,
    sums: Sums,
    frame: Frame,
    read: Array,
    log_weights: Callable[[], Array],
    prior: tuple[Array, Array] | None = None,
) -> Estimate:
    """Each run's estimate at one row. Where no trajectory is possible, it is the prior."""
    good = possible(sums)
    if prior is None:
        unused = sums.mean[0] * 0, sums.scatter[0] * 0
        prior = lax.cond(good.all(), lambda: unused, lambda: prior_moments(plan, frame))
    left, right = good[:, :, None], good[:, None]
    assert prior is not None
    cov = jnp.where(left & right, sums.cov, jnp.where(left | right, 0, prior[1][None]))
    posterior = None
    if plan.keep_samples:
        weights = jax.nn.log_softmax(jnp.where(left, log_weights(), 0) + frame.prior[None, None])
        samples = jnp.broadcast_to(frame.states.T, (len(good), *frame.states.T.shape))
        posterior = Posterior(samples, weights.mT if plan.per_component else weights[:, 0])
    return Estimate(
        mean=jnp.where(good, sums.mean, prior[0][None]),
        cov=cov,
        status=status_of(plan, sums, frame, read),
        ess=lax.stop_gradient(jnp.where(good, sums.ess, 0).min(-1)),
        posterior=posterior,
    )


def estimate(
    plan: Plan,
    table: Table,
    keys: Readings,
    frame: Frame,
    read: Array,
    prior: tuple[Array, Array] | None = None,
) -> Estimate:
    sums, _ = weigh(plan, table, keys, frame)
    log_weights = lambda: _log_weights(plan, keys, *take(table, keys.slot), keys.shared)[0]
    result = summarise(plan, sums, frame, read, log_weights, prior)
    if not plan.report_keys:
        return result
    return dataclasses.replace(result, keys=keys.positions() if plan.per_component else keys.positions()[:, 0])
