"""How well each cell explains a row's readings, and what they say about the state within it.

Under Gaussian noise a cell is a joint Gaussian of the state and the key readings, and gets a Kalman update. Older
keys have been counted at their own rows, so they only condition the newest: that is exact for autoregressive
noise, as the cells shrink. Under other noise a cell is weighted by the law at its mean prediction.
"""

import abc
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.numerics import (
    LEAST_LOG_WEIGHT,
    LOG_2PI,
    diagonal,
    gram,
    largest_value,
    matmul,
    padded,
    safe_divide,
    safe_sqrt,
    wrap,
)
from .._support.roots import with_jitter
from .._support.tracing import inlined
from .._support.trees import take, updated
from .._support.types import Inputs, Prediction, ReadingVector, Row, Square, Tree, Vector
from ..distributions.compound import is_gaussian_or_wrapped
from ..engine.system import System
from ..ensemble.errors import Errors, is_white_with_density, split_errors
from ..noise import AR, Noise
from ..readings.moments import Expected, reading_moments
from ..readings.samples import tails_of_mixture
from ..record import Tails
from .past import Past
from .tally import CellCovariances, CellMeans, Coordinates, PerCell

KeyRows = Float[Array, "d channels runs"]  # oldest first; NaN where unread
ReadPatterns = Bool[Array, "d channels patterns"]

_MOST_UNROLLED_READINGS = 6
_KEYS_FOR_MEMORY = 6


class Update(NamedTuple):
    """What a row's readings make of each cell."""

    log_fit: Float[Array, "cells runs"]  # log p(the row's readings | the cell, the older keys)
    mean: Float[Array, "n cells #runs"]
    cov: Float[Array, "n n cells patterns"]
    expected: Expected  # by each cell, given the older keys; with axes for cells and for runs or patterns


class Sensor(eqx.Module):
    """Cells keep the moments of the sensor's `coordinates`, followed by the state."""

    system: System

    @property
    def drawn(self) -> Noise | None:
        """The part of the measurement noise that each trajectory draws, if any."""
        return None

    @property
    def key_rows(self) -> int:
        return 1

    @abc.abstractmethod
    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Vector | None]:
        """Each trajectory's, and their periods."""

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


class LawAtMean(Sensor):
    """White noise of any law. `drawn_part` is added to the predictions first."""

    drawn_part: Noise | None

    @property
    def drawn(self) -> Noise | None:
        return self.drawn_part

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Vector | None]:
        predicted = past.predicted[0] if past.errors is None else past.predicted[0] + past.errors[0]
        return predicted, self.system.measurement_noise.period

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> Tree:
        size = len(mean) - self.system.state_size
        return mean[:size], mean[size:], cov[size:, size:], row, u

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        size = len(mean) - self.system.state_size
        shift, widening = _change_across_cells(self.system, mean[:size], cov[:size, :size], row, u)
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
        valid, predicted = _with_valid_laws(noise, predicted)
        centre, noise = (jnp.where(valid[None], values, 0)[..., None] for values in (centre, noise))
        expected = Expected(centre, jnp.zeros_like(noise), noise, self.system.period(law_at(predicted[:, 0])[0]))
        log_fit = jnp.where(valid[:, None], jax.vmap(of_cell, 1)(predicted), -jnp.inf)
        return Update(log_fit, mean[..., None], cov[..., None], expected)


def _with_valid_laws(
    variance: Float[Array, "channels cells"], predicted: Float[Array, "size cells"]
) -> tuple[Bool[Array, " cells"], Float[Array, "size cells"]]:
    """Which cells' predictions make a valid law. The others borrow one, so that no NaN reaches the gradient."""
    valid = ~jnp.isnan(variance).any(0)
    return valid, jnp.where(valid[None], predicted, detached(predicted[:, jnp.argmax(valid), None]))


def _change_across_cells(
    system: System, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs
) -> tuple[PerCell, PerCell]:
    """How much the reading's law moves, and widens, over one standard deviation of each cell, in its own variance."""

    def moments_at(predicted: Vector) -> tuple[ReadingVector, ReadingVector]:
        law, origin = system.reading_law(predicted, row, u)
        return origin + law.moments()[0], law.channel_variances()

    at_cells = jax.vmap(moments_at, 1, 1)
    (centre, variance), (moved, widened) = at_cells(mean), at_cells(mean + safe_sqrt(diagonal(cov, axis=0)))
    # Where a count's rate is near 0 so is its variance, and the two together are the fairer scale.
    scale = (variance + widened) / 2
    shift, widening = safe_divide((moved - centre) ** 2, scale), safe_divide(widened - variance, scale) ** 2 / 2
    return jnp.nan_to_num(shift).max(0), jnp.nan_to_num(widening).max(0)


class _Joint(NamedTuple):
    """Each cell's Gaussian of the key readings, oldest first, and the state."""

    mean: CellMeans
    cov: CellCovariances
    period: Vector | None
    noise: Float[Array, "channels #cells"]  # the variance of the newest readings' noise


