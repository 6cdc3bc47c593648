"""Weigh the cells by a `LogDensity`, of which only values can be had.

Each cell is represented by the sigma points of its Gaussian. Their densities give the cell's weight, and move the state
within it. How sharply the log density bends between them tells whether the cell is too wide for the sensor.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import finite_peak, largest_value, safe_divide, safe_log
from .._support.roots import psd_cholesky
from .._support.spaces import FLAT, Space
from .._support.types import Inputs, ReadingVector, Row, Tree, Vector
from ..noise.log_density import needs_a_distribution
from ..readings.moments import Expected
from ..record import Tails
from .past import Past
from .sensors import KeyRows, ReadPatterns, Sensor, Update
from .sums import CellCovariances, CellMeans, Coordinates, PerCell

_DEEPEST = 10.0  # how far below a cell's best point another counts as lying, where it is impossible


class SigmaPoints(Sensor):
    @property
    def size(self) -> int:
        return 0

    @property
    def _reach(self) -> int:
        """The squared distance of the outer points, in standard deviations. It keeps every weight positive."""
        return max(3, self.system.state_size + 1)

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Space]:
        return past.states[0][:0], FLAT

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> Tree:
        steps = self._reach**0.5 * jax.vmap(psd_cholesky, -1, -1)(cov)
        offsets = jnp.concatenate([jnp.zeros_like(steps[:, :1]), steps, -steps], 1)
        points = self.system.kept_whole((mean[:, None] + offsets).reshape(len(mean), -1), jnp.round(mean))
        return mean, offsets, self.system.predict(points, row, u), row, u

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        return jnp.zeros(mean.shape[1])  # it depends on the reading, so `update` finds it

    def tails(self, described: Tree, expected: Expected, weights: PerCell, y: ReadingVector) -> Tails:
        raise needs_a_distribution("diagnose")

    def update(self, described: Tree, ys: KeyRows, read: ReadPatterns) -> Update:
        (mean, offsets, predicted, row, u), size = described, self.system.state_size
        finite, law_at = predicted < largest_value(), partial(self.system.reading_law, row=row, u=u)

        def of_run(y: ReadingVector) -> Vector:
            logs = self.system.observation.log_prob(law_at, jnp.where(finite, predicted, 1), y)
            return jnp.where(finite.all(0), logs, -jnp.inf)

        logs = jax.vmap(of_run, 1, 1)(ys[0]).reshape(*offsets.shape[1:], -1)
        peak = finite_peak(detached(logs).max(0, keepdims=True))
        shares = np.append(self._reach - size, np.full(2 * size, 0.5)) / self._reach
        weights = jnp.asarray(shares, float)[:, None, None] * jnp.exp(logs - peak)
        total = weights.sum(0, keepdims=True)
        weights = safe_divide(weights, total)
        shift = jnp.sum(offsets[..., None] * weights[None], 1)
        deviations = offsets[..., None] - shift[:, None]
        cov = jnp.sum(deviations[:, None] * deviations[None] * weights[None, None], 2)
        return Update((peak + safe_log(total))[0], mean[..., None] + shift, cov, None, self._bend(logs - peak))

    def _bend(self, logs: Float[Array, "points cells runs"]) -> Float[Array, "cells runs"]:
        """For a Gaussian sensor, this is the cell's variance over the noise's."""
        logs = jnp.where(jnp.isfinite(logs), detached(logs), -_DEEPEST)
        ahead, behind = jnp.split(logs[1:], 2)
        return jnp.minimum(jnp.abs(ahead + behind - 2 * logs[:1]).max(0) / self._reach, _DEEPEST)
