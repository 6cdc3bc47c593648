"""From the ensemble's rows to their cells. The rows are independent here, so many are grouped at once."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from .._support.derivatives import detached
from .._support.numerics import largest_value
from .._support.trees import take
from .._support.types import SampleMask, States, Tree, Truth, Values, Vector
from ..engine.system import System
from ..method import Split
from .lasting import outlasts_the_cells
from .partition import CANDIDATES_PER_CELL, Labels, Partition, choose_centres, nearest_cell
from .past import Features, Past, Summariser, Trail, past_of
from .sensors import Sensor
from .tally import (
    CellMeans,
    Coordinates,
    PerCell,
    Tally,
    cell_moments,
    count_moves,
    deviations_from,
    sum_by_cell,
    terms_of,
    transition_matrix,
)


class Members(NamedTuple):
    """The trajectories themselves, kept only for `Estimate.posterior`."""

    states: States
    labels: Labels


class Cells(NamedTuple):
    """One row of the ensemble, summarised."""

    count: PerCell
    mean: Float[Array, "n cells"]
    cov: Float[Array, "n n cells"]
    transition: Float[Array, "cells cells"]
    sources: PerCell  # how many trajectories each of its columns rests on
    described: Tree  # by the sensor
    blur: PerCell  # the share by which the cell's width inflates the measurement noise's variance
    fresh_variance: Float[Array, "n cells"]  # what this row's process noise added
    lost: Truth  # whether any trajectory has blown up
    outlasted: Truth  # whether a noise remembers more than the cells do
    members: Members | None


class Assignment(NamedTuple):
    partition: Partition
    labels: Labels
    anchors: CellMeans  # the centres' coordinates
    lost: Truth


class Grouper(eqx.Module):
    """Each method takes a window of the trail that ends at its row."""

    system: System
    sensor: Sensor
    summariser: Summariser
    n_samples: int
    n_cells: int
    split: Split

    def past(self, window: Trail) -> Past:
        return past_of(self.system, take(window, slice(-self.summariser.depth, None)))

    def features(self, window: Trail) -> Features:
        return self.summariser.features(self.system, self.past(window))

    def coordinates(self, window: Trail) -> tuple[Coordinates, Vector | None]:
        of_sensor, period = self.sensor.coordinates(self.past(window), window.row[-1], take(window.inputs, -1))
        period = None if period is None else jnp.pad(period, (0, self.system.state_size))
        return jnp.concatenate([of_sensor, window.states[-1]]), period

    def _candidates(self, values: Shaped[Array, "... samples"]) -> Shaped[Array, "... candidates"]:
        """Those of the whole ensemble's first trajectories, on whichever devices they lie."""
        count = min(CANDIDATES_PER_CELL * self.n_cells, self.n_samples)
        if self.split.axis is None:
            return values[..., :count]
        return lax.all_gather(values[..., :count], self.split.axis, axis=values.ndim - 1, tiled=True)[..., :count]

    def assign(self, window: Trail, real: SampleMask) -> Assignment:
        features, (coordinates, _) = self.features(window), self.coordinates(window)
        checked = [*features, *coordinates, *self.past(window).predicted[0]]
        sound = real & window.alive[-1] & jnp.all(jnp.abs(jnp.stack(checked)) < largest_value() / 2, 0)
        sound_count = self.split.total(sound.sum())
        sound |= real & (sound_count == 0)  # so that a filter with nothing left still has numbers
        features, coordinates = tamed(features), tamed(coordinates)
        partition, chosen = choose_centres(self._candidates(features), self._candidates(sound), self.n_cells)
        anchors = self._candidates(coordinates)[:, chosen]
        return Assignment(partition, nearest_cell(partition, features, sound), anchors, sound_count < self.n_samples)

    def tally(self, window: Trail, now: Assignment, before: Assignment) -> Tally:
        coordinates, period = self.coordinates(window)
        terms = terms_of(deviations_from(now.anchors, tamed(coordinates), now.labels, period))
        return Tally(sum_by_cell(terms, now.labels, self.n_cells), count_moves(now.labels, before.labels, self.n_cells))

    def _fresh_variance(self, window: Trail, now: Assignment) -> Float[Array, "cells n"]:
        """Summed over each cell: half the squared change of the state, had it got its neighbour's noise."""
        noise = window.noise[-1]
        swapped = jnp.roll(noise, 1, -1)
        other, sound = self.system.propagate(window.states[-2], swapped, window.row[-1], take(window.inputs, -1))
        halved = jnp.where(sound[None], other - window.states[-1], 0) ** 2 / 2
        return sum_by_cell(halved, now.labels, self.n_cells)

    def cells(self, tally: Tally, window: Trail, now: Assignment, keep_samples: bool) -> Cells:
        fresh = detached(self._fresh_variance(window, now))
        tally, fresh = jax.tree.map(self.split.total, (tally, fresh))
        count, mean, cov = cell_moments(tally.sums, now.anchors)
        described, blur = self.sensor.describe(mean, cov, window.row[-1], take(window.inputs, -1))
        size = self.system.state_size
        return Cells(
            detached(count),
            mean[-size:],
            cov[-size:, -size:],
            transition_matrix(tally.moves, count),
            detached(tally.moves.sum(0)),
            described,
            detached(blur),
            fresh.T / jnp.maximum(detached(count), 1)[None],
            now.lost,
            outlasts_the_cells(detached(self.system), window.row[-1], self.n_cells, len(now.partition.centres)),
            Members(window.states[-1], now.labels) if keep_samples else None,
        )


def tamed(values: Values) -> Values:
    """With 0 for what has blown up."""
    return jnp.where(jnp.abs(values) < largest_value() / 2, values, 0)
