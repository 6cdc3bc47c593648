"""The trajectories of Algorithm 1. They never see a reading, so one ensemble serves every run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _paths
from .._draws import GROUP, Draws, Stream
from .._numerics import largest_value, nearest_to_zero, with_derivative_of
from . import truncation
from .plan import Plan

# A blown-up trajectory's log weight. It is finite, so that an ensemble of only such still has moments.
DEAD = -1e30


class Ensemble(NamedTuple):
    paths: _paths.Paths
    tape: truncation.Tape | None


class Frame(NamedTuple):
    """The ensemble at one row."""

    states: Array  # (n, samples)
    origin: Array  # (n, 1): near the states, to keep a large offset out of their sums
    predicted: Array  # (channels, samples)
    prior: Array  # (samples,) log weights: 0, DEAD, or -inf for padding
    noise_variance: Array  # (channels,)
    lost_states: Array  # () whether any trajectory has blown up
    lost_predictions: Array  # (channels,)


class Recent(NamedTuple):
    """With a truncated gradient, the predictions as a later row must differentiate them."""

    replayed: Array  # (h, channels, samples), newest first, all from one cut
    settled: Array  # (channels, samples): this row's, as of a time when it lies behind the cut


def begin(plan: Plan, key: Array, u: Any) -> Ensemble:
    count, first = plan.n_samples, 0
    if plan.split.axis is not None:
        count = -(-count // (GROUP * plan.split.devices)) * GROUP
        first = lax.axis_index(plan.split.axis) * count
    paths = _paths.begin(plan.system, plan.errors.drawn, Draws.of(key, Stream.ENSEMBLE, count, first))
    return Ensemble(paths, truncation.begin(plan, paths.states, u))


def advance(plan: Plan, ensemble: Ensemble, row: Array, u: Any) -> tuple[Ensemble, Frame, Recent | None]:
    system, tape, recent = plan.system, ensemble.tape, None
    paths, noise, error = _paths.advance(system, plan.errors.drawn, ensemble.paths, row, u)
    if tape is not None:
        paths = paths._replace(states=lax.stop_gradient(paths.states))
    states, predicted = paths.states, system.predict(paths.states, row, u)
    sound = (predicted < largest_value()) & paths.alive[None]
    if error is not None:
        error = plan.errors.drawn_share * error
        sound &= jnp.abs(error) < largest_value()
        predicted = predicted + error
    predicted = jnp.where(sound, predicted, largest_value())
    if tape is not None:
        tape = truncation.record(tape, ensemble.paths.states, noise, error, row, u)
        replayed_states, replayed = truncation.replay(system, tape, row)
        recent = Recent(replayed, predicted)
        states, predicted = (
            with_derivative_of(states, replayed_states),
            with_derivative_of(predicted, replayed[0]),
        )

    real = paths.draws.first_group * GROUP + jnp.arange(paths.draws.count) < plan.n_samples
    total = lambda values: plan.split.total(jnp.where(real[None], values, 0).sum(-1))
    variance = jnp.where(sound, plan.errors.variance(predicted, row, u), 0)
    frame = Frame(
        states,
        nearest_to_zero(states),
        predicted,
        prior=jnp.where(real, jnp.where(paths.alive, 0.0, DEAD), -jnp.inf),
        noise_variance=lax.stop_gradient(total(jnp.nan_to_num(variance)) / plan.n_samples),
        lost_states=total(~paths.alive[None])[0] > 0,
        lost_predictions=total(~sound) > 0,
    )
    return Ensemble(paths, tape), frame, recent
