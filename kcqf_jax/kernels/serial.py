"""The Kalman update of an ensemble, one reading at a time (Whitaker and Hamill, 2002).

The members' deviations from their mean are a square root of the covariance, with a column for each member. A reading
shrinks them along one direction and draws nothing. No matrix is factored, so the update has a derivative everywhere.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._support.derivatives import recomputed
from .._support.numerics import joined

_MOST_WRITTEN_OUT = 48


class Swept(NamedTuple):
    """The last two fields are for each reading, given those before it."""

    shifts: Float[Array, "rows sites"]  # of the means
    deviations: Float[Array, "rows members sites"]
    residuals: Float[Array, "readings sites"]
    variances: Float[Array, "readings sites"]  # of the prediction, without the noise's 1


def _products(
    rows: Float[Array, "rows members sites"], own: Float[Array, "members sites"]
) -> Float[Array, "rows sites"]:
    """A short sum is written out. On a CPU that is three times as fast as a reduction of a middle axis."""
    if len(own) > _MOST_WRITTEN_OUT or own.shape[1] == 1:
        return jnp.sum(rows * own[None], 1)
    terms = [rows[:, member] * own[member][None] for member in range(len(own))]
    return sum(terms[1:], terms[0])


def sweep(
    deviations: Float[Array, "rows members sites"],
    predicted: Float[Array, "readings members sites"],
    residuals: Float[Array, "readings sites"],
    weights: Float[Array, "readings sites"],
) -> Swept:
    """Update several sites side by side. The readings are in units of their noise, whose variance is 1 / weight."""

    @recomputed
    def take_one(carry: tuple[Array, Array], item: tuple[Array, Array, Array]) -> tuple[tuple, tuple]:
        (shifts, rows), (i, residual, weight) = carry, item
        own, residual = rows[i], residual - shifts[i]
        covariances = _products(rows, own)
        total = 1 + weight * covariances[i]
        shifts += covariances * (weight * residual / total)[None]
        rows -= (covariances * (weight / (total + jnp.sqrt(total)))[None])[:, None] * own[None]
        return (shifts, rows), (residual, covariances[i])

    rows, count = joined([predicted, deviations]), len(predicted)
    items = jnp.arange(count, dtype=jnp.uint32), residuals, weights
    (shifts, rows), seen = lax.scan(take_one, (jnp.zeros_like(rows[:, 0]), rows), items)
    return Swept(shifts[count:], rows[count:], *seen)