class _Kalman(Sensor):
    """Gives each cell a Kalman update, one scalar reading at a time."""

    def update(self, described: _Joint, ys: KeyRows, read: ReadPatterns) -> Update:
        channels, size = ys.shape[1], self.system.state_size
        ys, read = ys.reshape(-1, ys.shape[-1]), read.reshape(-1, read.shape[-1])
        joint = described.mean[..., None], described.cov[..., None]
        readings = ys, read, described.period
        (mean, cov), older_terms = _eliminate_all(joint, take(readings, slice(-channels)))
        variance = diagonal(cov[:channels, :channels], axis=0)
        noise = jnp.minimum(described.noise[..., None], variance)
        expected = Expected(mean[:channels], variance - noise, noise, take(described.period, slice(channels)))
        (mean, cov), terms = _eliminate_all((mean, cov), take(readings, slice(-channels, None)))
        log_fit = sum(terms, jnp.zeros(()))
        if older_terms:  # a wild older key says nothing about the cell
            log_fit = jnp.where(sum(older_terms) > LEAST_LOG_WEIGHT, log_fit, -jnp.inf)
        return Update(log_fit, mean[:size], cov[:size, :size], expected)

    def tails(self, described: Tree, expected: Expected, weights: PerCell, y: ReadingVector) -> Tails:
        period = None if expected.period is None else expected.period[:, None]
        z = wrap(jnp.nan_to_num(y)[:, None] - expected.centre, period) / jnp.sqrt(expected.signal + expected.noise)
        return Tails(matmul(special.ndtr(z), weights), matmul(special.ndtr(-z), weights))

    def _unexplained(self, cov: CellCovariances) -> Float[Array, "channels cells"]:
        """The variance of the newest predictions that is not linear in the state. It acts as more noise."""
        size, channels = self.system.state_size, self.system.channels
        cov = jnp.roll(cov[-size - channels :, -size - channels :], size, (0, 1))[..., None]  # the state first
        known = jnp.zeros((size, 1)), jnp.ones((size, 1), bool), None
        (_, cov), _ = _eliminate_all((jnp.zeros_like(cov[0]), cov), known)
        return diagonal(cov[:channels, :channels, :, 0], axis=0)


class Additive(_Kalman):
    """Gaussian noise, or a Gaussian kernel, beside any part that the trajectories draw."""

    errors: Errors
    n_keys: int

    @property
    def drawn(self) -> Noise | None:
        return self.errors.drawn

    @property
    def key_rows(self) -> int:
        return self.n_keys

    def _period(self) -> Vector | None:
        period = self.system.measurement_noise.period
        return None if period is None else jnp.tile(period, self.n_keys)

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Vector | None]:
        readings = past.predicted if past.errors is None else past.predicted + self.errors.drawn_share * past.errors
        return readings[: self.n_keys][::-1].reshape(-1, readings.shape[-1]), self._period()

    def _noise_at_keys(self, row: Row) -> tuple[Vector, Square]:
        """The noise's mean and covariance over the key readings."""
        noise = self.errors.rest
        if self.n_keys == 1:
            mean, cov = noise.mean(row), noise.covariance(row, row)
        else:
            rows = jnp.maximum(row - jnp.arange(self.n_keys, dtype=row.dtype)[::-1], 0)
            mean, cov = jax.vmap(noise.mean)(rows).ravel(), noise.covariance_matrix(rows)
        return self.errors.mean_share * mean, self.errors.std_share**2 * with_jitter(cov)

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> _Joint:
        (noise_mean, noise_cov), after = self._noise_at_keys(row), (0, self.system.state_size)
        mean, cov = mean + padded(noise_mean, after)[:, None], cov + padded(noise_cov, after, after)[..., None]
        return _Joint(mean, cov, self._period(), diagonal(noise_cov)[-self.system.channels :, None])

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        if self.drawn is not None:  # what is not linear in the state is then real noise
            return jnp.zeros(mean.shape[1])
        return (self._unexplained(cov) / diagonal(self._noise_at_keys(row)[1])[-self.system.channels :, None]).max(0)


