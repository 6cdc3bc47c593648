"""Algorithm 1 of the paper.

The paper first draws the whole ensemble, and then loops over the rows. `store` and `filter_stored` do just that.
`step` interleaves the two loops, and so needs only a window of the ensemble. Both call `record` for each row.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._support.derivatives import recomputed
from .._support.loops import map_in_blocks
from .._support.trees import row_numbers, swap_leading, take, updated
from .._support.types import Batch, Inputs, MaybeKey, Memory, Row, Tree, Truth
from ..estimate import Estimate
from ..kernels.gaps import by_patterns, have_same_gaps
from ..method import ReadingsAhead
from ..record import Faults, Record, with_faults
from .ensemble import Ensemble, Trajectories
from .frame import Frame, RowData
from .gradients import cut_pool
from .pool import Pool, PoolLayout
from .prediction import Predictor
from .selection import Selection
from .stored import Stored, draw_whole, whole_table
from .summary import Summary
from .weigher import Weigher


class Streamed(NamedTuple):
    """What a stream carries from row to row."""

    trajectories: Trajectories
    pool: Pool
    selection_memory: Memory


class KeyFilter(eqx.Module):
    """The KCQF's parts for one model. It lives only while one call is traced."""

    ensemble: Ensemble
    selection: Selection
    weigher: Weigher
    summary: Summary
    predictor: Predictor
    layout: PoolLayout
    same_gaps: bool | None

    def record(self, data: RowData, precomputed: Tree) -> Record:
        """The body of the algorithm's second loop, for every run at one row."""
        with jax.named_scope("choose_keys"):
            key_readings = self.selection.choose(data, precomputed)  # Eq. 30
        sums, constant = self.weigher.sums(data.table, key_readings, data.frame)  # Eqs. 27-29, with Eq. 31
        log_weights = partial(self.weigher.log_weights, data.table, key_readings)
        record = self.summary.record(sums, data.frame, data.read, log_weights)  # Eqs. 25-26
        positions = key_readings.positions()
        return record._replace(
            keys=positions if self.summary.per_component else positions[:, 0],
            innovation=self.predictor.given_keys(data, key_readings, sums, constant),
        )

    def store(self, steps: int, inputs: Inputs, key: MaybeKey, gaps_known: bool = False) -> Stored:
        stored = draw_whole(self.ensemble, self.weigher, steps, inputs, key)
        table = whole_table(self.ensemble.system, stored.frames, inputs)
        return stored._replace(precomputed=self.selection.precompute(stored.frames, table, inputs, key, gaps_known))

    def filter_stored(self, stored: Stored, ys: Batch, inputs: Inputs) -> Estimate:
        runs, steps, _ = ys.shape
        table = whole_table(self.ensemble.system, stored.frames, inputs)
        weights_in_a_row = stored.frames.states[0].size * max(runs, self.selection.n_keys)

        def of_row(item: tuple) -> Estimate:
            row, candidates, y, (own, u) = item
            return self.record(RowData(row, own.frames, table, candidates, y, u), own.precomputed).as_estimate()

        def of_all_rows(ys: Batch, patterns: int) -> Estimate:
            read = ~jnp.isnan(ys)
            candidates = self.selection.reach.slide(ys, read[:patterns])
            rows = (row_numbers(steps), candidates, swap_leading(ys), take((stored, inputs), slice(steps)))
            at_once = self.weigher.rows_at_once(weights_in_a_row, shared=patterns == 1)
            return swap_leading(
                map_in_blocks(jax.vmap(of_row), rows, at_once) if at_once > 1 else lax.map(of_row, rows)
            )

        if self.same_gaps is None:
            return by_patterns(partial(of_all_rows, ys), ys)
        return self._with_stated_gaps(of_all_rows, ys)

    def start(self, key: MaybeKey, u: Inputs, runs: int = 1) -> Streamed:
        return Streamed(self.ensemble.begin(key, u), self.layout.empty(runs, runs, u), self.selection.start(key, u))

    def _advanced(
        self, carry: Streamed, y: Float[Array, "runs channels"], row: Row, u: Inputs
    ) -> tuple[Streamed, Frame, Tree]:
        """The carry with this row in it, the ensemble there, and what the rule for keys has worked out."""
        read = ~jnp.isnan(y)
        trajectories, frame = self.ensemble.advance(carry.trajectories, row, u)
        pool = self.layout.push(carry.pool, jnp.where(read, y, 0), read[: len(carry.pool.window.row)], frame, row, u)
        memory, precomputed = self.selection.advance(carry.selection_memory, frame, row, u)
        return Streamed(trajectories, pool, memory), frame, precomputed

    def step(
        self, carry: Streamed, y: Float[Array, "runs channels"], row: Row, u: Inputs, same_gaps: Truth | None = None
    ) -> tuple[Streamed, Estimate]:
        """Runs that have the `same_gaps` share their keys' places, which makes weighing them faster."""
        carry, frame, precomputed = self._advanced(carry, y, row, u)
        pool, (frame, lagged) = carry.pool, self.ensemble.gradient.apply(carry.trajectories.tape, frame, row)
        system = self.ensemble.system
        if system.steps is None and len(y) > 1 and not system.form.accelerator:  # a live batch
            same_gaps = (pool.window.row == pool.window.row[:1]).all()

        def weigh(pool: Pool) -> Estimate:
            data = RowData(row, frame, cut_pool(pool, lagged, row).table, pool.candidates(), y, u)
            record = self.record(data, precomputed)
            return record._replace(faults=record.faults._replace(key_dropped=pool.dropped)).as_estimate()

        def by_gaps(pool: Pool) -> Estimate:
            if same_gaps is None:
                return weigh(pool)
            return lax.cond(same_gaps, lambda: weigh(pool.for_first_run()), lambda: weigh(pool))

        return carry, recomputed(by_gaps)(pool)

    def readings_ahead(self, carry: Streamed, row: Row, u: Inputs) -> ReadingsAhead:
        """For one run: the law of an unread row's readings, given the keys that its estimate has."""
        y = jnp.full((1, self.layout.channels), jnp.nan)
        carry, frame, precomputed = self._advanced(carry, y, row, u)
        data = RowData(row, frame, carry.pool.table, carry.pool.candidates(), y, u)
        key_readings = take(self.selection.choose(data, precomputed), (0, 0))
        return ReadingsAhead(*self.predictor.given_older(self.ensemble.n_samples, data, key_readings, False)[:3])

    def filter_runs(self, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        if self._is_quicker_stored(ys.shape[1]):
            return self.filter_stored(self.store(ys.shape[1], inputs, key, gaps_known=True), ys, inputs)
        stream = partial(self._stream, self.start(key, take(inputs, 0)), inputs)
        if self.same_gaps is not None:
            return self._with_stated_gaps(stream, ys)
        if self.ensemble.system.form.accelerator:  # at a choice in every row, the host would wait for it
            return by_patterns(partial(stream, ys), ys)
        # A CPU chooses at no cost, and then has only one loop to compile.
        return stream(ys, len(ys), have_same_gaps(ys) if len(ys) > 1 else None)

    def _is_quicker_stored(self, steps: int) -> bool:
        """Whether an accelerator should draw the whole ensemble, and then weigh all rows in the same few kernels."""
        # Ranking every stored reading at every row would take time with the square of the rows.
        rows_are_cheap = steps <= self.layout.most_rows or not self.selection.ranks_readings
        return rows_are_cheap and self.ensemble.fits_one_block(steps, self.weigher.block_size)

    def _stream(
        self, first: Streamed, inputs: Inputs, ys: Batch, patterns: int, same_gaps: Truth | None = None
    ) -> Estimate:
        """Every row in turn, for runs with that many patterns of gaps."""
        carry = first._replace(pool=self.layout.empty(len(ys), patterns, take(inputs, 0)))
        rows, system = (swap_leading(ys), row_numbers(ys.shape[1]), inputs), self.ensemble.system

        def step(carry: Streamed, row: tuple) -> tuple[Streamed, Estimate]:
            y, number, u = row
            return self.step(carry, y, number, u, same_gaps)

        if patterns > 1:  # the pool is large, and rows that overlap would copy it
            system = updated(system, form=dataclasses.replace(system.form, rows_at_once=1))
        return swap_leading(system.scan_rows(step, carry, rows))

    def _with_stated_gaps(self, compute: Callable[[Batch, int], Estimate], ys: Batch) -> Estimate:
        """`compute(ys, number of gap patterns)`, where the user has said whether the runs' gaps are the same."""
        if not self.same_gaps:
            return compute(ys, len(ys))
        gaps = jnp.isnan(ys).any(0, keepdims=True)
        estimate = compute(jnp.where(gaps, jnp.nan, ys), 1)
        dropped = lax.cummax((gaps & ~jnp.isnan(ys)).any(-1).astype(jnp.int32), 1) > 0
        return with_faults(estimate, Faults(key_dropped=dropped))


class EveryKeyFilter(KeyFilter):
    """`n_keys="all"` under noise with memory: the window is the whole run, so the keys are not worth reporting."""

    def record(self, data: RowData, precomputed: Tree) -> Record:
        return super().record(data, precomputed)._replace(keys=None)
