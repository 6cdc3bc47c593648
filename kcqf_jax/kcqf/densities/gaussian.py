"""Eq. 31 for Gaussian noise: the errors at the keys are Gaussian, with a submatrix of the noise's covariance.

The readings and the predictions are whitened apart. That costs d^2 for each run and for each sample, and not
for each pair of them, and leaves a sum of d squares.
"""

import abc
import functools
import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support.derivatives import detached, differentiated_as, with_derivative_of
from ..._support.numerics import LOG_2PI, matmul
from ..._support.tracing import inlined
from ..._support.types import Channel, Inputs, PerSample, Predicted, ReadingVector, Row, Scalar, Square
from ...distributions.simple import normal_from_root
from ...kernels.reductions import nearest_to_zero
from ...noise.white import White
from ...observation import LawAt, fixed_law
from ...observation.regression import GaussianErrors
from ..readings import Predictions, Readings
from .base import MOST_UNROLLED_KEYS, Density, harmless, sum_over_keys

AtKeys = Float[Array, " d"]
PredictedAtKeys = Float[Array, "d samples"]


class Whitened(NamedTuple):
    """The log density is `constant` - |gain (readings - predicted)|^2."""

    readings: AtKeys
    predicted: PredictedAtKeys
    gain: AtKeys | None
    constant: Scalar

    @inlined
    def log_weights(self) -> PerSample:
        def square(i: Channel) -> PerSample:
            difference = self.readings[i] - self.predicted[i]
            return jnp.square(difference if self.gain is None else difference * self.gain[i])

        return -sum_over_keys(square, len(self.readings))

    @inlined
    def log_weights_as_a_product(self) -> PerSample:
        """The same with the squares expanded. That cancels in float32, but its derivative is much the faster.

        Over a block of runs it is two matrix products, where the plain derivative is several passes for each key.
        """
        readings, predicted = self.readings, self.predicted
        if self.gain is not None:
            centre = nearest_to_zero(predicted)
            readings, predicted = self.gain * (readings - centre[:, 0]), self.gain[:, None] * (predicted - centre)
        left = jnp.concatenate([2 * readings, -jnp.sum(readings**2)[None], -jnp.ones(1)])
        right = jnp.concatenate([predicted, jnp.ones_like(predicted[:1]), jnp.sum(predicted**2, 0)[None]])
        return matmul(left, right)


class GaussianDensity(Density):
    """For Gaussian noise, or a Gaussian kernel."""

    @abc.abstractmethod
    def _whiten(self, places: Readings, value: AtKeys, predicted: PredictedAtKeys, shared: bool) -> Whitened:
        """With `shared`, many runs have these predictions, so those should be whitened apart from `value`."""

    @property
    def fuses(self) -> bool:
        return True

    def _at_keys(self, of_row: Callable[[Row], ReadingVector], places: Readings) -> AtKeys:
        """Each key's entry of something that the noise has for every row and channel."""
        if isinstance(self.errors.weighed, White) and self.errors.weighed.size == 1:
            return jnp.broadcast_to(of_row(places.row[0]), places.row.shape)
        return jax.vmap(lambda row, channel: of_row(row)[channel])(places.row, places.channel)

    def whitened(self, key_readings: Readings, predictions: Predictions, shared: bool) -> Whitened:
        key_readings = harmless(key_readings)
        places = key_readings._replace(value=None)
        mean, predicted = (
            self.errors.mean_share * self._at_keys(self.errors.weighed.mean, places),
            predictions.values[:, 0],
        )
        if not shared:
            return self._whiten(places, key_readings.value - mean, predicted, shared)
        # The mean's derivative goes with the predictions, so that no run needs one of its own.
        predicted = with_derivative_of(predicted, predicted + mean[:, None])
        return self._whiten(places, key_readings.value - detached(mean), predicted, shared)

    def log_prob(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        white = self.whitened(key_readings, predictions, shared=False)
        return white.log_weights(), white.constant

    def log_prob_among_many(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        white = self.whitened(key_readings, predictions, shared=True)
        log_weights = detached(white).log_weights()
        return differentiated_as(Whitened.log_weights_as_a_product, log_weights, white), white.constant

    def variance(self, predicted: Predicted, row: Row, u: Inputs) -> Float[Array, "channels 1"]:
        return (self.errors.std_share * self.errors.weighed.channel_stds(row))[:, None] ** 2

    def law_at(self, row: Row, u: Inputs) -> LawAt:
        stds = self.errors.std_share * self.errors.weighed.channel_stds(row)
        return partial(fixed_law, normal_from_root(self.errors.mean_share * self.errors.weighed.mean(row), stds))


class IndependentGaussian(GaussianDensity):
    """White noise with independent channels, where whitening is a factor for each key."""

    def _whiten(self, places: Readings, value: AtKeys, predicted: PredictedAtKeys, shared: bool) -> Whitened:
        std = self._at_keys(self.errors.weighed.channel_stds, places) * self.errors.std_share
        return Whitened(value, predicted, *_gain_and_constant(std, places.used))


@inlined
def _gain_and_constant(std: AtKeys, used: Bool[Array, " d"]) -> tuple[AtKeys, Scalar]:
    std = jnp.where(used, std, 1)
    return jnp.where(used, 0.5**0.5 / std, 0), -jnp.where(used, jnp.log(std) + LOG_2PI / 2, 0).sum()


class CorrelatedGaussian(GaussianDensity):
    """Noise that is correlated between rows or between channels."""

    @property
    def _joint(self) -> GaussianErrors:
        return GaussianErrors(self.errors.weighed, self.errors.std_share)

    def given_older(
        self, older: Readings, predictions: Predictions, predicted: Predicted, row: Row, u: Inputs, shared: bool
    ) -> tuple[LawAt, Predicted]:
        if self.errors.weighed.white:
            return self.law_at(row, u), predicted
        places, white = harmless(older), self.whitened(older, predictions, shared)
        found = self._joint.regression(places.row, places.channel, places.used, row)
        shift = 2**0.5 * matmul(found.gain, white.readings[:, None] - white.predicted)
        return partial(fixed_law, found.law(self.errors.mean_share * self.errors.weighed.mean(row))), predicted + shift

    def _whiten(self, places: Readings, value: AtKeys, predicted: PredictedAtKeys, shared: bool) -> Whitened:
        whiten, constant = self._joint.whitener(places.row, places.channel, places.used)
        whiten = 0.5**0.5 * whiten
        if not shared:
            return Whitened(jnp.zeros_like(value), _lower_times(whiten, predicted - value[:, None]), None, constant)
        centre = nearest_to_zero(predicted)
        return Whitened(matmul(whiten, value - centre[:, 0]), matmul(whiten, predicted - centre), None, constant)


@inlined
def _lower_times(lower: Square, errors: PredictedAtKeys) -> PredictedAtKeys:
    """For a few keys, a sum of products. That fuses with the weighing, where a matrix product would be stored."""
    if len(errors) > MOST_UNROLLED_KEYS:
        return matmul(lower, errors)
    return functools.reduce(operator.add, (lower[:, i, None] * errors[i][None] for i in range(len(errors))))
