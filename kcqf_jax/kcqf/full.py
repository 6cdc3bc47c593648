"""`n_keys="all"` under white noise: the quotient of Eqs. 18-19, which conditions on every reading.

The density of all the errors is then a product over the rows. So there is no window and no choice of keys: each
row adds its term to the log weights.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._support.derivatives import recomputed
from .._support.trees import map_in_blocks, repeated, swap_leading, take
from .._support.types import Batch, Inputs, MaybeKey, PerSample, ReadingVector, Row, Scalar
from ..estimate import Estimate
from ..method import row_numbers
from .blocks import LogWeights, Weigher, scan_in_segments
from .ensemble import Ensemble, Trajectories
from .gradients import debiased
from .likelihood import log_ratio
from .prediction import Predictor
from .readings import Predictions, Readings
from .scene import Frame
from .stored import Stored, draw_whole
from .summary import Summary


class Weighted(NamedTuple):
    trajectories: Trajectories
    log_weights: Float[Array, "runs 1 samples"]  # normalised


class FullFilter(eqx.Module):
    """It offers what `KeyFilter` does. With `ahead`, a stored ensemble is weighted by the later readings too."""

    ensemble: Ensemble
    weigher: Weigher
    summary: Summary
    predictor: Predictor
    ahead: bool
    debias: bool

    def _equal_weights(self, runs: int) -> LogWeights:
        return jnp.full((runs, 1, self.ensemble.samples_here), -math.log(self.ensemble.n_samples), float)

    def _observe(
        self, log_weights: LogWeights, frame: Frame, y: Float[Array, "runs channels"], row: Row, u: Inputs
    ) -> tuple[LogWeights, Estimate]:
        channels = jnp.arange(y.shape[1])
        predictions = Predictions(frame.predicted[:, None])
        if self.ensemble.system.noise_depends:
            predictions = repeated(Predictions(frame.predicted, u), len(channels))

        def of_run(y: ReadingVector) -> tuple[PerSample, Scalar]:
            readings = Readings(y, jnp.full_like(channels, row), channels, channels, ~jnp.isnan(y))
            return self.weigher.density.log_prob(readings, predictions)

        term, constant = jax.vmap(of_run)(y)
        updated = log_weights + term[:, None]
        sums = self.weigher.sums_of(updated, frame)
        estimate = self.summary.estimate(sums, frame, ~jnp.isnan(y), lambda: updated)
        terms = log_ratio(sums, jnp.zeros(())) + constant[:, None]
        if self.debias:
            terms = debiased(terms, sums.ess, self.weigher.sums_of(log_weights, frame).ess, self.ensemble.n_samples)
        estimate = dataclasses.replace(estimate, log_likelihood=terms[:, 0])
        innovation = self.predictor.given_weights(log_weights[:, 0], frame, y, estimate, row, u)
        estimate = dataclasses.replace(estimate, innovation=innovation)
        # An impossible row would stay a key for ever, so it is left out.
        return jnp.where(sums.possible[..., None], updated - sums.log_total[..., None], log_weights), estimate

    def _in_blocks_of_runs(self, function: Callable[[Batch], Estimate], ys: Batch) -> Estimate:
        at_once = self.weigher.at_once(self.ensemble.n_samples * self.ensemble.system.state_size)
        return map_in_blocks(lambda block: swap_leading(function(block)), ys, at_once)

    def store(self, steps: int, inputs: Inputs, key: MaybeKey) -> Stored:
        return draw_whole(self.ensemble, self.weigher, steps, inputs, key)

    def weigh_stored(self, stored: Stored, ys: Batch, inputs: Inputs) -> Estimate:
        frames, inputs = take((stored.frames, inputs), slice(ys.shape[1]))

        def of_runs(ys: Batch) -> Estimate:
            rows = (frames, swap_leading(ys), row_numbers(ys.shape[1]), inputs)
            last, filtered = lax.scan(
                lambda weights, row: self._observe(weights, *row), self._equal_weights(len(ys)), rows
            )
            if not self.ahead:
                return filtered

            def with_last_weights(item: tuple[Frame, Float[Array, "runs channels"]]) -> Estimate:
                frame, y = item
                return self.summary.estimate(self.weigher.sums_of(last, frame), frame, ~jnp.isnan(y), lambda: last)

            smoothed = lax.map(with_last_weights, rows[:2])
            return dataclasses.replace(
                smoothed, status=smoothed.status | filtered.status, innovation=filtered.innovation
            )

        return self._in_blocks_of_runs(of_runs, ys)

    def start(self, key: MaybeKey, u: Inputs) -> Weighted:
        return Weighted(self.ensemble.begin(key, u), self._equal_weights(1))

    def step(self, carry: Weighted, y: Float[Array, "runs channels"], row: Row, u: Inputs) -> tuple[Weighted, Estimate]:
        trajectories, frame = self.ensemble.advance(carry.trajectories, row, u)
        frame, _ = self.ensemble.gradient.apply(trajectories.tape, frame, row)
        log_weights, estimate = self._observe(carry.log_weights, frame, y, row, u)
        return Weighted(trajectories, log_weights), estimate

    def filter_runs(self, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        first = self.ensemble.begin(key, take(inputs, 0))

        # These weights last from row to row, so each block of runs advances the same ensemble again.
        @recomputed
        def of_runs(ys: Batch) -> Estimate:
            rows = (swap_leading(ys), row_numbers(ys.shape[1]), inputs)
            carry = Weighted(first, self._equal_weights(len(ys)))
            return scan_in_segments(lambda carry, row: self.step(carry, *row), carry, rows)

        return self._in_blocks_of_runs(of_runs, ys)
