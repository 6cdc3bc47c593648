"""What a call gets back for its data."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._support.trees import take
from .._support.types import External, Given, Inputs, StatusBits, Tree
from ..model import Model
from .scheduling import Schedule
from .stamps import Labels, Stamps
from .timeline import Places


class Data(NamedTuple):
    model: Model  # which now knows the form of a reading, if it had to learn that from the data, and the stamps
    ys: Given  # an array, with the channels in the model's order
    inputs: Inputs
    labels: Labels  # of the readings, or without any of the inputs
    index: External  # of the result's steps: their times, or the readings' pandas index
    ahead: tuple[Stamps, ...]  # the labels of the steps after the readings, if they have any: for all runs, or for each
    schedule: Schedule  # where the readings and the wanted times lie among the rows
    is_batch: bool
    own_inputs: bool  # whether the inputs have an axis for the runs too

    @property
    def arrays(self) -> tuple[Model, Given, Inputs]:
        """What a compiled call takes."""
        return self.model, self.ys, self.inputs

    @property
    def steps(self) -> int:
        return self.ys.shape[self.is_batch]

    def _for_each_run(self, function: Callable[..., Tree], result: Tree, *places: Places) -> Tree:
        if not self.is_batch:
            return function(result, *places)
        return jax.vmap(function, (0, *(0 if own.ndim == 2 else None for own in places)))(result, *places)

    def _at(self, places: Places, result: Tree, axis: int = 0) -> Tree:
        return self._for_each_run(lambda own, rows: take(own, (slice(None),) * axis + (rows,)), result, places)

    def at_readings(self, result: Tree) -> Tree:
        """From a result for every row. The inputs may have added some."""
        return result if self.schedule.readings is None else self._at(self.schedule.readings, result)

    def at_wanted_times(self, result: Tree, first: int = 0, axis: int = 0) -> Tree:
        """From a result for every row from the `first` on. One run's rows lie along `axis`."""
        return result if self.schedule.wanted is None else self._at(self.schedule.wanted - first, result, axis)

    def status_at_wanted_times(self, status: StatusBits) -> StatusBits:
        """A wanted time between two readings gets their flags too, since it rests on them."""
        if self.schedule.wanted is None:
            return status
        return self._for_each_run(_with_neighbours, status, self.schedule.readings, self.schedule.wanted)


def _with_neighbours(status: StatusBits, readings: Places, wanted: Places) -> StatusBits:
    before, after = jnp.searchsorted(readings, wanted, "right") - 1, jnp.searchsorted(readings, wanted)
    own, around = status[wanted], (status[readings][jnp.clip(i, 0, len(readings) - 1)] for i in (before, after))
    return own | next(around) | next(around)
