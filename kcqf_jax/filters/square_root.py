"""Gaussian conditioning on square roots.

What is left of the state's rows, once the readings' rows are projected out, is a root of the posterior covariance.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import LOG_2PI, epsilon, matmul, wrap
from .._support.roots import Deviations, project_out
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
from ..innovation import Expected, reading_moments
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
    rows = stacked(readings, states)
    riders = jnp.pad(residuals, ((0, len(states)), (0, 0)))
    remainder, shifts, pivots = project_out(rows, len(readings), riders, magnitudes)
    stds = jnp.diagonal(pivots.coefficients)
    terms = jnp.log(jnp.where(stds == 0, 1, stds)) + (pivots.whitened[:, 0] ** 2 + LOG_2PI) / 2
    return Conditioned(
        -shifts, remainder, -jnp.where(stds == 0, 0, terms).sum(), stds == 0, pivots.skipped_riders[:, 0]
    )


class Joint(NamedTuple):
    """The state and the reading before an update, with matching columns of deviations.

    The memories of the noises follow the user's state, and that of the measurement noise comes last.
    """

    mean: Float[Array, " whole"]
    states: Float[Array, "whole _"]
    expected: ReadingVector
    readings: Float[Array, "channels width"]
    magnitudes: Float[Array, "channels width"]  # whose rounding is in `readings`
    noise: ReadingVector  # the part of the readings' variance that is fresh noise

    @property
    def prediction(self) -> Expected:
        return Expected(self.expected, jnp.maximum(jnp.sum(self.readings**2, 1) - self.noise, 0), self.noise)

    def scales(self, state_size: int) -> Vector:
        """A memory may be known to within rounding. The state may have a wide prior, so none of it is dropped."""
        return jnp.abs(self.states).max(1).at[:state_size].set(0)


def with_errors(
    system: System,
    mean: Float[Array, " whole"],
    states: Float[Array, "whole _"],
    expected: ReadingVector,
    readings: Deviations,
    n_keys: int | None,
    row: Row,
    u: Inputs,
) -> Joint:
    """Add the measurement noise to a reading that has only its mean so far, and move its memory on."""
    magnitudes = rounding_of(readings, expected)
    if system.measurement_noise.white:
        law, _ = system.reading_law(system.measurement(mean[: system.state_size], row, u), row, u)
        fresh = gaussian_of(law).root
    else:
        space, states = system.measurement_noise.state_space(row, n_keys), widened(states, readings.shape[1])
        fresh, first = space.fresh, len(mean) - len(space.carry)
        expected += matmul(space.output, mean[first:])
        readings += matmul(space.output, states[first:])
        magnitudes += matmul(jnp.abs(space.output), jnp.abs(states[first:]))
        mean = jnp.concatenate([mean[:first], matmul(space.carry, mean[first:])])
        states = stacked(states[:first], jnp.concatenate([matmul(space.carry, states[first:]), space.drive], 1))
    readings, magnitudes = jnp.concatenate([readings, fresh], 1), jnp.concatenate([magnitudes, jnp.abs(fresh)], 1)
    return Joint(mean, states, expected, readings, magnitudes, jnp.sum(fresh**2, 1))


def widened(rows: Deviations, width: int) -> Deviations:
    return jnp.pad(rows, ((0, 0), (0, width - rows.shape[1])))


def stacked(*blocks: Deviations) -> Deviations:
    """One below the other. Columns that a block lacks at its end are zero."""
    return jnp.concatenate([widened(block, max(block.shape[1] for block in blocks)) for block in blocks])


class Updated(NamedTuple):
    mean: Float[Array, " whole"]
    deviations: Float[Array, "whole _"]
    log_likelihood: Scalar
    status: StatusBits
    singular: Truth  # whether some reading had no variance of its own


def kalman_update(system: System, joint: Joint, y: ReadingVector, row: Row, u: Inputs) -> Updated:
    """The posterior, and log p(y)."""
    x, deviations = joint.mean[: system.state_size], joint.states[: system.state_size]
    read = ~jnp.isnan(y)
    y = jnp.where(read, y, 0)
    residual = jnp.where(read, wrap(y - joint.expected, reading_period(system, x, row, u)), 0)
    result = condition(joint.states, jnp.where(read[:, None], joint.readings, 0), residual[:, None], joint.magnitudes)
    size = jnp.abs(y) + jnp.abs(joint.expected) + jnp.abs(joint.readings).max(-1)
    impossible = jnp.any(jnp.abs(result.misfit) > 1000 * epsilon() * size)
    unused = jnp.any(read & _changes_only_the_spread(system, x, deviations, row, u))
    return Updated(
        joint.mean + result.shifts[:, 0],
        result.remainder,
        jnp.where(impossible, -jnp.inf, result.log_density),
        flag(Status.IMPOSSIBLE, impossible) | flag(Status.UNUSED_READING, unused),
        jnp.any(read & result.fixed),
    )


def gaussian_of(law: Distribution) -> Gaussian:
    return Gaussian(*law.checked_moments())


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
