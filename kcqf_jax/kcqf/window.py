"""The window: each channel's latest readings, which are the candidates for keys.

It counts readings and not rows, so a gap or a slow sensor pushes nothing out. A stream pushes one row at a time.
For a stored ensemble the same window slides over all the rows, and for smoothing back again too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._support.trees import swap_leading
from .._support.types import Batch, Row
from ..method import row_numbers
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
        empty = Window.empty(runs, len(read), self.length, channels)
        rows = (*swap_leading((ys, read)), row_numbers(steps), row_numbers(steps * channels).reshape(steps, channels))

        def up_to_row(window: Window, row: tuple) -> tuple[Window, Window]:
            window = window.push(*row)
            return window, window

        def after_row(window: Window, row: tuple) -> tuple[Window, Window]:
            return window.push(*row), window

        candidates = jax.vmap(Window.candidates)(lax.scan(up_to_row, empty, rows)[1])
        if self.ahead:
            return candidates.joined(jax.vmap(Window.candidates)(lax.scan(after_row, empty, rows, reverse=True)[1]))
        return candidates
