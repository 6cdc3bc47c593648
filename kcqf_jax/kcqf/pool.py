"""What a stream keeps of the ensemble's past: the predictions for the readings in its window.

They lie in a pool of slots that all runs share. A slot is free again once no run's window points to it, so
memory depends on how much the runs' gaps differ and not on the number of steps.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._support.trees import repeated
from .._support.types import Inputs, Row
from .readings import Predictions, Readings, Table
from .scene import Frame
from .window import Window


class Pool(NamedTuple):
    """Channel c owns the c-th of `channels` equal shares of the slots."""

    window: Window
    predictions: Predictions
    slot_row: Int[Array, " slots"]
    noise_variance: Float[Array, " slots"]

    @property
    def slot_channel(self) -> Int[Array, " slots"]:
        channels = self.window.row.shape[-1]
        return jnp.repeat(jnp.arange(channels), len(self.slot_row) // channels)

    @property
    def table(self) -> Table:
        values = self.predictions.values
        own = values[:, 0] if values.shape[1] == 1 else values[jnp.arange(len(values)), self.slot_channel]
        return Table(own, self.noise_variance, self.predictions)

    @property
    def dropped(self) -> Bool[Array, " patterns"]:
        """Whether a run has lost a reading because the pool was full."""
        return (self.window.candidates().used & ~self.candidates().used).any(-1)

    def candidates(self) -> Readings:
        readings = self.window.candidates()
        return readings.only(self.slot_row[readings.slot] == readings.row)


class PoolLayout(eqx.Module):
    """The sizes of a pool, and how a row goes into it."""

    length: int  # of the window
    most_rows: int
    channels: int
    samples: int
    whole_row: int | None  # the predictions in a row, if the density needs all of them, and that row's inputs

    def empty(self, runs: int, patterns: int, u: Inputs) -> Pool:
        slots = self.channels * min(patterns * self.length + 1, self.most_rows)
        predictions = Predictions(jnp.ones((slots, 1, self.samples)))
        if self.whole_row:
            predictions = Predictions(jnp.ones((slots, self.whole_row, self.samples)), repeated(u, slots))
        window = Window.empty(runs, patterns, self.length, self.channels)
        return Pool(window, predictions, jnp.full(slots, -1, jnp.int32), jnp.zeros(slots))

    def push(
        self,
        pool: Pool,
        y: Float[Array, "runs channels"],
        read: Bool[Array, "patterns channels"],
        frame: Frame,
        row: Row,
        u: Inputs,
    ) -> Pool:
        slots = len(pool.slot_row)
        held = jnp.zeros(slots, bool).at[pool.window.slot].max(pool.window.row >= 0)
        free_or_oldest = jnp.argmin(jnp.where(held, pool.slot_row, -2).reshape(self.channels, -1), -1)
        slot = (free_or_oldest + jnp.arange(self.channels) * (slots // self.channels)).astype(jnp.int32)

        def write(kept: Shaped[Array, "slots ..."], new: Shaped[Array, "..."]) -> Shaped[Array, "slots ..."]:
            kept = kept.astype(jnp.result_type(kept, new))  # start may have seen an int where step sees a float
            return kept.at[slot].set(new, unique_indices=True, indices_are_sorted=True, mode="promise_in_bounds")

        kept, new = pool.predictions, Predictions(frame.predicted[:, None])
        if self.whole_row:
            new = repeated(Predictions(frame.predicted, u), self.channels)
            if kept.inputs is None:  # an online filter that was started without an example of u
                kept = kept._replace(inputs=repeated(u, slots))
        return Pool(
            pool.window.push(y, read, row, slot),
            jax.tree.map(write, kept, new),
            write(pool.slot_row, row),
            write(pool.noise_variance, frame.noise_variance),
        )


def slots_needed(read: Bool[np.ndarray, "runs steps channels"], window: int) -> int:
    """The pool that one channel needs so that no run ever loses a reading."""
    steps, needed = read.shape[1], 1
    for channel in np.moveaxis(read, -1, 0):
        run, row = np.nonzero(channel)
        # A reading is held until `window` newer ones of its run have come.
        until = np.full(len(row), steps)
        until[:-window] = np.where(run[window:] == run[:-window], row[window:], steps)
        held_until = np.arange(steps)
        np.maximum.at(held_until, row, until)
        released = np.bincount(held_until, minlength=steps + 1)[:steps].cumsum()
        needed = max(needed, int((np.arange(1, steps + 1) - released).max()) + 1)
    return needed
