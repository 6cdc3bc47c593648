"""Trajectories of the prior, advanced one row at a time (the first loop of Algorithm 1).

They never see a reading. A simulation is the same thing with noisy readings added.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.draws import Draws, Seed, key_from_seed
from .._support.numerics import largest_value, wrap
from .._support.types import (
    Inputs,
    Memory,
    NoiseRows,
    NoiseValues,
    Predicted,
    Prediction,
    ReadingVector,
    Row,
    SampleMask,
    States,
)
from ..noise import Noise
from .system import System


class Paths(NamedTuple):
    draws: Draws
    states: States
    alive: SampleMask  # has never blown up
    process_memory: Memory
    error_memory: Memory


def begin_paths(system: System, errors: Noise | None, draws: Draws) -> Paths:
    """Draw x_0. `errors` is the measurement noise to draw along with each trajectory, if any."""
    first = draws.part(0)
    states = first.part(0).sample(system.model.initial)
    return Paths(
        draws.part(1),
        states,
        jnp.ones(draws.count, bool),
        system.process_noise.begin(first.part(1)),
        None if errors is None else errors.begin(first.part(2)),
    )


def advance_paths(
    system: System, errors: Noise | None, paths: Paths, row: Row, u: Inputs
) -> tuple[Paths, NoiseValues, Predicted | None]:
    """The paths one row on, with that row's process noise and measurement errors."""
    process_memory, noise = system.process_noise.advance(paths.process_memory, paths.draws.at(row).part(0), row)
    error_memory, error = None, None
    if errors is not None:
        error_memory, error = errors.advance(paths.error_memory, paths.draws.at(row).part(1), row)
    states, sound = system.propagate(paths.states, noise, row, u)
    return Paths(paths.draws, states, paths.alive & sound, process_memory, error_memory), noise, error


def _all_errors(system: System) -> Noise | None:
    return None if system.noise_depends else system.measurement_noise


def begin_measured(system: System, draws: Draws) -> Paths:
    return begin_paths(system, _all_errors(system), draws)


def advance_measured(system: System, paths: Paths, row: Row, u: Inputs) -> tuple[Paths, Predicted]:
    """The paths one row on, and their noisy readings, (channels, samples). A blown-up one reads NaN."""
    paths, _, error = advance_paths(system, _all_errors(system), paths, row, u)
    predicted = system.predict(paths.states, row, u)
    if error is not None:
        period = system.measurement_noise.period
        readings = wrap(predicted + error, None if period is None else period[:, None])
    else:

        def read(predicted: Prediction, seed: Seed) -> ReadingVector:
            law, origin = system.reading_law(predicted, row, u)
            return wrap(origin + law.sample(key_from_seed(seed)).reshape(-1), law.period)

        seeds = paths.draws.at(row).part(1).each(jax.random.key_data)
        readings = jax.vmap(read, in_axes=-1, out_axes=-1)(predicted, seeds)
    return paths, jnp.where(paths.alive[None] & system.for_channels(predicted < largest_value()), readings, jnp.nan)


def advance_rows(
    system: System, errors: Noise | None, paths: Paths, rows: Int[Array, " rows"], inputs: Inputs
) -> tuple[
    Paths,
    tuple[
        Float[Array, "rows n samples"],
        NoiseRows,
        Float[Array, "rows channels samples"] | None,
        Bool[Array, "rows samples"],
    ],
]:
    """`advance_paths` for several rows, with the same numbers: their states, noise, errors, and who is alive."""

    def draw(noise: Noise, memory: Memory, label: int) -> tuple[Memory, NoiseRows]:
        def of_row(memory: Memory, row: Row) -> tuple[Memory, NoiseValues]:
            return noise.advance(memory, paths.draws.at(row).part(label), row)

        if not jax.tree.leaves(memory):  # the rows are independent, and one large draw is faster than many
            return memory, jax.vmap(lambda row: of_row(memory, row)[1])(rows)
        return lax.scan(of_row, memory, rows)

    process_memory, noise = draw(system.process_noise, paths.process_memory, 0)
    error_memory, error = (None, None) if errors is None else draw(errors, paths.error_memory, 1)

    def move(carry: tuple[States, SampleMask], row: tuple[NoiseValues, Row, Inputs]) -> tuple[tuple, tuple]:
        states, sound = system.propagate(carry[0], *row)
        return (states, carry[1] & sound), (states, carry[1] & sound)

    last, (states, alive) = lax.scan(move, (paths.states, paths.alive), (noise, rows, inputs))
    return Paths(paths.draws, *last, process_memory, error_memory), (states, noise, error, alive)
