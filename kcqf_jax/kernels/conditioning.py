"""Gaussian conditioning on square roots of covariances.

Stack the readings' rows on the state's, so that together they are a root of the joint covariance. Once the readings'
rows are projected out, what is left of the state's is a root of the posterior covariance. That is the Kalman update
in array form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.forms import CPU, Form
from .._support.numerics import LOG_2PI, diagonal, epsilon, joined, padded
from .._support.roots import project_out, stacked, triangular
from .._support.tracing import inlined
from .._support.types import ChannelMask, ReadingVector, Scalar, Square, Vector


class Gaussian(NamedTuple):
    """Its covariance is root @ root.T."""

    mean: Vector
    root: Float[Array, "size _"]


class Conditioned(NamedTuple):
    shifts: Float[Array, "n columns"]  # the gain times each column of the residuals
    remainder: Float[Array, "n width"]  # a root of what is left of the state's covariance
    log_density: Scalar  # of the first column
    root: Square  # lower triangular, of the readings' covariance
    fixed: ChannelMask  # the readings that follow from the others, or are known beforehand
    misfits: Float[Array, "channels columns"]  # each column of the residuals, given the readings before
    whitened: Float[Array, "channels columns"]  # the same in standard deviations; 0 where `fixed`


@inlined
def rounding_of(deviations: Float[Array, "size width"], centre: Vector) -> Float[Array, "size width"]:
    """The magnitudes whose rounding is in deviations that are differences from `centre`.

    They are capped, so that a row is never dropped merely because it lies far from 0. That has a flag of its own.
    """
    sizes = jnp.abs(detached(deviations))
    return sizes + jnp.minimum(jnp.abs(detached(centre)), sizes.max(-1) / (2000 * epsilon()))[:, None]


def condition(
    states: Float[Array, "n _"],
    readings: Float[Array, "channels width"],
    residuals: Float[Array, "channels columns"],
    magnitudes: Float[Array, "channels width"] | None,
    form: Form = CPU,
) -> Conditioned:
    """Condition the state on the readings. `states` may lack trailing columns, which count as zero.

    A reading of which only the rounding of `magnitudes` is left, given the readings before it, is `fixed`.
    """
    right_sides = padded(residuals, (0, len(states)), (0, 0))
    remainder, shifts, pivots = project_out(
        stacked(readings, states), len(readings), right_sides, magnitudes, form=form
    )
    assert shifts is not None and pivots.whitened is not None and pivots.right_sides is not None
    root = pivots.coefficients[:, : len(readings)].T
    log_density, fixed = _log_density(pivots.coefficients, pivots.whitened)
    return Conditioned(-shifts, remainder, log_density, root, fixed, pivots.right_sides, pivots.whitened)


def condition_on_many(
    states: Float[Array, "n _"],
    readings: Float[Array, "channels width"],
    residuals: Float[Array, "channels columns"],
    stds: ReadingVector,
    read: ChannelMask,
) -> Conditioned:
    """`condition`, in time linear in the channels, for independent noises that `readings` does not hold.

    Divided by their noises, the readings can be rotated at will. A QR factorisation rotates them so that the first
    few say all there is to say. The fields for each reading are of those few. A reading with no noise is given
    that of its rounding.
    """
    rows, width = joined([readings, residuals], 1), readings.shape[1]
    rounding = 4 * epsilon() * jnp.abs(detached(rows)).max(1)
    stds = jnp.where(read, jnp.where(stds == 0, jnp.where(rounding > 0, rounding, 1), stds), 1)
    columns = (jnp.where(read[:, None], rows, 0) / stds[:, None]).T
    few = triangular(columns, jnp.abs(columns)).T
    result = condition(states, joined([few[:, :width], jnp.eye(len(few))], 1), few[:, width:], None)
    constant = -jnp.log(stds).sum() - (read.sum() - len(few)) * LOG_2PI / 2
    return result._replace(log_density=jnp.where(read.any(), result.log_density + constant, 0))


@inlined
def _log_density(
    factor: Float[Array, "channels _"], whitened: Float[Array, "channels _"]
) -> tuple[Scalar, ChannelMask]:
    stds = diagonal(factor[:, : len(factor)])
    fixed = stds == 0
    terms = jnp.log(jnp.where(fixed, 1, stds)) + (whitened[:, 0] ** 2 + LOG_2PI) / 2
    return -jnp.where(fixed, 0, terms).sum(), fixed
