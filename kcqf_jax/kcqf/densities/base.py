"""What the filter asks of the density of Eq. 31."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support.types import Channel, Inputs, PerSample, Predicted, ReadingVector, Row, Scalar
from ...observation import LawAt
from ...observation.drawn import Errors
from ..readings import Predictions, Readings

MOST_UNROLLED_KEYS = 16


class Density(eqx.Module):
    """The joint density of the measurement errors at some key readings, but for the part that is drawn."""

    errors: Errors

    @abc.abstractmethod
    def log_prob(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        """For one set of d keys, each sample's log density, as a part that varies and a constant."""

    def log_prob_among_many(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        """The same, where it is mapped over many runs whose keys have the same places."""
        return self.log_prob(key_readings, predictions)

    def log_prob_of_row(self, y: ReadingVector, predicted: Predicted, row: Row, u: Inputs) -> tuple[PerSample, Scalar]:
        """The same for all the readings of one row."""
        channels = jnp.arange(len(y))
        readings = Readings(y, jnp.full_like(channels, row), channels, channels, ~jnp.isnan(y))
        return self.log_prob(readings, Predictions(predicted[:, None]))

    @property
    def fuses(self) -> bool:
        """Whether it is sure to need no matrix product or loop for each pair of a run and a sample."""
        return False

    @abc.abstractmethod
    def variance(self, predicted: Predicted, row: Row, u: Inputs) -> Float[Array, "channels #samples"]:
        """What the noise adds to each prediction's variance, for Eq. 30."""

    @abc.abstractmethod
    def law_at(self, row: Row, u: Inputs) -> LawAt:
        """The law of a row's readings, given a trajectory's predictions of them."""

    def given_older(
        self, older: Readings, predictions: Predictions, predicted: Predicted, row: Row, u: Inputs, shared: bool
    ) -> tuple[LawAt, Predicted]:
        """`law_at` and the row's predictions, with what the errors at older keys say about the next.

        `shared` tells that it is mapped over many runs whose keys have the same places.
        """
        return self.law_at(row, u), predicted


def sum_over_keys(term: Callable[[Channel], PerSample], count: int) -> PerSample:
    # Unrolled terms fuse into one pass over the block; a reduction would store them all first.
    if count <= MOST_UNROLLED_KEYS:
        return sum((term(i) for i in range(1, count)), term(0))
    return jax.vmap(term)(jnp.arange(count)).sum(0)


def harmless(key_readings: Readings) -> Readings:
    """The keys with values and rows that can be evaluated in the unused places too."""
    return key_readings._replace(
        row=jnp.maximum(key_readings.row, 0), value=jnp.where(key_readings.used, key_readings.value, 0)
    )