class StateDependent(_Kalman):
    """White Gaussian noise whose law depends on the prediction. Each cell takes the covariance at its mean."""

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Vector | None]:
        def expected(predicted: Vector) -> ReadingVector:
            law, origin = self.system.reading_law(predicted, row, u)
            return origin + law.moments()[0]

        predicted = jnp.where(past.predicted[0] < largest_value(), past.predicted[0], 1)
        period = self.system.reading_law(predicted[:, 0], row, u)[0].period
        coordinates = jnp.concatenate([predicted, jax.vmap(expected, 1, 1)(predicted)])
        return coordinates, None if period is None else jnp.pad(period, (len(predicted), 0))

    def _noise_by_cell(
        self, mean: CellMeans, row: Row, u: Inputs
    ) -> tuple[Bool[Array, " cells"], Float[Array, "channels channels cells"]]:
        """Which cells have a valid law, and the noise's covariance in each."""

        def noise_at(predicted: Prediction) -> Square:
            return gram(self.system.reading_law(predicted, row, u)[0].moments()[1])

        predicted, at_cells = mean[: self.system.prediction_size], jax.vmap(noise_at, 1, 2)
        valid, predicted = _with_valid_laws(diagonal(at_cells(detached(predicted)), axis=0), predicted)
        return valid, at_cells(predicted)

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> _Joint:
        first, (valid, noise_cov) = self.system.prediction_size, self._noise_by_cell(mean, row, u)
        period, after = self.system.reading_law(mean[:first, 0], row, u)[0].period, (0, self.system.state_size)
        # A cell with no valid law expects a reading that never comes.
        invalid = ~valid[None] & (jnp.arange(len(mean) - first) < self.system.channels)[:, None]
        mean = jnp.where(invalid, largest_value(), mean[first:])
        return _Joint(
            mean, cov[first:, first:] + padded(noise_cov, after, after, (0, 0)), period, diagonal(noise_cov, axis=0)
        )

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        first, noise = self.system.prediction_size, diagonal(self._noise_by_cell(mean, row, u)[1], axis=0)
        _, widening = _change_across_cells(self.system, mean[:first], cov[:first, :first], row, u)
        return safe_divide(self._unexplained(cov), noise).max(0) + 2 * widening


@inlined
def _eliminate(joint: tuple, reading: tuple) -> tuple[tuple, Float[Array, "cells runs"]]:
    """Condition each cell's Gaussian on its first coordinate, for each run. Also the log density of that."""
    (mean, cov), (y, read, period) = joint, reading
    counts = read[None] & (cov[0, 0] != 0)
    variance = jnp.where(counts, cov[0, 0], 1)
    precision = jnp.where(counts, 1 / variance, 0)
    residual = wrap(jnp.where(jnp.isnan(y)[None], 0, y[None] - mean[0]), period)
    exponent = -(residual**2) * (precision / 2)
    if period is not None:  # one turn either way covers a standard deviation of a third of the circle
        turns = jnp.stack([residual, residual - period, residual + period])
        exponents = jnp.where(
            ((jnp.arange(3) == 0)[:, None, None]) | (counts & (period > 0))[None],
            -(turns**2) * (precision / 2)[None],
            -jnp.inf,
        )
        residual, exponent = jnp.sum(jax.nn.softmax(exponents, 0) * turns, 0), jax.nn.logsumexp(exponents, 0)
    gain = cov[1:, 0] * precision[None]
    joint = mean[1:] + gain * residual[None], cov[1:, 1:] - gain[:, None] * cov[0, 1:][None]
    return joint, exponent - jnp.where(counts, jnp.log(variance) + LOG_2PI, 0) / 2


def _eliminate_all(joint: tuple, readings: tuple) -> tuple[tuple, list]:
    """`_eliminate` for each reading in turn. What remains comes first in the result."""
    ys, read, _ = readings
    if len(ys) <= _MOST_UNROLLED_READINGS:
        terms = []
        for i in range(len(ys)):
            joint, term = _eliminate(joint, take(readings, i))
            terms.append(term)
        return joint, terms

    def in_place(joint: tuple, reading: tuple) -> tuple[tuple, Float[Array, "cells runs"]]:
        (mean, cov), term = _eliminate(joint, reading)
        return (jnp.pad(mean, [(0, 1), (0, 0), (0, 0)]), jnp.pad(cov, [(0, 1), (0, 1), (0, 0), (0, 0)])), term

    widened = tuple(
        jnp.broadcast_to(part, (*part.shape[:-1], size))
        for part, size in zip(joint, (ys.shape[1], read.shape[1]), strict=True)
    )
    joint, terms = lax.scan(in_place, widened, readings)
    return joint, list(terms)


def sensor_for(system: System, n_keys: int | None, bandwidth: float, u: Inputs) -> Sensor:
    """Without `n_keys`, as many rows of keys as the measurement noise calls for."""
    noise = system.measurement_noise
    if system.noise_depends:
        return StateDependent(system) if is_gaussian_or_wrapped(system.example_law(u)) else LawAtMean(system, None)
    errors = split_errors(noise, is_white_with_density, bandwidth)
    if errors.kernel:
        return Additive(system, errors, n_keys or (1 if noise.white else 2))
    if not is_white_with_density(errors.rest):
        return Additive(system, errors, n_keys or (noise.order + 1 if isinstance(noise, AR) else _KEYS_FOR_MEMORY))
    if is_gaussian_or_wrapped(errors.rest.law(jnp.int32(0))):
        return Additive(system, errors, n_keys or 1)
    return LawAtMean(updated(system, measurement_noise=errors.rest), errors.drawn)
