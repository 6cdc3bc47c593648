"""A set as some cells of a grid, which can bend and fall into pieces.

Each cell is moved by interval arithmetic. A new grid is laid over where they land, and a cell of it is kept if some
moved cell touches it and the readings allow it. The grid is then laid again over what is left, which makes it finer.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._support.derivatives import detached
from .._support.numerics import epsilon, safe_divide
from .._support.trees import either
from .._support.types import ChannelMask, Inputs, ReadingVector, Row
from ..intervals import Interval
from ..sets import SetEstimate
from .problem import TURN, Problem, hull_where, narrowed, sliced

_GRIDS = 3  # for each row


class Boxes(NamedTuple):
    """The boxes lie along the last axis. One that is not `kept` still holds numbers."""

    boxes: Interval
    kept: Bool[Array, " boxes"]

    @property
    def hull(self) -> Interval:
        return hull_where(self.kept[None], self.boxes)


def cells_along_each(n_boxes: int, size: int) -> int:
    return int(n_boxes ** (1 / size) + 1e-9)


@dataclasses.dataclass(frozen=True)
class BoxRecursion:
    problem: Problem
    n_boxes: int

    @property
    def _shape(self) -> tuple[int, ...]:
        return (cells_along_each(self.n_boxes, self.problem.size),) * self.problem.size

    def _grid(self, hull: Interval) -> Interval:
        return sliced(hull, jnp.asarray(np.indices(self._shape).reshape(len(self._shape), -1), float), self._shape[0])

    def _touched(self, hull: Interval, moved: Boxes) -> Bool[Array, " boxes"]:
        """Each box adds 1 or -1 at its corners, so that running sums along every axis count the boxes on each cell."""
        (hull, moved), count, size = (
            detached((hull.map(lambda end: end[:, None]), moved)),
            self._shape[0],
            len(self._shape),
        )

        def place(end: Array, side: int) -> Array:
            exact = safe_divide(end - hull.lower, hull.upper - hull.lower) * count + side * 16 * epsilon() * count
            return jnp.where(hull.is_finite, jnp.clip(jnp.floor(exact), 0, count - 1), 0).astype(jnp.int32)

        first, after = place(moved.boxes.lower, -1), place(moved.boxes.upper, 1) + 1
        counts = (moved.kept & ~moved.boxes.within(hull).is_empty.any(0)).astype(jnp.int32)
        corners = np.array(list(itertools.product([False, True], repeat=size)))
        strides, signs = (count + 1) ** np.arange(size)[::-1], (-1) ** corners.sum(1)
        places = jnp.sum(jnp.where(corners[..., None], after[None], first[None]) * strides[None, :, None], 1)
        marks = jnp.zeros((count + 1) ** size, jnp.int32).at[places].add(jnp.int32(signs)[:, None] * counts[None])
        marks = marks.reshape((count + 1,) * size)[(slice(count),) * size]
        for axis in range(size):
            marks = jnp.cumsum(marks, axis)
        return marks.ravel() > 0

    def start(self) -> Boxes:
        cells = self._grid(self.problem.first())
        return Boxes(cells, jnp.ones(cells.lower.shape[1], bool))

    def _on_one_turn(self, moved: Boxes) -> Boxes:
        """Each box is moved by whole turns to lie near the mean direction. One that goes all round is cut to a turn."""
        middles, is_angle = detached(moved.boxes.middle), self.problem.is_angle[:, None]
        direction = jnp.arctan2(
            *(jnp.sum(part(middles) * moved.kept[None], 1, keepdims=True) for part in (jnp.sin, jnp.cos))
        )
        shift = TURN * jnp.round((middles - direction) / TURN)
        circle = Interval(direction - TURN / 2, direction + TURN / 2).widened()
        turned = Interval(moved.boxes.lower - shift, moved.boxes.upper - shift).where(
            moved.boxes.radius < TURN / 2, circle
        )
        return moved._replace(boxes=turned.where(is_angle, moved.boxes))

    def step(self, last: Boxes, y: ReadingVector, row: Row, u: Inputs) -> tuple[Boxes, SetEstimate]:
        problem, read = self.problem, ~jnp.isnan(y)
        moved = Boxes(
            jax.vmap(lambda box: problem.transition(problem.drifted(box), row, u).box, 1, 1)(last.boxes), last.kept
        )
        moved = self._on_one_turn(moved) if problem.is_angle.any() else moved

        def refined(carry: tuple[Boxes, ChannelMask], _: None) -> tuple[tuple[Boxes, ChannelMask], ChannelMask]:
            (found, counted), hull = carry, carry[0].hull
            cells, touched = self._grid(hull), self._touched(hull, moved)
            misfits = jax.vmap(lambda cell: problem.misfit(cell, y, row, u), 1, -1)(cells)
            fits = misfits.box.holds(0) & touched[None]
            counted &= fits.any(1)
            inside = jax.vmap(narrowed, (-1, -1, None), -1)(cells, misfits, counted)
            kept = touched & (fits | ~counted[:, None]).all(0) & ~inside.is_empty.any(0)
            found = either(kept.any(), Boxes(inside.where(kept[None], cells), kept), found)
            return (found, counted & kept.any()), counted & kept.any()

        (found, counted), on_each_grid = lax.scan(refined, (moved, read), length=_GRIDS)
        # A reading that is dropped on a fine grid has already cut the coarse ones. So none of the row's can stay.
        found = either((counted == on_each_grid[0]).all(), found, moved)
        return found, problem.estimate(found.hull, (counted != read).any())
