"""Gaussian conditioning on square roots.

A covariance is held as rows A with A @ A.T equal to it, so no rounding can make it indefinite.
Conditioning is then Gram-Schmidt: what is left of the state's rows, once the readings' rows are projected
out, is a root of the posterior covariance. A row with nothing left is skipped, which gives the
pseudo-inverse for a singular covariance, with a finite gradient; LAPACK's QR has neither.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._support.numerics import LOG_2PI, epsilon, wrap
from .._support.types import Channel, Inputs, ReadingVector, Row, Scalar, Square, StateVector, Vector
from ..engine.system import System

Deviations = Float[Array, "_ _"]  # rows whose Gram matrix is a covariance
Columns = Float[Array, "_ _"]

_MOST_UNROLLED = 6


class Gaussian(NamedTuple):
    mean: Vector
    root: Square


def _project_out(rows: Deviations, count: int, riders: Columns) -> tuple[Deviations, Columns, Columns, Columns]:
    """Project each of the first `count` rows out of those below it, doing the same to the columns `riders`.

    Returns the rows and the riders that remain, the coefficients (rows, count), and the whitened riders.
    """
    negligible = (8 * epsilon()) ** 2 * jnp.sum(rows[:count] ** 2, -1)

    def project(
        rows: Deviations, riders: Columns, i: Channel, floor: Scalar
    ) -> tuple[Deviations, Columns, Vector, Float[Array, " riders"]]:
        products = jnp.sum(rows * rows[i][None], -1)
        null = products[i] <= floor
        inverse = jnp.where(null, 0, lax.rsqrt(jnp.where(null, 1, products[i])))
        column = jnp.where(jnp.arange(len(rows)) >= i, products * inverse, 0)
        unit, whitened = rows[i] * inverse, riders[i] * inverse
        return rows - jnp.outer(column, unit), riders - jnp.outer(column, whitened), column, whitened

    if count > _MOST_UNROLLED:

        def step(carry: tuple[Deviations, Columns], i: Channel) -> tuple[tuple, tuple]:
            results = project(*carry, i, negligible[i])
            return results[:2], results[2:]

        (rows, riders), (columns, whitened) = lax.scan(step, (rows, riders), jnp.arange(count))
        return rows[count:], riders[count:], columns.T, whitened

    # Unrolled, the finished rows can be dropped, which halves the work.
    done = []
    for i in range(count):
        rows, riders, column, whitened = project(rows, riders, 0, negligible[i])
        rows, riders = rows[1:], riders[1:]
        done.append((jnp.pad(column, (i, 0)), whitened))
    return rows, riders, jnp.stack([column for column, _ in done], 1), jnp.stack([white for _, white in done])


def triangular(rows: Float[Array, "size _"]) -> Square:
    """A square, lower-triangular root of rows @ rows.T."""
    return _project_out(rows, len(rows), jnp.zeros((len(rows), 0)))[2]


def condition(
    states: Float[Array, "n _"], readings: Float[Array, "channels width"], residuals: Float[Array, "channels columns"]
) -> tuple[Float[Array, "n columns"], Float[Array, "n width"], Scalar]:
    """Condition on the readings, where the stacked rows are a root of the joint covariance.

    `states` may lack trailing columns, which count as zero. Returns the gain times each column of
    `residuals`, a root of what is left of the state's covariance, and the first column's log density.
    """
    rows = jnp.concatenate([readings, jnp.pad(states, ((0, 0), (0, readings.shape[1] - states.shape[1])))])
    riders = jnp.pad(residuals, ((0, len(states)), (0, 0)))
    remainder, shifts, columns, whitened = _project_out(rows, len(readings), riders)
    pivots = jnp.diagonal(columns)
    terms = jnp.log(jnp.where(pivots == 0, 1, pivots)) + (whitened[:, 0] ** 2 + LOG_2PI) / 2
    return -shifts, remainder, -jnp.where(pivots == 0, 0, terms).sum()


def kalman_update(
    system: System,
    mean: StateVector,
    states: Float[Array, "n width"],
    expected: ReadingVector,
    readings: Float[Array, "channels width"],
    y: ReadingVector,
    row: Row,
    u: Inputs,
) -> tuple[Gaussian, Scalar]:
    """The posterior and log p(y), from matching columns of deviations in the state and in the reading."""
    law, _ = system.reading_law(system.measurement(mean, row, u), row, u)
    read = ~jnp.isnan(y)
    residual = jnp.where(read, wrap(jnp.where(read, y, 0) - expected, system.period(law)), 0)
    rows = jnp.where(read[:, None], jnp.concatenate([readings, law.moments()[1]], 1), 0)
    shift, remainder, log_likelihood = condition(states, rows, residual[:, None])
    return Gaussian(mean + shift[:, 0], triangular(remainder)), log_likelihood


def expected_reading(system: System, x: StateVector, row: Row, u: Inputs) -> ReadingVector:
    law, origin = system.reading_law(system.measurement(x, row, u), row, u)
    return origin + law.moments()[0]


def reading_period(system: System, x: StateVector, row: Row, u: Inputs) -> ReadingVector | None:
    return system.period(system.reading_law(system.measurement(x, row, u), row, u)[0])
