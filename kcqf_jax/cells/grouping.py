"""From the ensemble's rows to their cells. The rows are independent here, so many are grouped at once."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from .._support.derivatives import detached
from .._support.forms import Form
from .._support.numerics import columns, largest_value
from .._support.spaces import Space
from .._support.tracing import inlined
from .._support.trees import take
from .._support.types import SampleMask, States, Tree, Truth
from ..engine.system import System
from ..method import Split
from .lasting import outlasts_the_cells
from .partition import CANDIDATES_PER_CELL, Labels, Partition, choose_centres, nearest_cell
from .past import Features, History, Past, Summariser, past_of
from .sensors import Sensor
from .sums import (
    CellMeans,
    CellSums,
    Coordinates,
    PerCell,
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
    # The next two and `outlasted` are for the checks, and are None if the status is not wanted.
    blur: PerCell | None  # the share by which the cell's width inflates the measurement noise's variance
    fresh_variance: Float[Array, "n cells"] | None  # what this row's process noise added
    lost: Truth  # whether any trajectory has blown up
    outlasted: Truth | None  # whether a noise remembers more than the cells do
    members: Members | None


class Assignment(NamedTuple):
    """One row's cells, and which of them each trajectory is in."""

    partition: Partition
    labels: Labels
    anchors: CellMeans  # the centres' coordinates
    lost: Truth


class Located(NamedTuple):
    """Where one row's trajectories lie. Whatever has blown up is 0."""

    features: Features  # what the cells are drawn on
    coordinates: Coordinates  # what each cell keeps the moments of: the sensor's, and then the state
    space: Space  # of the coordinates
    sound: SampleMask


Locate = Callable[[History], Located]  # `Grouper.locate`, traced once for the cells and for their derivative


class Grouper(eqx.Module):
    """Each method takes a window of the history that ends at its row."""

    system: System
    sensor: Sensor
    summariser: Summariser
    n_samples: int
    n_cells: int
    split: Split

    def last_rows(self, window: History) -> History:
        return take(window, slice(-self.summariser.depth, None))

    def locate(self, rows: History) -> Located:
        """For the `last_rows` of a window."""
        past = past_of(self.system, self._on_a_line(rows))
        of_sensor, space = self.sensor.coordinates(past, rows.row[-1], take(rows.inputs, -1))
        space = space.padded(0, self.system.state_size)
        return _located(self.summariser.features(self.system, past), of_sensor, space, past, rows.alive[-1])

    def _on_a_line(self, rows: History) -> History:
        """With each circle cut where the ensemble is thinnest. No cell then lies across the cut."""
        if not (space := self.system.space_of_states).has_angles:
            return rows
        direction = space.direction(self._candidates(rows.states), axis=1)
        return rows._replace(states=space.nearest_to(direction, rows.states, axis=1))

    def _candidates(self, values: Shaped[Array, "... samples"]) -> Shaped[Array, "... candidates"]:
        """Those of the whole ensemble's first trajectories, on whichever devices they lie."""
        count = min(CANDIDATES_PER_CELL * self.n_cells, self.n_samples)
        if self.split.axis is None:
            return values[..., :count]
        return lax.all_gather(values[..., :count], self.split.axis, axis=values.ndim - 1, tiled=True)[..., :count]

    def assign(self, located: Located, real: SampleMask) -> Assignment:
        """Put each trajectory in a cell. Those that are not `real` are padding."""
        sound = real & located.sound
        sound_count = self.split.total(sound.sum())
        sound |= real & (sound_count == 0)  # so that a filter with nothing left still has numbers
        candidates = self._candidates(located.features), self._candidates(sound)
        partition, chosen = choose_centres(self.system.form, *candidates, self.n_cells)
        labels = nearest_cell(self.system.form, partition, located.features, sound)
        anchors = self._candidates(located.coordinates)
        return Assignment(partition, labels, columns(anchors, chosen), sound_count < self.n_samples)

    def unassigned(self, located: Located) -> Assignment:
        """Before the first row all trajectories are in the first cell. Only the shapes of `located` count."""
        (features, samples), cells = located.features.shape, self.n_cells
        partition = Partition(jnp.zeros((features, 1)), jnp.zeros((features, 1)), jnp.zeros((features, cells)))
        anchors = jnp.zeros((located.coordinates.shape[0], cells))
        return Assignment(partition, jnp.zeros(samples, jnp.int32), anchors, jnp.zeros((), bool))

    def _fresh_variance(self, window: History, now: Assignment) -> Float[Array, "cells n"]:
        """Summed over each cell: half the squared change of the state, had it got its neighbour's noise."""
        noise = window.noise[-1]
        swapped = jnp.roll(noise, 1, -1)
        other, sound = self.system.propagate(window.states[-2], swapped, window.row[-1], take(window.inputs, -1))
        halved = jnp.where(sound[None], self.system.space_of_states.difference(other, window.states[-1]), 0) ** 2 / 2
        return sum_by_cell(self.system.form, halved, now.labels, self.n_cells)

    def cells(self, cell_sums: CellSums, window: History, now: Assignment, keep_samples: bool) -> Cells:
        cell_sums, row, u = jax.tree.map(self.split.total, cell_sums), window.row[-1], take(window.inputs, -1)
        (count, mean, cov), size = cell_moments(cell_sums.sums, now.anchors, self.sensor.paired), self.system.state_size
        blur = fresh_variance = outlasted = None
        if self.system.wants_status:
            known = detached(self)
            blur = detached(known.sensor.blur(*detached((mean, cov, row, u))))
            fresh = self.split.total(known._fresh_variance(detached(window), now))
            fresh_variance = detached(fresh.T / jnp.maximum(count, 1)[None])
            outlasted = outlasts_the_cells(known.system, row, self.n_cells, len(now.partition.centres))
        return Cells(
            detached(count),
            mean[-size:],
            cov[-size:, -size:],
            transition_matrix(cell_sums.moves, count),
            detached(cell_sums.moves).sum(0),
            self.sensor.describe(mean, cov, row, u),
            blur,
            fresh_variance,
            now.lost,
            outlasted,
            Members(window.states[-1], now.labels) if keep_samples else None,
        )


@inlined
def _located(features: Features, of_sensor: Coordinates, space: Space, past: Past, alive: SampleMask) -> Located:
    coordinates = jnp.concatenate([of_sensor, past.states[0]])
    finite = [jnp.abs(values) < largest_value() / 2 for values in (features, coordinates, past.predicted[0])]
    sound = alive & finite[0].all(0) & finite[1].all(0) & finite[2].all(0)
    return Located(jnp.where(finite[0], features, 0), jnp.where(finite[1], coordinates, 0), space, sound)


def terms_about_centres(
    form: Form, paired: int | None, located: Located, now: Assignment
) -> Float[Array, "terms samples"]:
    """What each trajectory adds to its cell's sums."""
    return terms_of(deviations_from(form, now.anchors, located.coordinates, now.labels, located.space), paired)


def cell_sums_of(form: Form, paired: int | None, located: Located, now: Assignment, before: Assignment) -> CellSums:
    """The sums over each cell of one row, and the moves from the cells of the row before."""
    cells = now.anchors.shape[1]
    terms = terms_about_centres(form, paired, located, now)
    return CellSums(sum_by_cell(form, terms, now.labels, cells), count_moves(form, now.labels, before.labels, cells))
