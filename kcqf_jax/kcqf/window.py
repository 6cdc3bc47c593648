"""The window: each channel's latest readings, which are the candidates for keys.

It counts readings and not rows, so a gap or a slow sensor pushes nothing out. A stream pushes one row at a time.
For a stored ensemble the same window slides over all the rows, and for smoothing back again too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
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

    def slide(self, ys: Batch, read: Bool[Array, "patterns steps channels"]) -> Readings:
        """The candidates of every row, steps first. Slots count through the rows, and the channels in each."""
        runs, steps, channels = ys.shape
        # Only the rows slide. Values and slots follow from them, which saves copies of a large batch.
        empty, no_values = Window.empty(1, 1, self.length, channels), jnp.zeros((1, channels))

        def push(window: Window, row: tuple) -> Window:
            read, number = row
            return window.push(no_values, read, number, jnp.zeros(channels, jnp.int32))

        def up_to_row(window: Window, row: tuple) -> tuple[Window, Int[Array, "length channels"]]:
            window = push(window, row)
            return window, window.row[0]

        def after_row(window: Window, row: tuple) -> tuple[Window, Int[Array, "length channels"]]:
            return push(window, row), window.row[0]

        def of_pattern(read: Bool[Array, "steps channels"]) -> Int[Array, "steps _ channels"]:
            rows = read[:, None], row_numbers(steps)
            held = lax.scan(up_to_row, empty, rows)[1]
            return jnp.concatenate([held, lax.scan(after_row, empty, rows, reverse=True)[1]], 1) if self.ahead else held

        row = jax.vmap(of_pattern)(read)
        some_row = jnp.maximum(row, 0)
        value = jnp.take_along_axis(ys, some_row.reshape(len(read), -1, channels), 1, mode="clip")
        slot = some_row * channels + jnp.arange(channels, dtype=jnp.int32).reshape(1, 1, 1, -1)
        windows = Window(jnp.where(row >= 0, value.reshape(runs, *row.shape[1:]), 0), row, slot)
        return jax.vmap(Window.candidates, 1)(windows)
