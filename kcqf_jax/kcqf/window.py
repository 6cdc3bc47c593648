"""Each channel's latest readings, and what the ensemble predicted for them.

The predictions lie in a pool of slots that all runs share. A slot is free again once no run's window
points to it, so memory depends on how much the runs' gaps differ and not on the number of steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import with_derivative_of
from .plan import Plan
from .readings import Readings, Table
from .truncation import repeated


class Window(NamedTuple):
    # (runs or 1, window, channels), newest first; row -1 marks a place that is still empty.
    value: Array
    row: Array
    slot: Array
    # The pool. Channel c owns the c-th of `channels` equal shares of the slots.
    table: Table
    slot_row: Array
    slot_variance: Array

    @property
    def slot_channel(self) -> Array:
        channels = self.row.shape[-1]
        return jnp.repeat(jnp.arange(channels), len(self.slot_row) // channels)

    @property
    def dropped(self) -> Array:
        """Whether a run has lost a reading because the pool was full."""
        return ((self.row >= 0) & (self.slot_row[self.slot] != self.row)).any((1, 2))

    def candidates(self) -> Readings:
        channel = jnp.broadcast_to(jnp.arange(self.row.shape[-1], dtype=jnp.int32), self.row.shape)
        used = (self.row >= 0) & (self.slot_row[self.slot] == self.row)
        return Readings(*(a.reshape(len(a), -1) for a in (self.value, self.row, channel, self.slot, used)))

    def slot_predictions(self) -> Array:
        """(slots, samples): each slot's prediction for its own channel."""
        predicted = self.table.predicted
        return predicted[:, 0] if predicted.shape[1] == 1 else predicted[jnp.arange(len(predicted)), self.slot_channel]

    def table_cut_with(self, replayed: Array, row: Array) -> Table:
        """The table, with its recent rows differentiated as the replay is."""
        predicted, lag = self.table.predicted, row - self.slot_row
        index = jnp.minimum(lag, len(replayed) - 1)
        recent = replayed[index, self.slot_channel][:, None] if predicted.shape[1] == 1 else replayed[index]
        source = jnp.where((lag < len(replayed))[:, None, None], recent, predicted)
        return self.table._replace(predicted=with_derivative_of(predicted, source))


def empty(plan: Plan, runs: int, patterns: int, samples: int, u: Any) -> Window:
    """A window for `runs` runs, whose gaps follow one pattern or each its own."""
    channels, depends = plan.system.channels, plan.system.noise_depends
    slots = channels * min(patterns * plan.window + 1, plan.history)
    return Window(
        value=jnp.zeros((runs, plan.window, channels)),
        row=jnp.full((patterns, plan.window, channels), -1, jnp.int32),
        slot=jnp.zeros((patterns, plan.window, channels), jnp.int32),
        table=Table(jnp.ones((slots, channels if depends else 1, samples)), repeated(u, slots) if depends else None),
        slot_row=jnp.full(slots, -1, jnp.int32),
        slot_variance=jnp.zeros(slots),
    )


def push(
    plan: Plan, window: Window, y: Array, read: Array, predicted: Array, variance: Array, row: Array, u: Any
) -> Window:
    """Add a row: `y` is (runs, channels), and `read` is (runs or 1, channels)."""
    slots, channels = len(window.slot_row), y.shape[-1]
    held = jnp.zeros(slots, bool).at[window.slot].max(window.row >= 0)
    free_or_oldest = jnp.argmin(jnp.where(held, window.slot_row, -2).reshape(channels, -1), -1)
    slot = (free_or_oldest + jnp.arange(channels) * (slots // channels)).astype(jnp.int32)

    def write(pool: Array, new: Any) -> Array:
        pool = pool.astype(jnp.result_type(pool, new))  # start may have seen an int where step sees a float
        return pool.at[slot].set(new, unique_indices=True, indices_are_sorted=True, mode="promise_in_bounds")

    def shift(ring: Array, new: Array) -> Array:
        newest = jnp.broadcast_to(new, (len(ring), channels))[:, None]
        return jnp.where(read[:, None], jnp.concatenate([newest, ring[:, :-1]], 1), ring)

    if plan.system.noise_depends:
        inputs = repeated(u, slots) if window.table.inputs is None else window.table.inputs
        table = jax.tree.map(write, window.table._replace(inputs=inputs), repeated(Table(predicted, u), channels))
    else:
        table = Table(write(window.table.predicted, predicted[:, None]), None)
    return Window(
        shift(window.value, y),
        shift(window.row, row),
        shift(window.slot, slot),
        table,
        write(window.slot_row, row),
        write(window.slot_variance, variance),
    )


def slots_needed(read: np.ndarray, window: int) -> int:
    """The pool that one channel needs so that no run, of (runs, steps, channels), ever loses a reading."""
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
