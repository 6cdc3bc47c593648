"""The whole filter: build the cells of some rows, and take every run through them.

Rows come in chunks, so that memory does not grow with the steps, and runs in blocks that fit the cache.
A live stream is a chunk of one row.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from .._support.checks import require_memory
from .._support.derivatives import detached, recomputed
from .._support.draws import Draws, Stream
from .._support.trees import even_blocks, pad_rows, repeated, scan_in_blocks, swap_leading, take
from .._support.types import Batch, Inputs, MaybeKey, Memory, Series, Tree, WholeRuns
from ..engine.paths import Paths, begin_paths
from ..estimate import Estimate
from ..method import row_numbers
from .gradients import tally_rows
from .grouping import Assignment, Cells, Grouper
from .members import draw_through_cells
from .past import Trail, extend_trail, first_trail, windows_of
from .recursion import Belief, Recursion, first_belief

_MOST_ROWS_AT_ONCE = 64
_FEWEST_RUNS_AT_ONCE = 64


class Building(NamedTuple):
    """What the ensemble carries from chunk to chunk."""

    paths: Paths
    trail: Trail
    last: Assignment


class CellFilter(eqx.Module):
    """The method's parts for one model. It lives only while one call is traced."""

    grouper: Grouper
    recursion: Recursion
    gradient_steps: int
    keep_samples: bool
    block_size: int

    @property
    def _history(self) -> int:
        return max(self.grouper.summariser.depth, self.gradient_steps)

    def begin(self, key: MaybeKey, u: Inputs) -> Building:
        grouper, drawn = self.grouper, self.grouper.sensor.drawn
        paths = begin_paths(grouper.system, drawn, grouper.split.draws(key, Stream.ENSEMBLE, grouper.n_samples))
        trail = first_trail(grouper.system, paths, drawn is not None, self._history, u)
        shapes = eqx.filter_eval_shape(grouper.assign, trail, paths.alive)
        return Building(paths, trail, jax.tree.map(jnp.zeros_like, shapes))

    def build(self, building: Building, rows: Int[Array, " rows"], inputs: Inputs) -> tuple[Building, Cells]:
        grouper = self.grouper
        paths, trail = extend_trail(grouper.system, grouper.sensor.drawn, building.paths, building.trail, rows, inputs)
        windows = windows_of(trail, self._history + 1)
        real = paths.draws.numbers < grouper.n_samples
        now = detached(jax.vmap(grouper.assign, (0, None))(windows, real))
        before = jax.tree.map(lambda last, new: jnp.concatenate([last[None], new[:-1]]), building.last, now)
        tallies = tally_rows(grouper, windows, now, before, self.gradient_steps)
        cells = jax.vmap(partial(grouper.cells, keep_samples=self.keep_samples))(tallies, windows, now)
        return Building(paths, take(trail, slice(len(rows), None)), take(now, -1)), cells

    def first_belief(self, runs: int) -> Belief:
        return first_belief(self.grouper.system, self.grouper.sensor, self.grouper.n_cells, runs)

    def values_per_row(self) -> int:
        """About how many values building one row holds."""
        system, cells = self.grouper.system, self.grouper.n_cells
        coordinates = system.state_size + self.grouper.sensor.key_rows * system.channels
        return (
            self.grouper.n_samples // self.grouper.split.devices * (coordinates + 2) * (coordinates + 1) // 2 + cells**2
        )

    def _chunks(self, steps: int, building: bool) -> tuple[int, int]:
        at_once = self.block_size // (self.values_per_row() if building else self.grouper.n_cells**2)
        most = max(min(at_once, _MOST_ROWS_AT_ONCE), 1)
        return min((even_blocks(steps, size) for size in range(most, most // 2, -1)), key=math.prod)

    def store(self, steps: int, inputs: Inputs, key: MaybeKey) -> Cells:
        kept = self.keep_samples * self.grouper.n_samples * (self.grouper.system.state_size + 1)
        require_memory(
            steps * (self.grouper.n_cells**2 + kept),
            f"Storing n_cells={self.grouper.n_cells:,} cells for {steps:,} steps",
            "Use fewer cells or steps, or kx.run, which keeps only a few rows.",
        )
        build = recomputed(lambda building, chunk: self.build(building, *chunk))
        first = self.begin(key, take(inputs, 0))
        return scan_in_blocks(build, first, (row_numbers(steps), inputs), *self._chunks(steps, building=True))

    def filter_runs(self, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        first, rows = self.begin(key, take(inputs, 0)), (row_numbers(ys.shape[1]), inputs)
        return self._filter_chunks(lambda building, chunk: self.build(building, *chunk), first, rows, ys, building=True)

    def filter_stored(self, stored: Cells, ys: Batch) -> Estimate:
        rows = take(stored, slice(ys.shape[1]))
        return self._filter_chunks(lambda _, cells: (None, cells), None, rows, ys, building=False)

    def smooth(self, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        return self._smooth_stored(self.store(len(ys), inputs, key), ys)[0]

    def _smooth_stored(self, cells: Cells, ys: Series) -> tuple[Estimate, Float[Array, "steps cells"]]:
        results = self.recursion.smooth_rows(cells, self.first_belief(1), ys[..., None])
        return jax.tree.map(lambda leaf: leaf[..., 0], results)

    def sample_paths(self, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws) -> tuple[Estimate, WholeRuns]:
        cells = self.store(len(ys), inputs, key)
        smoothed, filtered_weights = self._smooth_stored(cells, ys)
        assert smoothed.posterior is not None
        return smoothed, draw_through_cells(cells, filtered_weights, smoothed.posterior.samples, draws)

    def _filter_chunks(
        self, cells_of: Callable[..., tuple[Memory, Cells]], first: Memory, rows: Tree, ys: Batch, building: bool
    ) -> Estimate:
        """`cells_of(carry, a chunk of rows)` gives the next carry, and those rows' cells."""
        runs, steps, channels = ys.shape
        chunks, length = self._chunks(steps, building)
        size = self.grouper.system.state_size + self.grouper.sensor.key_rows * channels
        at_once = max(self.block_size // (2 * length * self.grouper.n_cells * size), _FEWEST_RUNS_AT_ONCE)
        blocks, width = even_blocks(runs, at_once)
        by_block = pad_rows(ys, blocks * width).reshape(blocks, width, steps, channels).transpose(2, 0, 3, 1)

        @recomputed
        def of_chunk(carry: tuple[Memory, Belief], chunk: tuple) -> tuple[tuple[Memory, Belief], Estimate]:
            source, cells = cells_of(carry[0], chunk[0])
            of_block = recomputed(lambda block: self.recursion.filter_rows(cells, *block))
            beliefs, estimates = lax.map(of_block, (carry[1], swap_leading(chunk[1])))
            return (source, beliefs), swap_leading(estimates)

        carry = first, repeated(self.first_belief(width), blocks)
        estimates = scan_in_blocks(of_chunk, carry, (rows, by_block), chunks, length)

        def runs_first(leaf: Shaped[Array, "steps blocks ... width"]) -> Shaped[Array, "runs steps ..."]:
            return jnp.moveaxis(leaf, (1, -1), (0, 1)).reshape(blocks * width, steps, *leaf.shape[2:-1])[:runs]

        return jax.tree.map(runs_first, estimates)
