"""Algorithm 1 of the paper.

The paper first draws the whole ensemble, and then loops over the rows. `store` and `weigh_stored` do just that.
`step` interleaves the two loops, and so needs only a window of the ensemble. Both call `estimate` for each row.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._support.trees import by_patterns, swap_leading, take
from .._support.types import Batch, Inputs, MaybeKey, Memory, Row, Tree
from ..estimate import Estimate
from ..method import row_numbers
from ..status import Status, flag
from .blocks import Weigher, map_rows, scan_in_segments
from .ensemble import Ensemble, Trajectories
from .pool import Pool, PoolLayout
from .prediction import Predictor
from .scene import Scene
from .selection import Selection
from .stored import Stored, draw_whole, whole_table
from .summary import Summary


class Streamed(NamedTuple):
    """What a stream carries from row to row."""

    trajectories: Trajectories
    pool: Pool
    study: Memory  # the selection rule's


class KeyFilter(eqx.Module):
    """The KCQF's parts for one model. It lives only while one call is traced."""

    ensemble: Ensemble
    selection: Selection
    weigher: Weigher
    summary: Summary
    predictor: Predictor
    layout: PoolLayout
    same_gaps: bool | None

    def estimate(self, scene: Scene, notes: Tree) -> Estimate:
        """The body of the algorithm's second loop, for every run at one row."""
        key_readings = self.selection.choose(scene, notes)  # Eq. 30
        sums, constant = self.weigher.sums(scene.table, key_readings, scene.frame)  # Eqs. 27-29, with Eq. 31
        log_weights = partial(self.weigher.log_weights, scene.table, key_readings)
        estimate = self.summary.estimate(sums, scene.frame, scene.read, log_weights, scene.prior)  # Eqs. 25-26
        positions = key_readings.positions()
        return dataclasses.replace(
            estimate,
            keys=positions if self.summary.per_component else positions[:, 0],
            innovation=self.predictor.given_keys(scene, key_readings, sums.log_total + constant, sums.ess),
        )

    def store(self, steps: int, inputs: Inputs, key: MaybeKey) -> Stored:
        stored = draw_whole(self.ensemble, self.weigher, steps, inputs, key)
        table = whole_table(self.ensemble.system, stored.frames, inputs)
        return stored._replace(notes=self.selection.study_stored(stored.frames, table, inputs, key))

    def weigh_stored(self, stored: Stored, ys: Batch, inputs: Inputs) -> Estimate:
        runs, steps, _ = ys.shape
        table = whole_table(self.ensemble.system, stored.frames, inputs)
        at_once = self.weigher.at_once(stored.frames.states[0].size * max(runs, self.selection.n_keys))

        def of_row(item: tuple) -> Estimate:
            row, candidates, y, (own, u) = item
            return self.estimate(Scene(row, own.frames, table, candidates, y, u, own.prior), own.notes)

        def of_all_rows(ys: Batch, patterns: int) -> Estimate:
            read = ~jnp.isnan(ys)
            candidates = self.selection.reach.slide(ys, read[:patterns])
            rows = (row_numbers(steps), candidates, swap_leading(ys), take((stored, inputs), slice(steps)))
            return swap_leading(map_rows(of_row, rows, at_once))

        return self._by_gaps(of_all_rows, ys)

    def start(self, key: MaybeKey, u: Inputs) -> Streamed:
        return Streamed(self.ensemble.begin(key, u), self.layout.empty(1, 1, u), self.selection.begin_study(key, u))

    def step(self, carry: Streamed, y: Float[Array, "runs channels"], row: Row, u: Inputs) -> tuple[Streamed, Estimate]:
        read = ~jnp.isnan(y)
        trajectories, frame = self.ensemble.advance(carry.trajectories, row, u)
        pool = self.layout.push(carry.pool, jnp.where(read, y, 0), read[: len(carry.pool.window.row)], frame, row, u)
        study, notes = self.selection.study_row(carry.study, frame, row, u)
        frame, cut_pool = self.ensemble.gradient.apply(trajectories.tape, frame, row, pool)
        estimate = self.estimate(Scene(row, frame, cut_pool.table, pool.candidates(), y, u), notes)
        status = estimate.status | flag(Status.KEY_DROPPED, pool.dropped)
        return Streamed(trajectories, pool, study), dataclasses.replace(estimate, status=status)

    def filter_runs(self, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        first = self.start(key, take(inputs, 0))

        def step(carry: Streamed, row: tuple) -> tuple[Streamed, Estimate]:
            return self.step(carry, *row)

        def of_all_rows(ys: Batch, patterns: int) -> Estimate:
            carry = first._replace(pool=self.layout.empty(len(ys), patterns, take(inputs, 0)))
            rows = (swap_leading(ys), row_numbers(ys.shape[1]), inputs)
            if patterns > 1:  # the pool is large
                return swap_leading(scan_in_segments(step, carry, rows))
            return swap_leading(lax.scan(step, carry, rows)[1])

        return self._by_gaps(of_all_rows, ys)

    def _by_gaps(self, compute: Callable[[Batch, int], Estimate], ys: Batch) -> Estimate:
        """`compute(ys, number of gap patterns)`. One pattern is the faster, since all runs then share their keys."""
        if self.same_gaps is None:
            return by_patterns(partial(compute, ys), ys)
        if not self.same_gaps:
            return compute(ys, len(ys))
        gaps = jnp.isnan(ys).any(0, keepdims=True)
        estimate = compute(jnp.where(gaps, jnp.nan, ys), 1)
        dropped = lax.cummax((gaps & ~jnp.isnan(ys)).any(-1).astype(jnp.int32), 1) > 0
        return dataclasses.replace(estimate, status=estimate.status | flag(Status.KEY_DROPPED, dropped))


class EveryKeyFilter(KeyFilter):
    """`n_keys="all"` under noise with memory: the window is the whole run, so the keys are not worth reporting."""

    def estimate(self, scene: Scene, notes: Tree) -> Estimate:
        return dataclasses.replace(super().estimate(scene, notes), keys=None)
