"""Trajectories of the prior, advanced one row at a time (the first loop of Algorithm 1).

They never see a reading. A simulation is the same thing with noisy readings added.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.choices import makes_choices, with_scores
from .._support.derivatives import detached, recomputed
from .._support.draws import Draws, Seed, key_from_seed
from .._support.numerics import largest_value
from .._support.trees import take
from .._support.types import (
    Inputs,
    Memory,
    NoiseValues,
    PerSample,
    Predicted,
    Prediction,
    ReadingVector,
    Row,
    SampleMask,
    States,
)
from ..engine.system import System
from ..noise import Noise


class Paths(NamedTuple):
    """Where the trajectories are, and what their noises remember."""

    draws: Draws
    states: States
    alive: SampleMask  # has never blown up
    process_memory: Memory
    error_memory: Memory
    scores: PerSample | None = None  # of all their discrete choices so far, if they make any; see `choices`


def begin_paths(system: System, errors: Noise | None, draws: Draws) -> Paths:
    """Draw x_0. `errors` is the measurement noise to draw along with each trajectory, if any."""

    def begin(first: Draws) -> tuple[States, Memory, Memory]:
        states, process_memory = first.part(0).sample(system.model.initial), system.process_noise.begin(first.part(1))
        return states, process_memory, None if errors is None else errors.begin(first.part(2))

    (states, *memories), scores = with_scores(draws.count, begin, draws.part(0))
    paths = Paths(draws.part(1), states, jnp.ones(draws.count, bool), *memories)
    if not makes_choices((system.model.initial, system.process_noise, errors)):
        return paths
    return paths._replace(scores=jnp.zeros(draws.count) if scores is None else scores)


class Drawn(NamedTuple):
    """One row's random values; or, with a leading axis, those of several."""

    noise: Float[Array, "*rows size samples"]  # the process noise
    errors: Float[Array, "*rows channels samples"] | None
    scores: Float[Array, "*rows samples"] | None  # of that row's choices alone


def _draw(system: System, errors: Noise | None, paths: Paths, row: Row) -> tuple[Paths, Drawn]:
    """The paths' scores stay as they were."""

    def draw(draws: Draws) -> tuple[tuple, tuple]:
        of_process = system.process_noise.advance(paths.process_memory, draws.part(0), row)
        return of_process, (None, None) if errors is None else errors.advance(paths.error_memory, draws.part(1), row)

    ((process_memory, noise), (error_memory, error)), scores = with_scores(paths.draws.count, draw, paths.draws.at(row))
    scores = None if paths.scores is None else jnp.zeros_like(paths.scores) if scores is None else scores
    return paths._replace(process_memory=process_memory, error_memory=error_memory), Drawn(noise, error, scores)


def scores_so_far(before: Paths, drawn: Drawn) -> Float[Array, "rows samples"] | None:
    """At each of several rows that follow these paths."""
    return None if before.scores is None or drawn.scores is None else before.scores[None] + drawn.scores.cumsum(0)


def _move(system: System, paths: Paths, noise: NoiseValues, row: Row, u: Inputs) -> Paths:
    states, sound = system.propagate(paths.states, noise, row, u)
    return paths._replace(states=states, alive=paths.alive & sound)


@jax.named_scope("advance_ensemble")
def advance_paths(system: System, errors: Noise | None, paths: Paths, row: Row, u: Inputs) -> tuple[Paths, Drawn]:
    """The paths one row on, and what they drew."""
    paths, drawn = _draw(system, errors, paths, row)
    paths = paths._replace(scores=jax.tree.map(jnp.add, paths.scores, drawn.scores))
    return _move(system, paths, drawn.noise, row, u), drawn


@jax.named_scope("advance_ensemble")
def advance_rows(
    system: System, errors: Noise | None, paths: Paths, rows: Int[Array, " rows"], inputs: Inputs, *, follow: bool
) -> tuple[Paths, Drawn, Float[Array, "rows n samples"], Bool[Array, "rows samples"]]:
    """`advance_paths` for several rows, with their states and who is alive. To `follow` is to differentiate them."""
    if jax.tree.leaves((paths.process_memory, paths.error_memory)):
        paths, drawn = lax.scan(partial(_draw, system, errors), paths, rows)
    else:  # the rows are independent, and one large draw is faster than many
        drawn = jax.vmap(lambda row: _draw(system, errors, paths, row)[1])(rows)
    moving = system, (paths.states, paths.alive), (drawn.noise, rows, inputs)
    system, first, items = moving if follow else detached(moving)

    def move(carry: tuple[States, SampleMask], item: tuple[NoiseValues, Row, Inputs]) -> tuple[tuple, tuple]:
        moved = _move(system, paths._replace(states=carry[0], alive=carry[1]), *item)
        carry = moved.states if follow else detached(moved.states), moved.alive
        return carry, carry

    states, alive = lax.scan(recomputed(move) if follow else move, first, items)[1]
    scores = take(scores_so_far(paths, drawn), -1)
    return paths._replace(states=states[-1], alive=alive[-1], scores=scores), drawn, states, alive


def begin_measured(system: System, draws: Draws) -> Paths:
    """`begin_paths` for trajectories that draw their readings too."""
    return begin_paths(system, system.observation.added, draws)._replace(scores=None)


def advance_measured(system: System, paths: Paths, row: Row, u: Inputs) -> tuple[Paths, Predicted]:
    """The paths one row on, and their noisy readings, (channels, samples). A blown-up one reads NaN."""
    observation = system.observation
    paths, (_, error, _) = advance_paths(system, observation.added, paths, row, u)
    predicted = system.predict(paths.states, row, u)

    def read(predicted: Prediction, error: ReadingVector | None, seed: Seed) -> ReadingVector:
        law, origin = system.with_noise(observation.functions).reading_law(predicted, row, u)
        value = origin + law.sample(key_from_seed(seed)).reshape(-1)
        space = system.space_of_readings(system.reading_law(predicted, row, u)[0])
        return space.wrapped(value if error is None else value + error)

    if observation.depends or error is None:
        seeds = paths.draws.at(row).part(1 if error is None else 2).each(jax.random.key_data)
        readings = jax.vmap(read, in_axes=-1, out_axes=-1)(predicted, error, seeds)
    else:
        readings = system.space_of_readings().wrapped(predicted + error)
    return paths, jnp.where(paths.alive[None] & system.for_channels(predicted < largest_value()), readings, jnp.nan)
