"""What the filter asks of the density of Eq. 31."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support.types import Inputs, PerSample, Predicted, Row, Scalar
from ...innovation import LawAt
from ...noise import Noise
from ..readings import Predictions, Readings


class Density(eqx.Module):
    @abc.abstractmethod
    def log_prob(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        """For one set of d keys, each sample's log density, as a part that varies and a constant."""

    def log_prob_among_many(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        """The same, where it is mapped over many runs whose keys have the same places."""
        return self.log_prob(key_readings, predictions)

    @abc.abstractmethod
    def variance(self, predicted: Predicted, row: Row, u: Inputs) -> Float[Array, "channels #samples"]:
        """What the noise adds to each prediction's variance, for Eq. 30."""

    @abc.abstractmethod
    def law_at(self, row: Row, u: Inputs) -> LawAt:
        """The law of a row's readings, given a trajectory's predictions of them."""

    def given_older(
        self, older: Readings, predictions: Predictions, predicted: Predicted, row: Row, u: Inputs
    ) -> tuple[LawAt, Predicted]:
        """`law_at` and the row's predictions, with what the errors at older keys say about the next."""
        return self.law_at(row, u), predicted

    @property
    def drawn(self) -> Noise | None:
        """The noise that each trajectory draws and adds to its predictions, if any."""
        return None

    @property
    def drawn_share(self) -> float:
        """The factor on that noise."""
        return 1.0


def harmless(key_readings: Readings) -> Readings:
    """The keys with values and rows that can be evaluated in the unused places too."""
    return key_readings._replace(
        row=jnp.maximum(key_readings.row, 0), value=jnp.where(key_readings.used, key_readings.value, 0)
    )
