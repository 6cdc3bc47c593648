"""Eq. 31 for white noise of any law: a product over the keys, or over their rows if the channels are dependent.

The law may depend on the prediction. Then each key comes with the predictions of its whole row, and its inputs.
"""

import abc
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support.derivatives import replaced_if_differentiated
from ..._support.numerics import largest_value, matmul
from ..._support.trees import take
from ..._support.types import Channel, Inputs, PerSample, Predicted, ReadingVector, Row, Scalar, Values, Vector
from ...engine.system import System
from ...observation import LawAt
from ..readings import Predictions, Readings
from .base import Density, harmless, sum_over_keys


def _with_stand_ins(predicted: Values) -> Values:
    return jnp.where(predicted < largest_value(), predicted, 1)


class _WhiteDensity(Density):
    system: System

    @abc.abstractmethod
    def _factor(
        self, key_readings: Readings, predicted: Float[Array, "d width samples"], u: Inputs, i: Channel
    ) -> PerSample:
        """The log of key i's factor."""

    def _own(self, channel: Channel) -> Channel:
        """Where a key's own prediction lies among those that come with it."""
        return channel if self.system.observation.depends else 0

    def log_prob(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        key_readings = harmless(key_readings)
        values, count = predictions.values, len(key_readings.row)
        # A prediction that blew up must reach neither the user's law nor a derivative. Elsewhere a stand-in would
        # only make an accelerator store every term.
        predicted = (
            _with_stand_ins(values)
            if self.system.observation.depends
            else replaced_if_differentiated(_with_stand_ins, values, values)
        )

        def term(i: Channel) -> PerSample:
            factor = self._factor(key_readings, predicted, take(predictions.inputs, i), i)
            return jnp.where(key_readings.used[i], factor, 0)

        def ruled_out(i: Channel) -> PerSample:
            sound = values[i, self._own(key_readings.channel[i])] < largest_value()
            return jnp.where(key_readings.used[i] & ~sound, -jnp.inf, 0)

        total = sum_over_keys(term, count) + sum_over_keys(ruled_out, count)
        return jnp.where(jnp.isnan(total), -jnp.inf, total), jnp.zeros(())

    def log_prob_of_row(self, y: ReadingVector, predicted: Predicted, row: Row, u: Inputs) -> tuple[PerSample, Scalar]:
        read, law_at = ~jnp.isnan(y), self.law_at(row, u)
        sound = (self.system.for_channels(predicted < largest_value()) | ~read[:, None]).all(0)
        total = jnp.where(read.any(), self.system.observation.log_prob(law_at, _with_stand_ins(predicted), y), 0)
        return jnp.where(sound & ~jnp.isnan(total), total, -jnp.inf), jnp.zeros(())

    def variance(self, predicted: Predicted, row: Row, u: Inputs) -> Float[Array, "#channels #samples"]:
        if not self.system.observation.has_law:  # Eq. 30 is then not used
            return jnp.zeros((1, 1))

        def of_sample(prediction: Vector) -> ReadingVector:
            return self.system.reading_law(prediction, row, u)[0].channel_variances()

        return jax.vmap(of_sample, in_axes=-1, out_axes=-1)(
            predicted if self.system.observation.depends else predicted[:, :1]
        )

    def law_at(self, row: Row, u: Inputs) -> LawAt:
        return partial(self.system.reading_law, row=row, u=u)


class WhiteByChannel(_WhiteDensity):
    """Independent channels: each key has a factor of its own."""

    @property
    def fuses(self) -> bool:
        return not self.system.observation.depends and self.system.example_law(None).closed_form

    def _factor(
        self, key_readings: Readings, predicted: Float[Array, "d width samples"], u: Inputs, i: Channel
    ) -> PerSample:
        value, row, channel = key_readings.value[i], key_readings.row[i], key_readings.channel[i]

        def of_sample(prediction: Vector) -> Scalar:
            law, origin = self.system.reading_law(prediction, row, u)
            return law.channel_log_prob(value - origin[self._own(channel)], channel)

        return self.system.observation.over_samples(of_sample, predicted[i])


class WhiteByRow(_WhiteDensity):
    """Dependent channels: the first key of a row answers for all the keys of that row."""

    def _factor(
        self, key_readings: Readings, predicted: Float[Array, "d width samples"], u: Inputs, i: Channel
    ) -> PerSample:
        row = key_readings.row[i]
        same_row = key_readings.used & (key_readings.row == row)
        member = (key_readings.channel[None] == jnp.arange(self.system.channels)[:, None]) & same_row[None]
        to_channels = member.astype(predicted.dtype)
        whole_row = predicted[i] if self.system.observation.depends else matmul(to_channels, predicted[:, 0])
        y = matmul(to_channels, key_readings.value)
        log_prob = self.system.observation.log_prob(self.law_at(row, u), whole_row, y, member.any(1))
        return jnp.where(jnp.argmax(same_row) == i, log_prob, 0)
