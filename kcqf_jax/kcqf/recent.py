"""The KCQF under a `LogDensity`, whose keys are the latest whole readings.

Such a sensor has no density for a part of a reading, and no prediction that Eq. 30 could rank. Its noise is white, so
Eq. 31 is a product with a factor for each key. Each factor is computed once, and kept for as long as it is a key.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.trees import row_numbers
from .._support.types import Batch, Inputs, Row
from ..estimate import Estimate
from .frame import Frame, Moments
from .full import FullFilter
from .gradients import debiased
from .likelihood import log_ratio
from .weigher import LogWeights

Factors = Float[Array, "runs d samples"]  # in logs, newest first


class RecentFilter(FullFilter):
    n_keys: int

    def _equal_weights(self, runs: int) -> Factors:
        return jnp.zeros((runs, self.n_keys, self.ensemble.samples_here))

    def _observe(
        self, log_weights: Factors, frame: Frame, prior: Moments, y: Float[Array, "runs channels"], row: Row, u: Inputs
    ) -> tuple[Factors, Estimate]:
        new = jax.vmap(lambda y: self.weigher.density.log_prob_of_row(y, frame.predicted, row, u)[0])(y)
        read, older = ~jnp.isnan(y).all(-1), log_weights[:, :-1]
        factors = jnp.where(read[:, None, None], jnp.concatenate([new[:, None], older], 1), log_weights)
        weights = factors.sum(1, keepdims=True)
        joint, given = (self.weigher.sums_of(logs, frame) for logs in (weights, older.sum(1, keepdims=True)))
        terms = log_ratio(joint, jnp.where(given.peak > -jnp.inf, given.log_total, 0))
        if self.debias:
            terms = debiased(terms, joint.ess, given.ess, self.ensemble.n_samples)
        record = self._record(joint, weights, frame, prior, y)
        return factors, record._replace(log_likelihood=jnp.where(read, terms[:, 0], 0)).as_estimate()

    def _smoothing_weights(
        self, last: Factors, frames: Frame, ys: Batch, inputs: Inputs
    ) -> Callable[[Row], LogWeights]:
        """Half of the keys lie after the row. `kx.smooth` has one run."""
        steps, read = ys.shape[1], ~jnp.isnan(ys[0]).all(-1)
        factors = jax.vmap(self.weigher.density.log_prob_of_row)(ys[0], frames.predicted, row_numbers(steps), inputs)[0]
        read_first, count = jnp.argsort(~read, stable=True), min(self.n_keys, steps)
        firsts = jnp.clip(jnp.cumsum(read) - (count + 1) // 2, 0, jnp.maximum(read.sum() - count, 0))
        return lambda row: factors[read_first[firsts[row] + jnp.arange(count)]].sum(0)[None, None]
