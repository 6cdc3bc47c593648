"""The derivative of a row's tally.

A trajectory is in one cell or another, so the counts have no derivative, and the dynamics would get none. Instead
the cells stay where they are, and trajectories flow across their borders as a softmax over the distances says.
Each is followed back only a few steps, from a state that is held fixed: the cell that it was in then already
stands for its past, and along a chaotic path derivatives explode. No value changes.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from .._support.derivatives import detached, recomputed, trust_in, with_derivative_of
from .._support.numerics import matmul, wrap
from .._support.trees import block_elements, even_blocks, take
from .._support.types import Scalar, States
from ..engine.system import System
from ..method import Split
from .grouping import Assignment, Cells, Grouper, tamed
from .partition import Labels, squared_distances
from .past import Features, Trail
from .tally import Tally, deviations_from, sum_by_cell, terms_of

_LEAST_FLOW, _AMPLE_FLOW = 0.01, 0.1  # trajectories


def _replayed(system: System, window: Trail, steps: int) -> Trail:
    """The window with the derivatives of its last `steps` transitions."""

    def transition(states: States, entry: Trail) -> tuple[States, States]:
        moved, _ = system.propagate(states, entry.noise, jnp.maximum(entry.row, 0), entry.inputs)
        states = jnp.where(entry.row >= 0, moved, states)
        return states, states

    states = lax.scan(transition, window.states[-steps - 1], take(window, slice(-steps, None)))[1]
    return window._replace(states=jnp.concatenate([window.states[:-steps], states]))


def _membership(
    split: Split, assignment: Assignment, points: Features, labels: Labels, width: Scalar
) -> Float[Array, "cells samples"]:
    cells = assignment.anchors.shape[1]
    logits = -squared_distances(points, assignment.partition.centres) / (2 * width)
    occupied = split.total(jnp.zeros(cells).at[assignment.labels].set(1, mode="drop")) > 0
    soft = jax.nn.softmax(jnp.where(occupied[:, None] | ~occupied.any(), logits, -jnp.inf), 0)
    return jnp.where(labels[None] < cells, soft, 0)


def _points_and_width(grouper: Grouper, window: Trail, assignment: Assignment) -> tuple[Features, Scalar]:
    """Standardised features that move only with the trajectories, and a cell's variance along one of them."""
    # The borders must not follow the parameters of the measurement, which a function may hold in its closure.
    held = grouper.features(detached(window)._replace(inputs=window.inputs))
    points = assignment.partition.standardised(tamed(grouper.features(window) - (held - detached(held))))
    offsets = deviations_from(assignment.partition.centres, detached(points), assignment.labels, None)
    return points, grouper.split.total(jnp.sum(offsets**2)) / (grouper.n_samples * len(points)) + 1e-12


def _flow(grouper: Grouper, window: Trail, now: Assignment, before: Assignment, steps: int) -> Tally:
    """A tally with soft borders, of which the derivative counts."""
    coordinates, period = detached(grouper.coordinates(window))
    points, width = _points_and_width(grouper, window, now)
    earlier_points, earlier_width = _points_and_width(grouper, take(window, slice(-1)), before)
    # One step back, under white noise, nothing about the earlier cell can change.
    earlier_moves = steps > 1 or not grouper.system.process_noise.white or window.errors is not None
    cells = grouper.n_cells

    @recomputed
    def of_block(block: tuple) -> Tally:
        points, earlier_points, coordinates, labels, earlier = block
        soft = _membership(grouper.split, now, points, labels, width)
        deviations = wrap(
            coordinates[:, None] - now.anchors[..., None], None if period is None else period[:, None, None]
        )
        sums = jnp.sum(terms_of(deviations) * soft[None], -1).T
        moves = sum_by_cell(soft, earlier, cells).T
        if earlier_moves:
            leaving = sum_by_cell(
                _membership(grouper.split, before, earlier_points, earlier, earlier_width), labels, cells
            )
            moves += jnp.where(window.row[-1] > 0, leaving - detached(leaving), 0)
        return Tally(sums, moves)

    samples = len(now.labels)
    number, size = even_blocks(samples, block_elements() // (cells * len(coordinates) ** 2))

    def in_blocks(values: Shaped[Array, "... samples"], fill: int) -> Shaped[Array, "blocks ... size"]:
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, number * size - samples)], constant_values=fill)
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], number, size), -2, 0)

    blocks = [in_blocks(values, 0) for values in (points, earlier_points, tamed(coordinates))]
    blocks += [in_blocks(labels, cells) for labels in (now.labels, before.labels)]
    total = Tally(jnp.zeros((cells, len(terms_of(coordinates[:, 0])))), jnp.zeros((cells, cells)))
    return lax.scan(lambda total, block: (jax.tree.map(jnp.add, total, of_block(block)), None), total, tuple(blocks))[0]


def tally_rows(grouper: Grouper, windows: Trail, now: Assignment, before: Assignment, steps: int) -> Tally:
    """`Grouper.tally` for each row, differentiated `steps` steps back."""

    @recomputed
    def with_soft_borders(row: tuple[Trail, Assignment, Assignment]) -> Tally:
        window, now, before = row
        window = _replayed(grouper.system, window, steps)
        hard, soft = grouper.tally(window, now, before), _flow(grouper, window, now, before, steps)
        counted, flowing = (detached(grouper.split.total(tally.moves)) for tally in (hard, soft))
        # Flow into a pair of cells that no trajectory has joined would be divided by next to nothing, and swamp the
        # gradient. So where few flow, the count changes only by the share that the soft one does.
        ample = (flowing / _AMPLE_FLOW) ** 2
        return Tally(hard.sums + soft.sums, soft.moves * ((counted + ample) / (flowing + ample + _LEAST_FLOW)))

    rows = windows, now, before
    return jax.tree.map(with_derivative_of, jax.vmap(grouper.tally)(*rows), lax.map(with_soft_borders, rows))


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
    return with_derivative_of(terms, (terms + variance / 2) * trust_in(1 / variance))
