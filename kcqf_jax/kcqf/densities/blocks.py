"""Eq. 31 where the blocks of a reading have noises of different kinds: a product with a factor for each block."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support.numerics import joined
from ..._support.types import Inputs, PerSample, Predicted, ReadingVector, Row, Scalar
from ...engine.system import System
from ...observation import LawAt, Observation
from ...observation.description import end_to_end, side_by_side
from ..readings import Predictions, Readings
from .base import Density


class ByBlocks(Density):
    """A trajectory's predictions are laid out as `centres` describes."""

    system: System
    each: list[Density]

    def _factors(self) -> list[tuple[Density, Observation, np.ndarray]]:
        """Each block's density, with the entries of a trajectory's predictions that it takes."""
        observation, found = self.system.observation, []
        for density, block in zip(self.each, observation.blocks, strict=True):
            of_function = np.append(np.r_[block.entries], observation.prediction_size + np.r_[block.channels])
            found.append((density, block, observation.size + of_function if block.depends else np.r_[block.channels]))
        return found

    @staticmethod
    def _own(
        block: Observation, entries: np.ndarray, keys: Readings, every: Predictions
    ) -> tuple[Readings, Predictions]:
        """The keys that lie in one block, and their predictions."""
        channel = keys.channel - block.first_channel
        own = keys._replace(channel=jnp.clip(channel, 0, block.size - 1)).only((channel >= 0) & (channel < block.size))
        values = every.values[:, entries]
        return own, every._replace(
            values=values if block.depends else values[np.arange(len(values)), own.channel, None]
        )

    def log_prob(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        return _product([own.log_prob(*self._own(b, at, key_readings, predictions)) for own, b, at in self._factors()])

    def log_prob_of_row(self, y: ReadingVector, predicted: Predicted, row: Row, u: Inputs) -> tuple[PerSample, Scalar]:
        return _product([own.log_prob_of_row(y[b.channels], predicted[at], row, u) for own, b, at in self._factors()])

    def variance(self, predicted: Predicted, row: Row, u: Inputs) -> Float[Array, "channels samples"]:
        each = [own.variance(predicted[entries], row, u) for own, _, entries in self._factors()]
        return joined([jnp.broadcast_to(own, (len(own), predicted.shape[1])) for own in each])

    def law_at(self, row: Row, u: Inputs) -> LawAt:
        return side_by_side([(own.law_at(row, u), entries) for own, _, entries in self._factors()])

    def given_older(
        self, older: Readings, predictions: Predictions, predicted: Predicted, row: Row, u: Inputs, shared: bool
    ) -> tuple[LawAt, Predicted]:
        return end_to_end(
            [
                own.given_older(*self._own(block, entries, older, predictions), predicted[entries], row, u, shared)
                for own, block, entries in self._factors()
            ]
        )


def _product(factors: list[tuple[PerSample, Scalar]]) -> tuple[PerSample, Scalar]:
    logs, constants = zip(*factors, strict=True)
    return jnp.stack(logs).sum(0), jnp.stack(constants).sum()
