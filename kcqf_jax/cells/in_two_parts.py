"""A sensor of which some channels weigh the cells by their own laws, and the others give them a Kalman update."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._support.numerics import joined
from .._support.spaces import Space
from .._support.trees import take
from .._support.types import Inputs, Predicted, ReadingVector, Row, Tree
from ..engine.system import System
from ..noise.bundle import leaves_of_noise
from ..observation import LawAt, Observation, channels_of, entries_of
from ..readings.moments import Expected
from ..record import Tails
from .past import Past
from .sensors import KeyRows, LawAtMean, Older, ReadPatterns, Sensor, Update
from .sums import CellCovariances, CellMeans, Coordinates, PerCell


class InTwoParts(Sensor):
    """The first part's coordinates come first. Each part has its places in the reading and in the prediction."""

    parts: tuple[LawAtMean, Sensor]
    channels: list[np.ndarray]
    entries: list[np.ndarray]

    @staticmethod
    def of(
        system: System, by_law: LawAtMean, of_law: Sequence[Observation], kalman: Sensor, others: Sequence[Observation]
    ) -> "InTwoParts":
        drawn = {}
        for sensor, blocks in ((by_law, of_law), (kalman, others)):
            leaves = [] if sensor.drawn is None else leaves_of_noise(sensor.drawn)
            drawn |= {block.first_channel: leaf for block, leaf in zip(blocks, leaves, strict=False)}
        every = system.observation.with_zeros([drawn.get(block.first_channel) for block in system.observation.blocks])
        places = ([find(blocks) for blocks in (of_law, others)] for find in (channels_of, entries_of))
        return InTwoParts(system, every, (by_law, kalman), *places)

    @property
    def key_rows(self) -> int:
        return self.parts[1].key_rows

    def _own(self, i: int, past: Past) -> Past:
        errors = None if self.parts[i].drawn is None else past.errors[:, self.channels[i]]
        return past._replace(predicted=past.predicted[:, self.entries[i]], errors=errors)

    def ahead(self, now: Past, older: Older, row: Row, u: Inputs) -> list[tuple[LawAt, Predicted]]:
        found = {}
        for i, (part, channels) in enumerate(zip(self.parts, self.channels, strict=True)):
            own = Older(older.ys[:, channels], self._own(i, older.past), older.row)
            firsts = [channels[block.first_channel] for block in part.system.observation.blocks]
            found |= zip(firsts, part.ahead(self._own(i, now), own, row, u), strict=True)
        return [found[first] for first in sorted(found)]

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Space]:
        (first, _), (second, space) = (
            part.coordinates(self._own(i, past), row, u) for i, part in enumerate(self.parts)
        )
        return joined([first, second]), space.padded(len(first), 0)

    def _moments(self, mean: CellMeans, cov: CellCovariances) -> list[tuple[CellMeans, CellCovariances]]:
        """Each part's coordinates, followed by the state."""
        places, first = np.arange(len(mean)), len(mean) - self.parts[1].size - self.system.state_size
        each = np.append(places[:first], places[-self.system.state_size :]), places[first:]
        return [(mean[own], cov[np.ix_(own, own)]) for own in each]

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> Tree:
        return [part.describe(*own, row, u) for part, own in zip(self.parts, self._moments(mean, cov), strict=True)]

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        pairs = zip(self.parts, self._moments(mean, cov), strict=True)
        return jnp.maximum(*(part.blur(*own, row, u) for part, own in pairs))

    def _in_order(self, *each: jax.Array) -> jax.Array:
        """The two parts' values for their channels, as those of the whole reading."""
        shape = np.broadcast_shapes(*(own.shape[1:] for own in each))
        values = joined([jnp.broadcast_to(own, (len(own), *shape)) for own in each])
        return values[np.argsort(np.concatenate(self.channels))]

    def update(self, described: Tree, ys: KeyRows, read: ReadPatterns) -> Update:
        by_law = self.parts[0].update(described[0], ys[-1:, self.channels[0]], read[-1:, self.channels[0]])
        kalman = self.parts[1].update(described[1], ys[:, self.channels[1]], read[:, self.channels[1]])
        assert by_law.expected is not None and kalman.expected is not None
        periods, space = [own.expected.space.period for own in (by_law, kalman) if own.expected], Space()
        if any(period is not None for period in periods):
            pairs = zip(periods, self.channels, strict=True)
            space = Space(self._in_order(*(jnp.zeros(len(own)) if period is None else period for period, own in pairs)))
        expected = Expected._make([*map(self._in_order, by_law.expected[:3], kalman.expected[:3]), space])
        return kalman._replace(log_fit=by_law.log_fit + kalman.log_fit, expected=expected)

    def tails(self, described: Tree, expected: Expected, weights: PerCell, y: ReadingVector) -> Tails:
        each = zip(self.parts, described, self.channels, strict=True)
        found = [part.tails(own, take(expected, channels), weights, y[channels]) for part, own, channels in each]
        return jax.tree.map(self._in_order, *found)
