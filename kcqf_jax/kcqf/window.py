"""The window: each channel's latest readings, which are the candidates for keys.

It counts readings and not rows, so a gap or a slow sensor pushes nothing out. A stream pushes one row at a time.
For a stored ensemble the windows of all rows are found at once, and for smoothing they reach ahead too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._support.trees import row_numbers
from .._support.types import Batch, Row
from .readings import Readings

Ring = Shaped[Array, "_ length channels"]


class Window(NamedTuple):
    """Newest first. Runs whose gaps follow one pattern share `row` and `slot`."""

    value: Float[Array, "runs length channels"]
    row: Int[Array, "patterns length channels"]  # -1 marks a place that is still empty
    slot: Int[Array, "patterns length channels"]

    @staticmethod
    def empty(runs: int, patterns: int, length: int, channels: int) -> "Window":
        places = jnp.zeros((patterns, length, channels), jnp.int32)
        return Window(jnp.zeros((runs, length, channels)), places - 1, places)

    def push(
        self,
        y: Float[Array, "runs channels"],
        read: Bool[Array, "patterns channels"],
        row: Row,
        slot: Int[Array, " channels"],
    ) -> "Window":
        def shift(ring: Ring, new: Shaped[Array, "..."]) -> Ring:
            newest = jnp.broadcast_to(new, (len(ring), ring.shape[-1]))[:, None]
            return jnp.where(read[:, None], jnp.concatenate([newest, ring[:, :-1]], 1), ring)

        return Window(shift(self.value, y), shift(self.row, row), shift(self.slot, slot))

    def candidates(self) -> Readings:
        channel = jnp.broadcast_to(jnp.arange(self.row.shape[-1], dtype=jnp.int32), self.row.shape)
        fields = (self.value, self.row, channel, self.slot, self.row >= 0)
        return Readings(*(field.reshape(len(field), -1) for field in fields))


class Reach(NamedTuple):
    """How many of each channel's readings are candidates: `length` up to a row, and if `ahead` as many after it."""

    length: int
    ahead: bool = False

    def count(self, channels: int) -> int:
        return self.length * channels * (2 if self.ahead else 1)

    def _rows_in_reach(self, read: Bool[Array, " steps"]) -> Int[Array, "steps candidates"]:
        """For one channel: the nearest rows with a reading, up to each row and then after it. -1 is for none."""
        steps, so_far = len(read), jnp.cumsum(read, dtype=jnp.int32)
        # The row of each reading in turn, between margins where there is none.
        places = jnp.where(read, so_far + self.length - 1, steps + 2 * self.length)
        in_turn = jnp.full(steps + 2 * self.length, -1, jnp.int32).at[places].set(row_numbers(steps), mode="drop")
        offsets = np.r_[self.length - 1 : -1 : -1, self.length : self.length * (1 + self.ahead)].astype(np.int32)
        return in_turn.at[so_far[:, None] + offsets[None]].get(mode="promise_in_bounds")

    def slide(self, ys: Batch, read: Bool[Array, "patterns steps channels"]) -> Readings:
        """The candidates of every row, steps first. Slots count through the rows, and the channels in each."""
        runs, steps, channels = ys.shape
        # Only the rows slide. Values and slots follow from them, which saves copies of a large batch.
        row = jax.vmap(jax.vmap(self._rows_in_reach, 1, 2))(read)
        some_row = jnp.maximum(row, 0)
        value = jnp.take_along_axis(ys, some_row.reshape(len(read), -1, channels), 1, mode="clip")
        slot = some_row * channels + jnp.arange(channels, dtype=jnp.int32).reshape(1, 1, 1, -1)
        windows = Window(jnp.where(row >= 0, value.reshape(runs, *row.shape[1:]), 0), row, slot)
        return jax.vmap(Window.candidates, 1)(windows)
