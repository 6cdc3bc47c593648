"""The sums of `quotient`, made fast: all the blocking, the barriers and the merging.

The work has the form of attention. Runs are the queries, predicted readings the keys, and states the values.
It is cut into blocks of runs x samples that fit the cache, and the blocks' sums are merged. The same merge joins
devices. Every block is centred on each run's own mean: raw moments would be one pass cheaper, but in float32
they lose the covariance as soon as the posterior is much narrower than the prior.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from .._support.derivatives import detached, recomputed
from .._support.numerics import LEAST_LOG_WEIGHT, einsum, joined, matmul, safe_divide
from .._support.tracing import inlined
from .._support.trees import even_blocks, map_in_blocks, scan_in_blocks, take
from .._support.types import Memory, PerSample, States, Tree
from ..engine.system import System
from ..kernels.reductions import nearest_to_zero
from ..method import Split
from .densities.base import MOST_UNROLLED_KEYS, Density
from .frame import Frame, Moments
from .quotient import PerGroup, Sums, finite_peak, integrate
from .readings import Predictions, Readings, Table

Result = TypeVar("Result")
LogWeights = Float[Array, "runs groups samples"]

_FEWEST_SAMPLES_PER_BLOCK = 8192
_MOST_KEPT_WHOLE = 2**24  # floats. Up to here, segments would cost more in compiling than they save in memory.


class Weigher(eqx.Module):
    """Weights the ensemble by each run's key readings, `block_size` weights at a time."""

    density: Density
    block_size: int
    split: Split

    def sums(self, table: Table, key_readings: Readings, frame: Frame) -> tuple[Sums, PerGroup]:
        """Eqs. 27-29, and the constants that were left out of the log densities.

        The densities have a floor. So where no trajectory explains the keys all weigh the same, which gives the prior.
        """
        return self._weigh(table, key_readings, frame, floored=True)

    def denominators(self, table: Table, key_readings: Readings, frame: Frame) -> tuple[Sums, PerGroup]:
        """The same for Eq. 27 alone, with no floor."""
        return self._weigh(table, key_readings, frame._replace(states=frame.states[:0], origin=frame.origin[:0]), False)

    def sums_of(self, log_weights: LogWeights, frame: Frame) -> Sums:
        """Eqs. 27-29 for weights that are at hand."""
        sums = _block_sums(log_weights + frame.log_prior[None, None], frame.states, frame.origin)
        return _across_devices(sums, self.split)

    def prior(self, frame: Frame) -> Moments:
        sums = integrate(frame.log_prior[None], frame.states - frame.origin)
        sums = _across_devices(sums._replace(mean=sums.mean + frame.origin.T), self.split)
        return sums.mean[0], sums.cov[0]

    def log_weights(self, table: Table, key_readings: Readings) -> LogWeights:
        """Every weight at once, up to a constant for each run."""
        predictions = take(table.for_density, table.entry_of(key_readings.slot))
        return self._log_densities(key_readings, predictions, key_readings.shared)[0]

    def at_once(self, values_for_each: int) -> int:
        return self.block_size // values_for_each

    def _log_densities(
        self, key_readings: Readings, predictions: Predictions, shared: bool
    ) -> tuple[LogWeights, PerGroup]:
        if not shared:
            return jax.vmap(jax.vmap(self.density.log_prob))(key_readings, predictions)
        # Only the values are mapped, so whatever depends on the keys' places alone is computed once.
        of_run = jax.vmap(self.density.log_prob_among_many if len(key_readings.value) > 1 else self.density.log_prob)
        places, predictions = take((key_readings, predictions), 0)
        return jax.vmap(lambda value: of_run(places._replace(value=value), predictions))(key_readings.value)

    def _weigh(self, table: Table, key_readings: Readings, frame: Frame, floored: bool) -> tuple[Sums, PerGroup]:
        (runs, groups, count), samples, shared = key_readings.value.shape, len(frame.log_prior), key_readings.shared
        stored_terms = count if count > MOST_UNROLLED_KEYS or not shared else 0
        budget = self.at_once(max(len(frame.states), groups) + groups * stored_terms)
        blocks, size = even_blocks(samples, max(budget // runs, min(budget, _FEWEST_SAMPLES_PER_BLOCK)))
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
                log_densities, constant = self._log_densities(
                    own, Predictions(values, take(entries.inputs, entry)), shared
                )
                if floored:
                    log_densities = jnp.where(log_densities > LEAST_LOG_WEIGHT, log_densities, LEAST_LOG_WEIGHT)
                return _block_sums(log_densities + bias[None, None], states, frame.origin), constant

            return map_in_blocks(of_runs, key_readings.value if shared else key_readings, budget // size)

        if blocks == 1:
            sums, constant = of_samples(0)
        else:
            parts, constants = lax.map(of_samples, jnp.arange(blocks))
            sums, constant = _merge(parts), constants[0]
        return _across_devices(sums, self.split), constant


@inlined
def _block_sums(log_weights: LogWeights, states: States, origin: Float[Array, "n 1"]) -> Sums:
    """`quotient.integrate` for one block."""
    runs, groups, samples = log_weights.shape
    # Without the barrier XLA computes the log weights twice: for their maximum, and again for exp.
    flat = lax.optimization_barrier(log_weights.reshape(runs * groups, samples))
    peak = detached(flat).max(-1)
    weights = jnp.exp(flat - finite_peak(peak)[:, None])
    if runs == groups == 1:
        return _one_runs_sums(weights[0], peak[None], states - origin, origin)
    peak, squares = peak.reshape(runs, groups), jnp.sum(weights**2, -1).reshape(runs, groups)
    if len(states) == 0:
        return Sums(peak, weights.sum(-1).reshape(runs, groups), squares, jnp.zeros((runs, 0)), jnp.zeros((runs, 0, 0)))

    states = states - origin
    if groups > 1:
        # Two components' covariance weights each by the root r of its own weights. That is a Gram matrix, so it
        # is positive semi-definite, and it equals the usual covariance where the two have the same keys.
        weights = weights.reshape(log_weights.shape)
        total = weights.sum(-1)
        mean = safe_divide(jnp.sum(weights * states[None], -1), total)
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


@inlined
def _merge(parts: Sums) -> Sums:
    """Merge sums along their leading axis."""
    peak = parts.peak.max(0)
    root = jnp.exp((parts.peak - finite_peak(peak)[None]) / 2)
    share = root**2 * parts.total
    total, squares = share.sum(0), jnp.sum(root**4 * parts.squares, 0)
    if parts.mean.size == 0:
        return Sums(peak, total, squares, parts.mean[0], parts.scatter[0])
    origin = nearest_to_zero(jnp.moveaxis(parts.mean, 0, -1))[..., 0]
    mean = origin + safe_divide(jnp.sum(share * (parts.mean - origin[None]), 0), total)
    shift = parts.mean - mean[None]
    left, right, pair = shift[..., :, None], shift[..., None, :], root[..., :, None] * root[..., None, :]
    if not parts.cross_terms:
        return Sums(
            peak, total, squares, mean, jnp.sum(pair * (parts.scatter + parts.total[..., None] * left * right), 0)
        )
    lean, overlap = parts.cross_terms
    moved_lean = lean + overlap * left
    scatter = parts.scatter + moved_lean * right + lean.mT * left
    scatter, lean, overlap = (jnp.sum(pair * term, 0) for term in (scatter, moved_lean, overlap))
    return Sums(peak, total, squares, mean, scatter, (lean, overlap))


def _across_devices(sums: Sums, split: Split) -> Sums:
    if split.axis is None:
        return sums
    # One collective for all the sums: between hosts its latency counts for more than its size.
    packed, unpack = ravel_pytree(sums)
    gathered = jax.vmap(unpack)(lax.all_gather(packed, split.axis))
    return _merge(gathered._replace(peak=detached(gathered.peak)))


def map_rows(function: Callable[[Tree], Result], rows: Tree, at_once: int) -> Result:
    """Map over rows that are independent of each other."""
    return map_in_blocks(jax.vmap(function), rows, at_once) if at_once > 1 else lax.map(function, rows)


def scan_in_segments(
    system: System, function: Callable[[Memory, Tree], tuple[Memory, Result]], carry: Memory, rows: tuple
) -> Result:
    """The outputs of a scan whose backward pass stores about 2 sqrt(K) carries and not K."""
    steps = len(rows[0])
    small = steps * sum(leaf.size for leaf in jax.tree.leaves(carry)) <= _MOST_KEPT_WHOLE
    if small or system.data_rows is not None:  # padded data are never differentiated
        return system.scan_rows(function, carry, rows)
    root = math.isqrt(steps)
    number, size = min((even_blocks(steps, s) for s in range(root, 2 * root + 1)), key=math.prod)
    return scan_in_blocks(recomputed(lambda carry, part: lax.scan(function, carry, part)), carry, rows, number, size)
