"""Keep an outlier from winning only because its channel is weighed first.

The density update weighs the channels in turn, and keeps one Gaussian between them. Under a wide prior it cannot tell
that the first reading is an outlier. It narrows the belief about that reading, and then takes the good ones for
outliers. So a robust regression first finds what most channels agree on, and those that disagree are weighed last.
Where no order helps, as with two readings that contradict each other, the row is flagged.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.derivatives import detached
from .._support.numerics import diagonal, matmul, safe_divide
from .._support.roots import triangular
from .._support.types import Truth, Vector
from ..distributions import Distribution
from .moments import VARIANCE_OF_ROUNDING

_REWEIGHTINGS = 8
_FAR = 3.0  # standard deviations
_LONGEST_LOG_ODDS = 3.0  # that the prior may give against a rival peak, for that still to matter


class Comparison(NamedTuple):
    """Some channels beside a belief. Each reads its `loadings` times the belief's standard normals, plus an error."""

    loadings: Float[Array, "size _"]
    residuals: Vector
    stds: Vector  # of an error that is no outlier
    read: Bool[Array, " size"]

    @property
    def spreads(self) -> Vector:
        """The standard deviations that the belief gives the readings."""
        return jnp.linalg.norm(self.loadings, axis=1)


def usual_errors(laws: Sequence[Distribution], chances: Float[Array, "laws _"]) -> tuple[Vector, Vector]:
    """For a mixture of these laws, the mean and the standard deviation of each channel's densest component."""
    parts = [
        (chance * share, part) for law, chance in zip(laws, chances, strict=True) for share, part in law.mixed_from()
    ]
    means = jnp.stack([part.channel_means() for _, part in parts])
    stds = jnp.sqrt(jnp.stack([p.channel_variances() + p.discrete_channels * VARIANCE_OF_ROUNDING for _, p in parts]))
    densest = jnp.argmax(safe_divide(jnp.stack([chance for chance, _ in parts]), stds), 0)[None]
    return detached((jnp.take_along_axis(means, densest, 0)[0], jnp.take_along_axis(stds, densest, 0)[0]))


def _few_columns(loadings: Float[Array, "size _"]) -> Float[Array, "size _"]:
    return triangular(loadings) if loadings.shape[1] > len(loadings) else loadings


def outliers_last(prior: Comparison) -> Int[Array, " size"]:
    """The order in which to weigh the channels. It is their own, but for those that most of the others contradict."""
    prior = detached(prior)
    spreads = prior.spreads
    stds = jnp.maximum(prior.stds, 1e-6 * spreads)
    loadings = _few_columns(safe_divide(jnp.where(prior.read[:, None], prior.loadings, 0), stds[:, None]))
    residuals = jnp.clip(safe_divide(jnp.where(prior.read, prior.residuals, 0), stds), -1e12, 1e12)

    def refitted(_: int, misfits: Vector) -> Vector:
        weighted = loadings / (1 + misfits[:, None] ** 2)  # as for Cauchy errors
        precision = matmul(weighted.T, loadings)
        precision += (1 + 1e-5 * diagonal(precision).max()) * jnp.eye(len(precision))  # the prior, and rounding
        normals = jax.scipy.linalg.solve(precision, matmul(residuals, weighted), assume_a="pos")
        return residuals - matmul(loadings, normals)

    first = safe_divide(residuals * stds, jnp.hypot(stds, spreads))
    misfits = jnp.abs(lax.fori_loop(0, _REWEIGHTINGS, refitted, first))
    # A reading that is vaguer than the belief cannot carry it off, and may keep its place.
    return jnp.argsort(jnp.where((misfits > _FAR) & (spreads > stds), misfits, 0), stable=True)


def has_a_rival(prior: Comparison, posterior: Comparison) -> Truth:
    """Whether the update rejected readings that the prior allows, and that are as many as those it believed."""
    prior, posterior = detached((prior, posterior))
    spreads, moved = prior.spreads, prior.residuals - posterior.residuals
    rejected = jnp.abs(posterior.residuals) > _FAR * jnp.hypot(posterior.stds, posterior.spreads)
    allowed = prior.residuals**2 - moved**2 < 2 * _LONGEST_LOG_ODDS * spreads**2
    rivals = prior.read & rejected & allowed & (spreads > _FAR * prior.stds)
    # A channel votes on another by the square of their correlation under the prior.
    directions, votes = safe_divide(prior.loadings, spreads[:, None]), (prior.read & ~rejected) * 1.0 - rivals
    if directions.shape[1] >= len(directions):
        margins = jnp.sum(jnp.sum(directions[:, None] * directions[None], -1) ** 2 * votes[None], 1)
    else:
        margins = jnp.sum(matmul(directions, matmul(directions.T, votes[:, None] * directions)) * directions, 1)
    return jnp.any(rivals & (margins < 0.5))
