"""The sums of `quotient`, with no weight ever stored. This suits an accelerator.

One kernel computes every run's weight for every trajectory, and adds it to that run's sums at once.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._support.derivatives import detached, differentiated_as, recomputed, with_derivative_of
from .._support.extensions import sum_of_products
from .._support.forms import Form
from .._support.loops import map_in_blocks
from .._support.numerics import LEAST_LOG_WEIGHT, einsum
from .._support.tracing import inlined
from .._support.trees import take
from .._support.types import PerSample, Scalar, Tree, Values
from ..kernels.fused import sums_weighted_by, weighted_sums, weights_below
from .densities.gaussian import GaussianDensity, Whitened
from .frame import Frame
from .quotient import PerGroup, Sums
from .readings import Predictions, Readings, Table
from .weigher import LogWeights, Weigher, for_each_run

PerRun = Float[Array, " runs"]
# One kernel may cover this many times more weights than a block could store.
_UNSTORED = 16
_MOST_PICKED_BY_PRODUCT = 512


class FusedWeigher(Weigher):
    """For a state of few components, which all have the same keys."""

    form: Form
    for_likelihood: bool

    def _sums_of(self, log_weights: LogWeights, frame: Frame) -> Sums:
        peak, total, squares, mean, cov = weighted_sums(self.form, log_weights, frame.states - frame.origin)
        return Sums(peak, total, squares, mean[:, 0] + frame.origin.T, cov[:, 0] * total[:, :1, None])

    def _among_many(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        if not isinstance(self.density, GaussianDensity):
            return super()._among_many(key_readings, predictions)
        white = self.density.whitened(key_readings, predictions, shared=True)
        return white.log_weights(), white.constant

    def rows_at_once(self, weights_in_a_row: int, shared: bool) -> int:
        # A likelihood is mostly wanted for its gradient, which is stored if the runs' gaps differ.
        never_stored = self.density.fuses and (shared or (self.form.quick_indexing and not self.for_likelihood))
        return self.block_size * (_UNSTORED if never_stored else 1) // weights_in_a_row

    def _picked(self, entries: Predictions, index: Int[Array, "patterns groups d"]) -> Predictions:
        """A TPU gathers one entry after another, but is quick at a product with zeros and ones, which is exact too."""
        if self.form.quick_indexing or len(entries.values) > _MOST_PICKED_BY_PRODUCT:
            return take(entries, index)
        chosen = jax.nn.one_hot(index, len(entries.values), dtype=entries.values.dtype)
        return Predictions(einsum("pgde,ews->pgdws", chosen, entries.values), take(entries.inputs, index))

    def _weigh(self, table: Table, key_readings: Readings, frame: Frame, floored: bool) -> tuple[Sums, PerGroup]:
        shared = key_readings.shared

        @recomputed
        def of_runs(part: Tree) -> tuple[Sums, PerGroup]:
            own = key_readings._replace(value=part) if shared else part
            predictions = self._picked(table.for_density, table.entry_of(own.slot))
            if shared and floored and len(own.value) > 1:
                predictions = predictions._replace(values=_picked_once(predictions.values))
            if shared and not floored and isinstance(self.density, GaussianDensity):
                return self._gaussian_denominators(self.density, own, predictions, frame)
            logs, constant = self._log_densities(own, predictions, shared)
            log_prior = frame.log_prior[None, None]
            log_weights = logs + log_prior
            if floored:  # XLA would store the densities if the prior were added afterwards
                log_weights = jnp.where(logs > LEAST_LOG_WEIGHT, log_weights, LEAST_LOG_WEIGHT + log_prior)
            return self._sums_of(log_weights, frame), constant

        runs = self.rows_at_once(len(frame.log_prior) * key_readings.value.shape[1], shared)
        return map_in_blocks(of_runs, key_readings.value if shared else key_readings, runs)

    def _gaussian_denominators(
        self, density: GaussianDensity, key_readings: Readings, predictions: Predictions, frame: Frame
    ) -> tuple[Sums, PerGroup]:
        """Eq. 27 for runs with the same gaps, with a derivative that stores no weight either."""
        by_run = Whitened(0, None, None, 0)  # pyright: ignore[reportArgumentType]
        white = for_each_run(partial(density.whitened, shared=True), key_readings, predictions, by_run)
        logs = jax.vmap(jax.vmap(Whitened.log_weights), (by_run,))(detached(white))
        sums = self._sums_of(logs + frame.log_prior[None, None], frame)
        each_group = jax.vmap(_totals, (Whitened(1, 0, 0, 1), 1, None), 1)  # pyright: ignore[reportArgumentType]
        total, squares = differentiated_as(each_group, (sums.total, sums.squares), white, sums.peak, frame.log_prior)
        return sums._replace(total=total, squares=squares), white.constant


def _picked_once(values: Values) -> Values:
    """Or XLA picks them again for each run. A barrier in a derivative can keep its autotuner busy for minutes."""
    return with_derivative_of(lax.optimization_barrier(detached(values)), values)


@inlined
def _totals(white: Whitened, peak: PerRun, log_prior: PerSample) -> tuple[PerRun, PerRun]:
    """The sums of the weights and of their squares, for `white.readings` with an axis for the runs.

    Each log weight is written as a polynomial in how far the predictions move. Its coefficients are the same for all
    runs, so their derivatives are one sum over the runs. Those lie last, where XLA can take many sums in one kernel.
    """
    moved = white.predicted - detached(white.predicted)
    precision = jnp.broadcast_to(1.0 if white.gain is None else white.gain[:, None] ** 2, moved.shape)
    errors = [
        readings[None] - own[:, None] for readings, own in zip(white.readings.T, detached(white.predicted), strict=True)
    ]
    values = [*(error**2 for error in errors), *errors, jnp.ones_like(errors[0])]
    coefficients = [*-precision, *(2 * precision * moved), log_prior - jnp.sum(precision * moved**2, 0)]
    log_weights = sum_of_products(values, [column[:, None] for column in coefficients], sums_weighted_by)
    weights = weights_below(peak[None], log_weights)
    return weights.sum(0), jnp.sum(weights**2, 0)
