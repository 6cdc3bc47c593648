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
from .._support.derivatives import detached, recomputed, traced_once
from .._support.draws import Draws, Stream
from .._support.loops import even_blocks, from_blocks, in_blocks, map_in_blocks, scan_in_blocks
from .._support.numerics import safe_divide, safe_log
from .._support.trees import pad_rows, repeated, row_numbers, swap_leading, take
from .._support.types import Batch, Inputs, MaybeKey, Memory, Row, Series, Tree, WholeRuns
from ..ensemble.paths import Paths, begin_paths
from ..estimate import Estimate
from ..kernels.gaps import by_patterns
from ..method import ReadingsAhead
from ..observation.description import end_to_end
from .gradients import with_scores_of_choices, with_soft_borders
from .grouping import Assignment, Cells, Grouper, Located, cell_sums_of
from .members import draw_through_cells
from .past import History, extend_history, first_history, past_of, windows_of
from .recursion import Belief, Recursion, first_belief
from .sensors import Older
from .sums import count_terms

_MOST_ROWS_AT_ONCE = 64
_FEWEST_RUNS_AT_ONCE = 64
_LONGER_ON_AN_ACCELERATOR = 4


class Building(NamedTuple):
    """What the ensemble carries from chunk to chunk."""

    paths: Paths
    history: History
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

    def _begin(self, key: MaybeKey, u: Inputs) -> Building:
        grouper, drawn = self.grouper, self.grouper.sensor.drawn
        paths = begin_paths(grouper.system, drawn, grouper.split.draws(key, Stream.ENSEMBLE, grouper.n_samples))
        history = first_history(grouper.system, paths, drawn is not None, self._history, u)
        return Building(paths, history, grouper.unassigned(jax.eval_shape(grouper.locate, grouper.last_rows(history))))

    def start(self, key: MaybeKey, u: Inputs, runs: int = 1) -> tuple[Building, Belief]:
        return self._begin(key, u), self.first_belief(runs)

    def step(
        self, carry: tuple[Building, Belief], y: Float[Array, "runs channels"], row: Row, u: Inputs
    ) -> tuple[tuple[Building, Belief], Estimate]:
        building, cells = self.build(carry[0], row[None], repeated(u, 1))
        belief, estimate = self.recursion.filter_rows(cells, carry[1], y.T[None])
        return (building, belief), jax.tree.map(lambda leaf: jnp.moveaxis(leaf[0], -1, 0), estimate)

    def readings_ahead(self, building: Building, last: Building, belief: Belief, row: Row, u: Inputs) -> ReadingsAhead:
        """For one run. Each trajectory keeps the share that it had in its cell's weight when the data ended."""
        system, sensor, labels = self.grouper.system, self.grouper.sensor, last.last.labels
        history = extend_history(system, sensor.drawn, *building[:2], row[None], repeated(u, 1))[1]
        now, before = past_of(system, take(history, slice(-1, None))), past_of(system, last.history)
        shares = safe_divide(belief.weights[:, 0], jnp.bincount(labels, length=len(belief.weights)))
        log_weights = safe_log(jnp.where(history.alive[-1], shares.at[labels].get(mode="fill", fill_value=0), 0))
        older = Older(belief.older[::-1, :, 0], before, last.history.row[-1])
        return ReadingsAhead(*end_to_end(sensor.ahead(now, older, row, u)), log_weights)

    @jax.named_scope("build_cells")
    def build(self, building: Building, rows: Int[Array, " rows"], inputs: Inputs) -> tuple[Building, Cells]:
        grouper = self.grouper
        paths, history, scores = extend_history(grouper.system, grouper.sensor.drawn, *building[:2], rows, inputs)
        windows = windows_of(history, self._history + 1)
        real = paths.draws.numbers < grouper.n_samples
        locate = traced_once(grouper.locate, grouper.last_rows(take(windows, 0)))

        def assign(window: History) -> tuple[Located, Assignment]:
            located = detached(locate)(grouper.last_rows(window))
            return located, grouper.assign(located, real)

        located, now = jax.vmap(assign)(detached(windows))
        before = jax.tree.map(lambda last, new: jnp.concatenate([last[None], new[:-1]]), building.last, now)
        all_sums = jax.vmap(partial(cell_sums_of, grouper.system.form, grouper.sensor.paired))(located, now, before)
        all_sums = with_soft_borders(
            all_sums, grouper, locate, windows, now, before, self.gradient_steps, self.recursion.debias
        )
        if scores is not None:
            all_sums = with_scores_of_choices(all_sums, grouper, scores, located, now, before)
        cells = jax.vmap(partial(grouper.cells, keep_samples=self.keep_samples))(all_sums, windows, now)
        return Building(paths, take(history, slice(len(rows), None)), take(now, -1)), cells

    def first_belief(self, runs: int) -> Belief:
        return first_belief(self.grouper.system, self.grouper.sensor, self.grouper.n_cells, runs)

    def values_per_row(self) -> int:
        """About how many values building one row holds."""
        system, cells = self.grouper.system, self.grouper.n_cells
        coordinates = system.state_size + self.grouper.sensor.size
        terms = count_terms(coordinates, self.grouper.sensor.paired)
        return self.grouper.n_samples // self.grouper.split.devices * terms + cells**2

    def _chunks(self, steps: int, building: bool) -> tuple[int, int]:
        at_once = self.block_size // (self.values_per_row() if building else self.grouper.n_cells**2)
        if self.grouper.system.form.accelerator:  # choosing centres takes as many kernels for one row as for many
            at_once *= _LONGER_ON_AN_ACCELERATOR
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
        first = self._begin(key, take(inputs, 0))
        rows, chunks = (row_numbers(steps), inputs), self._chunks(steps, building=True)
        return scan_in_blocks(build, first, rows, *chunks, self.grouper.system.data_rows)

    def filter_runs(self, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        first, rows = self._begin(key, take(inputs, 0)), (row_numbers(ys.shape[1]), inputs)
        return self._filter_chunks(lambda building, chunk: self.build(building, *chunk), first, rows, ys, building=True)

    def filter_stored(self, stored: Cells, ys: Batch, inputs: Inputs) -> Estimate:
        rows = take(stored, slice(ys.shape[1]))
        return self._filter_chunks(lambda _, cells: (None, cells), None, rows, ys, building=False)

    def smooth(self, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        return self._smooth_stored(self.store(len(ys), inputs, key), ys)[0]

    def smooth_runs(self, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        cells, grouper = self.store(ys.shape[1], inputs, key), self.grouper
        per_run = ys.shape[1] * grouper.n_cells * (grouper.system.state_size + grouper.system.channels)
        return map_in_blocks(jax.vmap(lambda ys: self._smooth_stored(cells, ys)[0]), ys, self.block_size // per_run)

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
        in_chunks = partial(self._in_chunks, cells_of, first, rows, ys, *self._chunks(ys.shape[1], building))
        if self.grouper.system.form.accelerator and self.recursion.minds_gaps:
            return by_patterns(in_chunks, ys)  # at a choice in every chunk, the host would wait for the device
        return in_chunks(None)

    def _blocks(self, runs: int, length: int) -> tuple[int, int, int]:
        """For a chunk of `length` rows: how many blocks of runs, how many runs in each, and how many rows at a time."""
        grouper = self.grouper
        size = grouper.system.state_size + grouper.sensor.key_rows * grouper.system.channels
        room = self.block_size // (grouper.n_cells * size)  # for pairs of a row and a run
        if grouper.system.form.accelerator:  # each block launches its own kernels for every row, so blocks are wide
            blocks, width = even_blocks(runs, room)
            divisors = [rows for rows in range(1, length + 1) if length % rows == 0]
            return blocks, width, max(rows for rows in divisors if rows == 1 or rows * width <= room)
        at_once = max(room // (2 * length), _FEWEST_RUNS_AT_ONCE)
        # A loop over blocks takes long to compile, which is not worth it for two.
        return (1, runs, length) if runs <= 2 * at_once else (*even_blocks(runs, at_once), length)

    def _in_chunks(
        self,
        cells_of: Callable[..., tuple[Memory, Cells]],
        first: Memory,
        rows: Tree,
        ys: Batch,
        chunks: int,
        length: int,
        patterns: int | None,
    ) -> Estimate:
        runs, steps, channels = ys.shape
        blocks, width, rows_at_once = self._blocks(runs, length)
        by_block = pad_rows(ys, blocks * width).reshape(blocks, width, steps, channels).transpose(2, 0, 3, 1)

        def of_rows(belief: Belief, part: tuple[Cells, Array]) -> tuple[Belief, Estimate]:
            return self.recursion.filter_rows(part[0], belief, part[1], patterns and min(patterns, width))

        def of_block(cells: Cells, block: tuple[Belief, Array]) -> tuple[Belief, Estimate]:
            if rows_at_once == length:
                return of_rows(block[0], (cells, block[1]))
            parts = in_blocks((cells, block[1]), length // rows_at_once, rows_at_once)
            belief, estimates = lax.scan(recomputed(of_rows), block[0], parts)
            return belief, from_blocks(estimates, length)

        def of_chunk(carry: tuple[Memory, Belief], chunk: tuple) -> tuple[tuple[Memory, Belief], Estimate]:
            source, cells = cells_of(carry[0], chunk[0])
            each_block = carry[1], swap_leading(chunk[1])
            if blocks == 1:
                beliefs, estimates = repeated(of_block(cells, take(each_block, 0)), 1)
            else:
                beliefs, estimates = lax.map(recomputed(partial(of_block, cells)), each_block)
            return (source, beliefs), swap_leading(estimates)

        carry, data_rows = (first, repeated(self.first_belief(width), blocks)), self.grouper.system.data_rows
        estimates = scan_in_blocks(
            recomputed(of_chunk) if chunks > 1 else of_chunk, carry, (rows, by_block), chunks, length, data_rows
        )

        def runs_first(leaf: Shaped[Array, "steps blocks ... width"]) -> Shaped[Array, "runs steps ..."]:
            return jnp.moveaxis(leaf, (1, -1), (0, 1)).reshape(blocks * width, steps, *leaf.shape[2:-1])[:runs]

        return jax.tree.map(runs_first, estimates)
