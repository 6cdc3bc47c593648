"""The rows' time stamps, in a form whose differences are right in float32.

A Unix time in float32 is rounded to two minutes. So each stamp is held as three floats that add up to it, largest
first. Their differences are taken part by part, and come out as if they had been taken in float64.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .trees import updated
from .types import Given, Row, Scalar, Truth

Stamp = Float[Array, "3"]


class When(NamedTuple):
    """What the functions of a `Model` with `timed=True` get in place of k."""

    row: Row  # k
    time: Scalar  # the row's stamp
    interval: Scalar  # the time since the row before


def difference(later: Given, earlier: Given) -> Float[Array, "..."]:
    """The large parts cancel exactly if they are close. The middle ones need Knuth's sum, which keeps its rounding."""
    (a, b), rest = (later[..., 1], -earlier[..., 1]), later[..., 2] - earlier[..., 2]
    middle = a + b
    of_b = middle - a
    rounding = (a - (middle - of_b)) + (b - of_b)
    return ((later[..., 0] - earlier[..., 0]) + middle) + (rounding + rest)


class Clock(eqx.Module):
    """The stamps of consecutive rows. In a batch whose runs have their own, every array has the runs first.

    A live stream knows only its latest rows, and whichever older ones its filter keeps. For any other row it answers
    with the nearest that it knows.

    Attributes:
        stamps: in the model's unit of time. Dates count from 1970.
        dated: whether they came as dates, whose `time` counts from the first row.
        bad: which stamps were missing or ran backwards, and were replaced by the latest good one.
        rounding: how far off they may have been when they came, as floats.
        longest: a power of two that no interval exceeds, if that is known and a solver may want it.
    """

    stamps: Float[Array | np.ndarray, "... rows 3"]
    dated: Bool[Array | np.ndarray, "..."]
    bad: Bool[Array | np.ndarray, "... rows"]
    rounding: Float[Array | np.ndarray, "..."]
    longest: float | None = eqx.field(static=True, default=None)
    intervals: Float[Array, " rows"] | None = None  # set by `ready`
    # Only a stream has these.
    start: Float[Array, "... 3"] | None = None  # the stamp of row 0
    first_row: Row | None = None  # the row of `stamps[0]`
    older_rows: Int[Array, "... kept"] | None = None
    older_stamps: Float[Array, "... kept 3"] | None = None

    @staticmethod
    def blank(rows: int) -> "Clock":
        """For tracing a model before its stamps are known."""
        return Clock(jnp.zeros((rows, 3)), jnp.asarray(False), jnp.zeros(rows, bool), jnp.zeros(()))

    def __len__(self) -> int:
        return self.stamps.shape[-2]

    @property
    def of_each_run(self) -> bool:
        return self.stamps.ndim == 3

    @property
    def is_live(self) -> bool:
        return self.start is not None

    def ready(self) -> "Clock":
        """With the intervals of all rows worked out at once, ahead of the loop over rows."""
        before = jnp.concatenate([self.stamps[:1], self.stamps[:-1]])
        return updated(self, intervals=jnp.maximum(difference(self.stamps, before), 0))

    def _at(self, values: Given, row: Int[Array, "..."]) -> Array:
        place = row if self.first_row is None else row - self.first_row
        return jnp.asarray(values).at[jnp.clip(place, 0, len(self) - 1)].get(mode="promise_in_bounds")

    def stamp(self, row: Row) -> Stamp:
        stamp = self._at(self.stamps, row)
        if self.older_rows is None or self.older_stamps is None or self.first_row is None:
            return stamp
        found = (self.older_rows == row) & (row < self.first_row)
        return jnp.where(found.any(), self.older_stamps[jnp.argmax(found)], stamp)

    def interval(self, row: Row) -> Scalar:
        """The time since the row before. It is 0 at the first row."""
        return self._at(self.intervals, row)

    def lag(self, later: Row, earlier: Row) -> Scalar:
        return difference(self.stamp(later), self.stamp(earlier))

    @property
    def _start(self) -> Stamp:
        return jnp.asarray(self.stamps[0]) if self.start is None else self.start

    def elapsed(self, row: Row) -> Scalar:
        """The time since the first row."""
        return difference(self.stamp(row), self._start)

    def time(self, row: Row) -> Scalar:
        return difference(self.stamp(row), jnp.where(self.dated, self._start, 0))

    def when(self, row: Row, k: Row) -> When:
        return When(k, self.time(row), self.interval(row))

    def is_bad(self, rows: Int[Array, " steps"]) -> Bool[Array, " steps"]:
        return self._at(self.bad, rows)

    def is_coarse(self) -> Truth:
        """Whether the stamps' rounding is over 2% of many intervals. A few may be that short by chance."""
        assert self.intervals is not None
        moves = self.intervals > 0
        spoilt = jnp.sum(moves & (self.intervals < 50 * self.rounding))
        return jnp.where(moves.any(), 4 * spoilt > moves.sum(), self.rounding > 1)

    def going_on(self, row: Row, rows: int) -> "Clock":
        """From that row on, that many more at the mean interval so far."""
        ahead = jnp.arange(rows + 1.0) * self.elapsed(row) / jnp.maximum(row, 1).astype(float)
        stamps = self.stamp(row)[None] + jnp.pad(ahead[:, None], ((0, 0), (2, 0)))
        return updated(Clock.blank(rows + 1), stamps=stamps, dated=self.dated, start=self._start, first_row=row).ready()

    def padded(self, extra: int) -> "Clock":
        """With the last stamp repeated, in NumPy."""
        widths = [(0, 0)] * self.of_each_run + [(0, extra)]
        stamps = np.pad(np.asarray(self.stamps), [*widths, (0, 0)], mode="edge")
        return updated(self, stamps=stamps, bad=np.pad(np.asarray(self.bad), widths))
