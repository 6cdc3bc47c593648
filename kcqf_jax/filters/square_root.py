"""Gaussian conditioning on square roots.

What is left of the state's rows, once the readings' rows are projected out, is a root of the posterior covariance.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import LOG_2PI, epsilon, wrap
from .._support.roots import project_out, triangular
from .._support.types import (
    ChannelMask,
    Inputs,
    ReadingVector,
    Row,
    Scalar,
    Square,
    StateVector,
    StatusBits,
    Truth,
    Vector,
)
from ..distributions import Distribution
from ..engine.system import System
from ..innovation import reading_moments
from ..status import Status, flag


class Gaussian(NamedTuple):
    mean: Vector
    root: Square


class Conditioned(NamedTuple):
    shifts: Float[Array, "n columns"]  # the gain times each column of the residuals
    remainder: Float[Array, "n width"]  # a root of what is left of the state's covariance
    log_density: Scalar  # of the first column
    fixed: ChannelMask  # the readings that follow from the others, or are known beforehand
    misfit: ReadingVector  # how far each of those is from its value


def rounding_of(deviations: Float[Array, "size width"], centre: Vector) -> Float[Array, "size width"]:
    """The magnitudes whose rounding is in deviations that are differences from `centre`.

    They are capped, so that a row is never dropped merely because it lies far from 0. That has a flag of its own.
    """
    cap = jnp.abs(deviations).max(-1) / (2000 * epsilon())
    return jnp.abs(deviations) + jnp.minimum(jnp.abs(centre), cap)[:, None]


def condition(
    states: Float[Array, "n _"],
    readings: Float[Array, "channels width"],
    residuals: Float[Array, "channels columns"],
    magnitudes: Float[Array, "channels width"],
) -> Conditioned:
    """Condition on the readings, where the stacked rows are a root of the joint covariance.

    `states` may lack trailing columns, which count as zero.
    """
    rows = jnp.concatenate([readings, jnp.pad(states, ((0, 0), (0, readings.shape[1] - states.shape[1])))])
    riders = jnp.pad(residuals, ((0, len(states)), (0, 0)))
    remainder, shifts, pivots = project_out(rows, len(readings), riders, magnitudes)
    stds = jnp.diagonal(pivots.coefficients)
    terms = jnp.log(jnp.where(stds == 0, 1, stds)) + (pivots.whitened[:, 0] ** 2 + LOG_2PI) / 2
    return Conditioned(
        -shifts, remainder, -jnp.where(stds == 0, 0, terms).sum(), stds == 0, pivots.skipped_riders[:, 0]
    )


class Updated(NamedTuple):
    state: Gaussian
    log_likelihood: Scalar
    status: StatusBits
    singular: Truth  # whether some reading had no variance of its own


def kalman_update(
    system: System,
    mean: StateVector,
    states: Float[Array, "n width"],
    expected: ReadingVector,
    readings: Float[Array, "channels width"],
    y: ReadingVector,
    row: Row,
    u: Inputs,
) -> Updated:
    """The posterior and log p(y), from matching columns of deviations in the state and in the reading."""
    law, _ = system.reading_law(system.measurement(mean, row, u), row, u)
    read, noise = ~jnp.isnan(y), gaussian_of(law).root
    y = jnp.where(read, y, 0)
    residual = jnp.where(read, wrap(y - expected, system.period(law)), 0)
    rows = jnp.where(read[:, None], jnp.concatenate([readings, noise], 1), 0)
    magnitudes = jnp.concatenate([rounding_of(readings, expected), jnp.abs(noise)], 1)
    result = condition(states, rows, residual[:, None], magnitudes)
    size = jnp.abs(y) + jnp.abs(expected) + jnp.abs(readings).max(-1)
    impossible = jnp.any(jnp.abs(result.misfit) > 1000 * epsilon() * size)
    unused = jnp.any(read & _changes_only_the_spread(system, mean, states, row, u))
    return Updated(
        Gaussian(mean + result.shifts[:, 0], triangular(result.remainder)),
        jnp.where(impossible, -jnp.inf, result.log_density),
        flag(Status.IMPOSSIBLE, impossible) | flag(Status.UNUSED_READING, unused),
        jnp.any(read & result.fixed),
    )


def gaussian_of(law: Distribution) -> Gaussian:
    """The Gaussian with a law's moments. It is NaN, which the drivers flag, if the law has no variance."""
    mean, root = law.moments()
    return Gaussian(mean, root + jnp.where(law.finite_variance(), 0, jnp.nan))


def _changes_only_the_spread(
    system: System, mean: StateVector, states: Float[Array, "n width"], row: Row, u: Inputs
) -> ChannelMask:
    """The channels whose variance depends on the state, while their mean does not."""
    if not system.noise_depends:
        return jnp.zeros(system.channels, bool)
    # Uneven steps, so that no symmetry of the measurement hides a dependence.
    step = jnp.linalg.norm(states, axis=1) * jnp.cos(jnp.arange(len(mean)) + 0.5)
    law_at = partial(system.reading_law, row=row, u=u)
    here, there = (reading_moments(law_at, system.measurement(x, row, u)) for x in detached((mean, mean + step)))
    return (here[0] == there[0]) & (here[1] != there[1])


def expected_reading(system: System, x: StateVector, row: Row, u: Inputs) -> ReadingVector:
    law, origin = system.reading_law(system.measurement(x, row, u), row, u)
    return origin + law.moments()[0]


def reading_period(system: System, x: StateVector, row: Row, u: Inputs) -> ReadingVector | None:
    return system.period(system.reading_law(system.measurement(x, row, u), row, u)[0])
