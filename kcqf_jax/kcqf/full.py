"""`n_keys="all"` under white noise: the quotient of Eqs. 18-19, which conditions on every reading.

The density of all the errors is then a product over the rows. So there is no window and no choice of keys: each
row adds its term to the log weights.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._support.derivatives import recomputed
from .._support.loops import map_in_blocks, scan_first
from .._support.trees import row_numbers, swap_leading, take
from .._support.types import Batch, Inputs, MaybeKey, Row
from ..estimate import Estimate
from ..record import Record, with_checks_of
from .ensemble import Ensemble, Trajectories
from .frame import Frame, Moments
from .gradients import debiased
from .likelihood import log_ratio
from .prediction import Predictor
from .quotient import Sums
from .stored import Stored, draw_whole
from .summary import Summary
from .weigher import LogWeights, Weigher


class Weighted(NamedTuple):
    trajectories: Trajectories
    log_weights: Float[Array, "runs _ samples"]  # normalised; or for `RecentFilter`, each key's term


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

    def _record(
        self, sums: Sums, log_weights: LogWeights, frame: Frame, prior: Moments, y: Float[Array, "runs channels"]
    ) -> Record:
        """Where no trajectory is possible, the moments are the prior's."""
        record, possible = self.summary.record(sums, frame, ~jnp.isnan(y), lambda: log_weights), sums.possible
        mean, cov = jax.tree.map(
            lambda own, other: jnp.where(possible.reshape(-1, *[1] * other.ndim), own, other[None]),
            (record.mean, record.cov),
            prior,
        )
        return record._replace(mean=mean, cov=cov)

    def _observe(
        self,
        log_weights: LogWeights,
        frame: Frame,
        prior: Moments,
        y: Float[Array, "runs channels"],
        row: Row,
        u: Inputs,
    ) -> tuple[LogWeights, Estimate]:
        term, constant = jax.vmap(lambda y: self.weigher.density.log_prob_of_row(y, frame.predicted, row, u))(y)
        updated = log_weights + term[:, None]
        sums = self.weigher.sums_of(updated, frame)
        terms = log_ratio(sums, jnp.zeros(())) + constant[:, None]
        if self.debias:
            terms = debiased(terms, sums.ess, self.weigher.sums_of(log_weights, frame).ess, self.ensemble.n_samples)
        innovation = self.predictor.given_weights(log_weights[:, 0], frame, y, row, u)
        record = self._record(sums, updated, frame, prior, y)._replace(
            log_likelihood=terms[:, 0], innovation=innovation
        )
        # An impossible row would stay a key for ever, so it is left out.
        return jnp.where(
            sums.possible[..., None], updated - sums.log_total[..., None], log_weights
        ), record.as_estimate()

    def _smoothing_weights(
        self, last: LogWeights, frames: Frame, ys: Batch, inputs: Inputs
    ) -> Callable[[Row], LogWeights]:
        """Each row's weights, given later readings too. `last` is what the last row left."""
        return lambda row: last

    def _in_blocks_of_runs(self, function: Callable[[Batch], Estimate], ys: Batch) -> Estimate:
        at_once = self.weigher.at_once(self.ensemble.n_samples * self.ensemble.system.state_size)
        return map_in_blocks(lambda block: swap_leading(function(block)), ys, at_once)

    def store(self, steps: int, inputs: Inputs, key: MaybeKey, gaps_known: bool = False) -> Stored:
        return draw_whole(self.ensemble, self.weigher, steps, inputs, key)

    def filter_stored(self, stored: Stored, ys: Batch, inputs: Inputs) -> Estimate:
        frames, priors, inputs = take((stored.frames, stored.prior, inputs), slice(ys.shape[1]))

        def of_runs(ys: Batch) -> Estimate:
            rows = (frames, priors, swap_leading(ys), row_numbers(ys.shape[1]), inputs)
            last, filtered = scan_first(
                self.ensemble.system.data_rows,
                lambda weights, row: self._observe(weights, *row),
                self._equal_weights(len(ys)),
                rows,
            )
            if not self.ahead:
                return filtered

            weights_at = self._smoothing_weights(last, frames, ys, inputs)

            def smoothed(item: tuple[Frame, Moments, Float[Array, "runs channels"], Row]) -> Estimate:
                frame, prior, y, row = item
                weights = weights_at(row)
                return self._record(self.weigher.sums_of(weights, frame), weights, frame, prior, y).as_estimate()

            return with_checks_of(lax.map(smoothed, rows[:4]), filtered)

        return self._in_blocks_of_runs(of_runs, ys)

    def start(self, key: MaybeKey, u: Inputs, runs: int = 1) -> Weighted:
        return Weighted(self.ensemble.begin(key, u), self._equal_weights(runs))

    def step(self, carry: Weighted, y: Float[Array, "runs channels"], row: Row, u: Inputs) -> tuple[Weighted, Estimate]:
        trajectories, frame = self.ensemble.advance(carry.trajectories, row, u)
        frame, _ = self.ensemble.gradient.apply(trajectories.tape, frame, row)
        log_weights, estimate = self._observe(carry.log_weights, frame, self.weigher.prior(frame), y, row, u)
        return Weighted(trajectories, log_weights), estimate

    def filter_runs(self, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        first = self.ensemble.begin(key, take(inputs, 0))

        # These weights last from row to row, so each block of runs advances the same ensemble again.
        @recomputed
        def of_runs(ys: Batch) -> Estimate:
            rows = (swap_leading(ys), row_numbers(ys.shape[1]), inputs)
            carry = Weighted(first, self._equal_weights(len(ys)))
            return self.ensemble.system.scan_rows(lambda carry, row: self.step(carry, *row), carry, rows)

        return self._in_blocks_of_runs(of_runs, ys)
