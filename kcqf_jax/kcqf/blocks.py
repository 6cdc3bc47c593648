"""The sums of `quotient`, from weights that are stored a block at a time. This suits a CPU.

Blocks of runs x samples fit the cache, and their sums are merged. Every block is centred on each run's own mean: raw
moments would be one pass cheaper, but in float32 they lose the covariance as soon as the posterior is much narrower
than the prior.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._support.derivatives import detached, recomputed
from .._support.loops import even_blocks, map_in_blocks
from .._support.numerics import LEAST_LOG_WEIGHT, einsum, finite_peak, joined, matmul, safe_divide
from .._support.tracing import inlined
from .._support.trees import take
from .._support.types import PerSample, States, Tree
from ..estimate import Variances
from .densities.base import MOST_UNROLLED_KEYS
from .frame import Frame
from .quotient import PerGroup, Sums
from .readings import Predictions, Readings, Table
from .weigher import LogWeights, Weigher, merged

_FEWEST_SAMPLES_PER_BLOCK = 8192


class BlockWeigher(Weigher):
    """Computes each weight once, and keeps it until its block has been summed."""

    keep_cov: bool = eqx.field(default=True, kw_only=True)

    def _prior_sums(self, frame: Frame) -> Sums:
        return super()._prior_sums(frame) if self.keep_cov else self._sums_of(frame.log_prior[None, None], frame)

    def _sums_of(self, log_weights: LogWeights, frame: Frame) -> Sums:
        return block_sums(log_weights, frame.states, frame.origin, self.keep_cov)

    def _blocks_of_samples(self, samples: int, runs: int, budget: int) -> tuple[int, int]:
        return even_blocks(samples, max(budget // runs, min(budget, _FEWEST_SAMPLES_PER_BLOCK)))

    def _weigh(self, table: Table, key_readings: Readings, frame: Frame, floored: bool) -> tuple[Sums, PerGroup]:
        (runs, groups, count), samples, shared = key_readings.value.shape, len(frame.log_prior), key_readings.shared
        stored_terms = count if count > MOST_UNROLLED_KEYS or not shared else 0
        budget = self.at_once(max(len(frame.states), groups) + groups * stored_terms)
        blocks, size = self._blocks_of_samples(samples, runs, budget)
        entries = table.for_density
        source = entries.values[table.entry_of(key_readings.slot)] if shared else entries.values

        def of_samples(block: Int[Array, ""] | int) -> tuple[Sums, PerGroup]:
            predicted, states, log_prior = source, frame.states, frame.log_prior
            if blocks > 1:
                # The last block steps back to stay inside, and masks the samples that it would count again.
                start = jnp.minimum(block * size, samples - size)
                parts = (lax.dynamic_slice_in_dim(values, start, size, -1) for values in (predicted, states, log_prior))
                predicted, states, log_prior = parts
                log_prior = jnp.where(start + jnp.arange(size) >= block * size, log_prior, -jnp.inf)

            @recomputed
            def of_runs(part: Tree) -> tuple[Sums, PerGroup]:
                own = key_readings._replace(value=part) if shared else part
                entry = table.entry_of(own.slot)
                values = predicted if shared else predicted.at[entry].get(mode="promise_in_bounds")
                # A gather or a slice that XLA fuses into the weighting loop keeps it from being vectorised.
                own, values, bias = lax.optimization_barrier((own, values, log_prior))
                predictions = Predictions(values, take(entries.inputs, entry))
                log_densities, constant = self._log_densities(own, predictions, shared)
                if floored:
                    log_densities = jnp.where(log_densities > LEAST_LOG_WEIGHT, log_densities, LEAST_LOG_WEIGHT)
                return self._sums_of(log_densities + bias[None, None], frame._replace(states=states)), constant

            return map_in_blocks(of_runs, key_readings.value if shared else key_readings, budget // size)

        if blocks == 1:
            return of_samples(0)
        parts, constants = lax.map(of_samples, jnp.arange(blocks))
        return merged(parts), constants[0]


@inlined
def block_sums(log_weights: LogWeights, states: States, origin: Float[Array, "n 1"], keep_cov: bool = True) -> Sums:
    """`quotient.integrate` for one block."""
    runs, groups, samples = log_weights.shape
    # Without the barrier XLA computes the log weights twice: for their maximum, and again for exp.
    flat = lax.optimization_barrier(log_weights.reshape(runs * groups, samples))
    peak = detached(flat).max(-1)
    weights = jnp.exp(flat - finite_peak(peak)[:, None])
    if runs == groups == 1 and keep_cov:
        return _one_runs_sums(weights[0], peak[None], states - origin, origin)
    peak, squares = peak.reshape(runs, groups), jnp.sum(weights**2, -1).reshape(runs, groups)
    if len(states) == 0:
        return Sums(peak, weights.sum(-1).reshape(runs, groups), squares, jnp.zeros((runs, 0)), jnp.zeros((runs, 0, 0)))

    states = states - origin
    if groups > 1 or not keep_cov:
        # Two components' covariance weights each by the root r of its own weights. That is a Gram matrix, so it
        # is positive semi-definite, and it equals the usual covariance where the two have the same keys.
        weights = weights.reshape(log_weights.shape)
        total = weights.sum(-1)
        mean = safe_divide(jnp.sum(weights * states[None], -1), total)
        if not keep_cov:
            scatter = Variances(jnp.sum(weights * (states[None] - mean[..., None]) ** 2, -1))
            return Sums(peak, total, squares, mean + origin.T, scatter)
        roots = jnp.exp((flat.reshape(weights.shape) - finite_peak(peak)[..., None]) / 2)
        scaled = roots * (states[None] - mean[..., None])
        cross_terms = matmul(scaled, roots.mT), matmul(roots, roots.mT)
        return Sums(peak, total, squares, mean + origin.T, matmul(scaled, scaled.mT), cross_terms)

    first = matmul(weights, jnp.concatenate([jnp.ones((1, samples)), states]).T)
    total, mean = first[:, :1], safe_divide(first[:, 1:], first[:, :1])
    if len(states) == 1:
        scatter = jnp.sum(weights * (states - mean) ** 2, -1)[:, None, None]
    else:
        deviations = states[None] - mean[..., None]
        scatter = einsum("ris,rjs->rij", weights[:, None] * deviations, deviations)
    return Sums(peak, total, squares, mean + origin.T, scatter)


def _one_runs_sums(weights: PerSample, peak: PerGroup, states: States, origin: Float[Array, "n 1"]) -> Sums:
    """One run needs no matrix product. Its first sums are stacked, since each reduction is several kernels."""
    sums = jnp.sum(weights[None] * joined([jnp.ones_like(weights)[None], weights[None], states]), -1)[None]
    total, squares, mean = sums[:, :1], sums[:, 1:2], safe_divide(sums[:, 2:], sums[:, :1])
    deviations = states - mean.T
    return Sums(peak, total, squares, mean + origin.T, matmul(weights[None] * deviations, deviations.T)[None])
