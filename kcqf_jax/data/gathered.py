"""What a call gets back for its data."""

from typing import NamedTuple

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
    ahead: Stamps | None  # the labels of the steps after the readings
    schedule: Schedule  # where the readings and the wanted times lie among the rows

    @property
    def arrays(self) -> tuple[Model, Given, Inputs]:
        """What a compiled call takes."""
        return self.model, self.ys, self.inputs

    def at_wanted_times(self, rows: Tree, first: int = 0) -> Tree:
        """From a result for every row from the `first` on."""
        wanted: Places = self.schedule.wanted
        return rows if wanted is None else take(rows, wanted - first)

    def status_at_wanted_times(self, status: StatusBits) -> StatusBits:
        """A wanted time between two readings gets their flags too, since it rests on them."""
        readings, wanted = self.schedule.readings, self.schedule.wanted
        if wanted is None:
            return status
        before, after = jnp.searchsorted(readings, wanted, "right") - 1, jnp.searchsorted(readings, wanted)
        own, around = status[wanted], (status[readings][jnp.clip(i, 0, len(readings) - 1)] for i in (before, after))
        return own | next(around) | next(around)
