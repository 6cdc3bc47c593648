"""How well each cell explains a row's readings, and what they say about the state within it.

Under Gaussian noise a cell gets a Kalman update: see `gaussian_sensors`. Under other noise it is weighted by the law
at its mean prediction.
"""

import abc
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.numerics import (
    safe_divide,
    safe_sqrt,
)
from .._support.spaces import FLAT, Space
from .._support.types import Inputs, Predicted, ReadingVector, Row, Tree, Vector
from ..engine.system import System
from ..noise import Noise
from ..observation import LawAt, Observation
from ..observation.description import MOST_DENSE_CHANNELS
from ..readings.moments import Expected, reading_moments
from ..readings.samples import tails_of_mixture
from ..record import Tails
from .past import Past
from .sums import CellCovariances, CellMeans, Coordinates, PerCell, variances_of

KeyRows = Float[Array, "d channels runs"]  # oldest first; NaN where unread
ReadPatterns = Bool[Array, "d channels patterns"]


class Update(NamedTuple):
    """What a row's readings make of each cell."""

    log_fit: Float[Array, "cells runs"]  # log p(the row's readings | the cell, the older keys)
    mean: Float[Array, "n cells #runs"]
    cov: Float[Array, "n n cells patterns"]
    expected: Expected | None  # by each cell, given the older keys; with axes for cells and for runs or patterns
    blur: Float[Array, "cells runs"] | None = None  # as `Sensor.blur`, where that depends on the readings


class Older(NamedTuple):
    """One run's last rows of data, newest first, for a forecast."""

    ys: Float[Array, "rows channels"]  # those that are still keys
    past: Past
    row: Row  # the newest


class Sensor(eqx.Module):
    """Cells keep the moments of the sensor's `coordinates`, followed by the state."""

    system: System
    drawn: Noise | None  # the part of the measurement noise that each trajectory draws

    @property
    def key_rows(self) -> int:
        return 1

    @property
    def size(self) -> int:
        """About how many `coordinates` it has."""
        return self.key_rows * self.system.channels

    @property
    def paired(self) -> int | None:
        """With how many of the last coordinates the cells keep covariances, if not with all."""
        return None

    @abc.abstractmethod
    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Space]:
        """Each trajectory's, and their space."""

    @abc.abstractmethod
    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> Tree:
        """What `update` needs of a row's cells."""

    @abc.abstractmethod
    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        """The share by which each cell's width inflates the noise's variance."""

    @abc.abstractmethod
    def update(self, described: Tree, ys: KeyRows, read: ReadPatterns) -> Update: ...

    @abc.abstractmethod
    def tails(self, described: Tree, expected: Expected, weights: PerCell, y: ReadingVector) -> Tails:
        """For one run: the chances of a smaller and of a larger reading."""

    def ahead(self, now: Past, older: Older, row: Row, u: Inputs) -> list[tuple[LawAt, Predicted]]:
        """For each block of channels: the law of a reading to come, and what it takes of each trajectory."""

        def of_block(block: Observation) -> Predicted:
            predicted = now.predicted[0, block.entries]
            return predicted if now.errors is None else block.shifted(predicted, now.errors[0, block.channels])

        return [(partial(block.law_at, row=row, u=u), of_block(block)) for block in self.system.observation.blocks]


class LawAtMean(Sensor):
    """White noise of any law. Drawn errors join the predictions first."""

    @property
    def paired(self) -> int | None:
        return self.system.state_size if self.system.prediction_size > MOST_DENSE_CHANNELS else None

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Space]:
        observation, predicted = self.system.observation, past.predicted[0]
        predicted = predicted if past.errors is None else observation.shifted(predicted, past.errors[0])
        return predicted, FLAT if observation.depends else self.system.space_of_readings()

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> Tree:
        size = self.system.state_size
        return mean[:-size], mean[-size:], cov[-size:, -size:], row, u

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        size = len(mean) - self.system.state_size
        shift, widening = change_across_cells(self.system, mean[:size], variances_of(cov)[:size], row, u)
        return 2 * (shift + widening)

    def tails(self, described: Tree, expected: Expected, weights: PerCell, y: ReadingVector) -> Tails:
        predicted, _, _, row, u = described
        return tails_of_mixture(partial(self.system.reading_law, row=row, u=u), predicted, weights, y)

    def update(self, described: Tree, ys: KeyRows, read: ReadPatterns) -> Update:
        predicted, mean, cov, row, u = described

        def of_cell(prediction: Vector) -> Float[Array, " runs"]:
            law, origin = self.system.reading_law(prediction, row, u)
            errors = jnp.nan_to_num(ys[0]) - origin[:, None]
            if read.shape[-1] == 1:
                return jax.vmap(law.marginal_log_prob, (1, None))(errors, read[0, :, 0])
            return jax.vmap(law.marginal_log_prob, 1)(errors, read[0])

        law_at = partial(self.system.reading_law, row=row, u=u)
        centre, noise = jax.vmap(partial(reading_moments, law_at), 1, 1)(predicted)
        valid, predicted = with_valid_laws(noise, predicted)
        centre, noise = (jnp.where(valid[None], values, 0)[..., None] for values in (centre, noise))
        space = self.system.space_of_readings(law_at(predicted[:, 0])[0])
        expected = Expected(centre, jnp.zeros_like(noise), noise, space)
        log_fit = jnp.where(valid[:, None], jax.vmap(of_cell, 1)(predicted), -jnp.inf)
        return Update(log_fit, mean[..., None], cov[..., None], expected)


def with_valid_laws(
    variance: Float[Array, "channels cells"], predicted: Float[Array, "size cells"]
) -> tuple[Bool[Array, " cells"], Float[Array, "size cells"]]:
    """Which cells' predictions make a valid law. The others borrow one, so that no NaN reaches the gradient."""
    valid = ~jnp.isnan(variance).any(0)
    return valid, jnp.where(valid[None], predicted, detached(predicted[:, jnp.argmax(valid), None]))


def change_across_cells(
    system: System, mean: CellMeans, variances: CellMeans, row: Row, u: Inputs
) -> tuple[PerCell, PerCell]:
    """How much the reading's law moves, and widens, over one standard deviation of each cell, in its own variance."""

    def moments_at(predicted: Vector) -> tuple[ReadingVector, ReadingVector]:
        law, origin = system.reading_law(predicted, row, u)
        return origin + law.channel_means(), law.channel_variances()

    at_cells = jax.vmap(moments_at, 1, 1)
    (centre, variance), (moved, widened) = at_cells(mean), at_cells(mean + safe_sqrt(variances))
    # Where a count's rate is near 0 so is its variance, and the two together are the fairer scale.
    scale = (variance + widened) / 2
    shift, widening = safe_divide((moved - centre) ** 2, scale), safe_divide(widened - variance, scale) ** 2 / 2
    return jnp.nan_to_num(shift).max(0), jnp.nan_to_num(widening).max(0)
