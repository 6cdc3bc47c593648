"""Eq. 31 for Gaussian noise: the errors at the keys are Gaussian, with a submatrix of the noise's covariance.

The readings and the predictions are whitened apart. That costs d^2 for each run and for each sample, and not
for each pair of them, and leaves a sum of d squares.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support.numerics import LOG_2PI, matmul, nearest_to_zero
from ..._support.roots import whitener, with_jitter
from ..._support.types import Channel, Inputs, PerSample, Predicted, ReadingVector, Row, Scalar, Square
from ...distributions import Normal
from ...innovation import LawAt
from ...noise import Noise
from ..blocks import sum_over_keys
from ..gradients import differentiated_as_a_product
from ..readings import Predictions, Readings
from .base import Density, harmless

AtKeys = Float[Array, " d"]
PredictedAtKeys = Float[Array, "d samples"]


class _Whitened(NamedTuple):
    """The log density is `constant` - |readings - predicted|^2."""

    readings: AtKeys
    predicted: PredictedAtKeys
    constant: Scalar
    square: Callable[[Channel], PerSample]  # one key's term of that sum


class _GaussianDensity(Density):
    """The Gaussian with these shares of the noise's mean and standard deviation."""

    noise: Noise
    mean_share: float
    std_share: float

    @abc.abstractmethod
    def _whiten(self, places: Readings, value: AtKeys, predicted: PredictedAtKeys) -> _Whitened: ...

    def _whitened(self, key_readings: Readings, predictions: Predictions) -> _Whitened:
        key_readings = harmless(key_readings)
        places = key_readings._replace(value=None)
        mean = jax.vmap(lambda place: self.noise.mean(place.row)[place.channel])(places)
        return self._whiten(places, key_readings.value - self.mean_share * mean, predictions.values[:, 0])

    def log_prob(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        white = self._whitened(key_readings, predictions)
        return -sum_over_keys(white.square, len(white.readings)), white.constant

    def log_prob_among_many(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        white = self._whitened(key_readings, predictions)
        log_weights = -sum_over_keys(white.square, len(white.readings))
        return differentiated_as_a_product(log_weights, white.readings, white.predicted), white.constant

    def variance(self, predicted: Predicted, row: Row, u: Inputs) -> Float[Array, "channels 1"]:
        return self.std_share**2 * jnp.diag(self.noise.covariance(row, row))[:, None]

    def law_at(self, row: Row, u: Inputs) -> LawAt:
        return self._law_with(self.std_share**2 * jnp.diag(self.noise.covariance(row, row)), row)

    def _law_with(self, variance: ReadingVector, row: Row) -> LawAt:
        law = Normal(self.mean_share * self.noise.mean(row), var=jnp.maximum(variance, 0))
        return lambda predicted: (law, predicted)


class IndependentGaussian(_GaussianDensity):
    """White noise with independent channels, where whitening is a factor for each key."""

    def _whiten(self, places: Readings, value: AtKeys, predicted: PredictedAtKeys) -> _Whitened:
        std = jax.vmap(lambda place: self.noise.law(place.row).moments()[1][place.channel, place.channel])(places)
        std = jnp.where(places.used, std * self.std_share, 1)
        gain = jnp.where(places.used, 0.5**0.5 / std, 0)
        constant = -jnp.log(std).sum() - LOG_2PI / 2 * places.used.sum()
        centre = nearest_to_zero(predicted)

        def square(i: Channel) -> PerSample:
            return ((value[i] - predicted[i]) * gain[i]) ** 2

        return _Whitened(gain * (value - centre[:, 0]), gain[:, None] * (predicted - centre), constant, square)


class CorrelatedGaussian(_GaussianDensity):
    """Noise that is correlated between rows or between channels."""

    def _whitener(self, places: Readings) -> tuple[Square, Scalar]:
        def between(first: Readings, second: Readings) -> Scalar:
            return self.noise.covariance(first.row, second.row)[first.channel, second.channel]

        cov = jax.vmap(jax.vmap(between, (None, 0)), (0, None))(places, places) * self.std_share**2
        return whitener(with_jitter(cov), places.used)

    def given_older(
        self, older: Readings, predictions: Predictions, predicted: Predicted, row: Row, u: Inputs
    ) -> tuple[LawAt, Predicted]:
        if self.noise.white:
            return self.law_at(row, u), predicted
        places, white = harmless(older)._replace(value=None), self._whitened(older, predictions)
        cross = jax.vmap(lambda place: self.noise.covariance(row, place.row)[:, place.channel])(places)
        gain = self.std_share**2 * matmul(self._whitener(places)[0], cross).T
        variance = self.std_share**2 * jnp.diag(self.noise.covariance(row, row)) - jnp.sum(gain**2, 1)
        return self._law_with(variance, row), predicted + 2**0.5 * matmul(
            gain, white.readings[:, None] - white.predicted
        )

    def _whiten(self, places: Readings, value: AtKeys, predicted: PredictedAtKeys) -> _Whitened:
        whiten, constant = self._whitener(places)
        centre = nearest_to_zero(predicted)
        left, right = (matmul(0.5**0.5 * whiten, side) for side in (value - centre[:, 0], predicted - centre))
        return _Whitened(left, right, constant, lambda i: (left[i] - right[i]) ** 2)
