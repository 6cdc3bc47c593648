"""The derivative of a row's sums over cells.

A trajectory is in one cell or another, so the counts have no derivative, and the dynamics would get none. Instead
the cells stay where they are, and trajectories flow across their borders as a softmax over the distances says.
Each is followed back only a few steps, from a state that is held fixed: the cell that it was in then already
stands for its past, and along a chaotic path derivatives explode. No value changes.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from .._support.derivatives import detached, differentiated_as, gradient_weight, recomputed, with_derivative_of
from .._support.forms import Form
from .._support.loops import even_blocks
from .._support.numerics import matmul
from .._support.spaces import FLAT
from .._support.tracing import inlined
from .._support.trees import take
from .._support.types import PerSample, Scalar
from ..ensemble.replay import Move, Transitions, traced_transition
from ..method import Split
from .grouping import Assignment, Cells, Grouper, Locate, Located, terms_about_centres
from .partition import Labels, squared_distances
from .past import Features, History
from .sums import CellSums, count_terms, deviations_from, sum_by_cell, terms_of

_LEAST_FLOW, _AMPLE_FLOW = 0.01, 0.1  # trajectories


def with_soft_borders(
    all_sums: CellSums,
    grouper: Grouper,
    locate: Locate,
    windows: History,
    now: Assignment,
    before: Assignment,
    steps: int,
    steady: bool,
) -> CellSums:
    """The sums of some rows, differentiated `steps` steps back. See `_Flow.steady`."""
    # One step back, under white noise, nothing about the earlier cell can change.
    earlier_moves = steps > 1 or not grouper.system.process_noise.white or windows.errors is not None
    sizes = grouper.n_samples, grouper.summariser.depth, grouper.sensor.paired, steps
    flow = _Flow(grouper.system.form, grouper.split, *sizes, earlier_moves, steady)
    move = traced_transition(
        grouper.system, *take((windows.states, windows.noise, windows.row, windows.inputs), (0, 0))
    )
    return differentiated_as(flow.of_rows, all_sums, locate, move, (windows, now, before, detached(all_sums.moves)))


def with_scores_of_choices(
    all_sums: CellSums,
    grouper: Grouper,
    scores: Float[Array, "rows samples"],
    located: Located,
    now: Assignment,
    before: Assignment,
) -> CellSums:
    """The sums of some rows, in which each trajectory counts with the derivative of its discrete choices too."""
    of_rows = jax.vmap(partial(_weighted_tally, grouper.system.form, grouper.sensor.paired))
    zeros = differentiated_as(of_rows, jax.tree.map(jnp.zeros_like, all_sums), scores, detached((located, now, before)))
    return jax.tree.map(jnp.add, all_sums, zeros)


def _weighted_tally(form: Form, paired: int | None, weights: PerSample, row: tuple) -> CellSums:
    located, now, before = row
    cells = now.anchors.shape[1]
    terms = terms_about_centres(form, paired, located, now)
    moves = jnp.zeros((cells, cells)).at[now.labels, before.labels].add(weights, mode="drop")
    return CellSums(sum_by_cell(form, terms * weights[None], now.labels, cells), moves)


@dataclasses.dataclass(frozen=True)
class _Flow:
    """The sums over cells with soft borders, of which only the derivative counts."""

    form: Form
    split: Split
    n_samples: int
    depth: int
    paired: int | None  # as for `terms_of`
    steps: int
    earlier_moves: bool  # whether the cell that a trajectory came from has a derivative too
    # Whether to leave out the derivative of a move between two cells if no trajectory made that move. A surprising
    # reading can rest on such a move, and then makes a gradient hundreds of times its usual size, which spoils a fit.
    steady: bool

    def of_rows(self, locate: Locate, move: Move, rows: tuple) -> CellSums:
        return lax.map(recomputed(lambda row: self._of_row(locate, move, *row)), rows)

    def _of_row(
        self,
        locate: Locate,
        move: Move,
        window: History,
        now: Assignment,
        before: Assignment,
        moves: Float[Array, "cells cells"],
    ) -> CellSums:
        last = take(window, slice(-self.steps, None))
        replayed = Transitions(move, window.states[-self.steps - 1], last.noise, last.row, last.inputs).replayed()
        window = window._replace(states=jnp.concatenate([window.states[: -self.steps], replayed]))
        located, cells = locate(take(window, slice(-self.depth, None))), len(moves)
        within = terms_about_centres(self.form, self.paired, located, now)
        soft = self._across_borders(locate, window, detached(located), now, before)
        counted, flowing = detached((self.split.total(moves), self.split.total(soft.moves)))
        # Flow into a pair of cells that no trajectory has joined would be divided by next to nothing, and swamp the
        # gradient. So where few flow, the count changes only by the share that the soft one does.
        ample = 0 if self.steady else (flowing / _AMPLE_FLOW) ** 2
        sums = sum_by_cell(self.form, within, now.labels, cells) + soft.sums
        return CellSums(sums, soft.moves * ((counted + ample) / (flowing + ample + _LEAST_FLOW)))

    def _points_and_width(self, locate: Locate, window: History, assignment: Assignment) -> tuple[Features, Scalar]:
        """Standardised features that move only with the trajectories, and a cell's variance along one of them."""
        rows = take(window, slice(-self.depth, None))
        # The borders must not follow the parameters of the measurement, or its inputs.
        features = detached(locate)(rows._replace(inputs=detached(rows.inputs))).features
        points = assignment.partition.standardised(features)
        offsets = deviations_from(self.form, assignment.partition.centres, detached(points), assignment.labels, FLAT)
        return points, self.split.total(jnp.sum(offsets**2)) / (self.n_samples * len(points)) + 1e-12

    def _across_borders(
        self, locate: Locate, window: History, located: Located, now: Assignment, before: Assignment
    ) -> CellSums:
        (points, width), earlier_points, earlier_width = self._points_and_width(locate, window, now), None, None
        if self.earlier_moves:
            earlier_points, earlier_width = self._points_and_width(locate, take(window, slice(-1)), before)
        (size, cells), samples = now.anchors.shape, len(now.labels)

        def of_block(block: tuple) -> CellSums:
            (points, earlier_points, coordinates), (labels, earlier) = block
            soft = _membership(self.split, now, points, labels, width)
            deviations = located.space.difference(coordinates[:, None], now.anchors[..., None])
            sums = jnp.sum(terms_of(deviations, self.paired) * soft[None], -1).T
            moves = sum_by_cell(self.form, soft, earlier, cells).T
            if earlier_width is not None:
                leaving = sum_by_cell(
                    self.form, _membership(self.split, before, earlier_points, earlier, earlier_width), labels, cells
                )
                moves += jnp.where(window.row[-1] > 0, leaving - detached(leaving), 0)
            return CellSums(sums, moves)

        values, labels = (points, earlier_points, located.coordinates), (now.labels, before.labels)
        partners = size if self.paired is None else self.paired + 2
        number, length = even_blocks(samples, self.form.block_size // (cells * size * partners))
        if number == 1:
            return of_block((values, labels))

        def in_blocks(fill: int, values: Shaped[Array, "... samples"]) -> Shaped[Array, "blocks ... length"]:
            filled = jnp.pad(
                values, [(0, 0)] * (values.ndim - 1) + [(0, number * length - samples)], constant_values=fill
            )
            return jnp.moveaxis(filled.reshape(*values.shape[:-1], number, length), -2, 0)

        def add(total: CellSums, block: tuple) -> tuple[CellSums, None]:
            return jax.tree.map(jnp.add, total, recomputed(of_block)(block)), None

        blocks = jax.tree.map(partial(in_blocks, 0), values), jax.tree.map(partial(in_blocks, cells), labels)
        return lax.scan(
            add, CellSums(jnp.zeros((cells, count_terms(size, self.paired))), jnp.zeros((cells, cells))), blocks
        )[0]


@inlined
def _membership(
    split: Split, assignment: Assignment, points: Features, labels: Labels, width: Scalar
) -> Float[Array, "cells samples"]:
    """Each trajectory's share in each cell."""
    cells = assignment.anchors.shape[1]
    logits = -squared_distances(points, assignment.partition.centres) / (2 * width)
    occupied = split.total(jnp.zeros(cells).at[assignment.labels].set(1, mode="drop")) > 0
    soft = jax.nn.softmax(jnp.where(occupied[:, None] | ~occupied.any(), logits, -jnp.inf), 0)
    return jnp.where(labels[None] < cells, soft, 0)


@inlined
def debiased_rows(
    terms: Float[Array, "rows runs"],
    cells: Cells,
    before: Float[Array, "rows cells runs"],
    fits: Float[Array, "rows cells runs"],
) -> Float[Array, "rows runs"]:
    """Likelihood terms whose gradient has less of the bias that comes from taking the log of a sample mean.

    That log is too low by half the mean's relative variance, which a fit would cure by widening the noise.
    `before` holds the cells' weights at the row before.
    """
    reached, squares = (matmul(cells.transition.mT, values) for values in (fits, fits**2))
    shares = before / jnp.sum(before * reached, 1, keepdims=True)
    variance = shares * (shares * (squares - reached**2)) / jnp.maximum(cells.sources, 1)[..., None]
    variance = jnp.clip(variance.sum(1), 1e-9, 1)
    return with_derivative_of(terms, (terms + variance / 2) * gradient_weight(1 / variance))
