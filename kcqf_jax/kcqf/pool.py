"""What a stream keeps of the ensemble's past: the predictions for the readings in its window.

They lie in a pool of slots that all runs share. A slot is free again once no run's window points to it, so
memory depends on how much the runs' gaps differ and not on the number of steps.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._support.tracing import inlined
from .._support.trees import repeated
from .._support.types import Inputs, Row
from .frame import Frame
from .readings import Predictions, Readings, Table
from .window import Window

_MOST_COMPARISONS = 1024
_MOST_SEPARATE_WRITES = 3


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
    def dropped(self) -> Bool[Array, " patterns"] | None:
        """Whether a run has lost a reading because the pool was full. With one pattern of gaps it never is."""
        if len(self.window.row) == 1:
            return None
        return (self.window.candidates().used & ~self.candidates().used).any(-1)

    @inlined
    def for_first_run(self) -> "Pool":
        """If all runs have the first one's gaps: only the slots that they use, and one pattern of places."""
        length, channels = self.window.row.shape[1:]
        used, slots = (
            self.window.slot[0].T.ravel(),
            np.arange(length * channels, dtype=np.int32).reshape(channels, -1).T,
        )
        window = Window(self.window.value, self.window.row[:1], jnp.asarray(slots)[None])
        return Pool(window, *jax.tree.map(lambda leaf: leaf.at[used].get(mode="promise_in_bounds"), self[1:]))

    def with_window_of(self, length: int) -> "Pool":
        """One run's pool with only its newest readings, and a free slot for each channel after them."""
        window = Window(*(ring[:, :length] for ring in self.window))
        kept = jnp.pad(window.slot[0].T, [(0, 0), (0, 1)], mode="edge")
        slots = jnp.arange(kept.size, dtype=jnp.int32).reshape(kept.shape).T[None, :length]
        return Pool(window._replace(slot=slots), *jax.tree.map(lambda leaf: leaf[kept.ravel()], self[1:]))

    @inlined
    def candidates(self) -> Readings:
        readings = self.window.candidates()
        return readings if readings.shared else readings.only(self.slot_row[readings.slot] == readings.row)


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

    @inlined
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
        in_window = jnp.where(pool.window.row >= 0, pool.window.slot, slots).ravel()
        if len(in_window) * slots <= _MOST_COMPARISONS:  # one kernel, where a scatter is several
            held = (in_window[None] == jnp.arange(slots)[:, None]).any(1)
        else:
            held = (
                jnp.zeros(slots + 1, bool)
                .at[in_window]
                .set(True, mode="promise_in_bounds", wrap_negative_indices=False)[:-1]
            )
        free_or_oldest = jnp.argmin(jnp.where(held, pool.slot_row, -2).reshape(self.channels, -1), -1)
        slot = (free_or_oldest + jnp.arange(self.channels) * (slots // self.channels)).astype(jnp.int32)

        def write(kept: Shaped[Array, "slots ..."], new: Shaped[Array, "..."]) -> Shaped[Array, "slots ..."]:
            kept = kept.astype(jnp.result_type(kept, new))  # start may have seen an int where step sees a float
            if self.channels <= _MOST_SEPARATE_WRITES:  # these are made in place, where a scatter may copy the pool
                new = jnp.broadcast_to(new, (self.channels, *kept.shape[1:])).astype(kept.dtype)
                for i in range(self.channels):
                    kept = lax.dynamic_update_slice_in_dim(
                        kept, new[i : i + 1], slot[i], 0, allow_negative_indices=False
                    )
                return kept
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
