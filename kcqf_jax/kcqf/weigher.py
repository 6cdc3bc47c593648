"""What the filter asks of a way to get the sums of `quotient` fast, and how such sums are merged.

The work has the form of attention. Runs are the queries, predicted readings the keys, and states the values. `blocks`
does it as suits a CPU, and `fused` as suits an accelerator.
"""

import abc
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from .._support.derivatives import detached
from .._support.numerics import finite_peak, safe_divide
from .._support.tracing import inlined
from .._support.trees import take
from .._support.types import PerSample, Scalar, Tree
from ..estimate import Variances
from ..kernels.reductions import nearest_to_zero
from ..method import Split
from .densities.base import Density
from .frame import Frame, Moments
from .quotient import PerGroup, Sums, integrate
from .readings import Predictions, Readings, Table

T = TypeVar("T")
LogWeights = Float[Array, "runs groups samples"]


class Weigher(eqx.Module):
    """Weights the ensemble by each run's key readings. It stores at most about `block_size` values at a time."""

    density: Density
    block_size: int
    split: Split

    @abc.abstractmethod
    def _weigh(self, table: Table, key_readings: Readings, frame: Frame, floored: bool) -> tuple[Sums, PerGroup]:
        """The sums over this device's samples."""

    @abc.abstractmethod
    def _sums_of(self, log_weights: LogWeights, frame: Frame) -> Sums:
        """Likewise, for weights that include the prior's."""

    @jax.named_scope("weigh")
    def sums(self, table: Table, key_readings: Readings, frame: Frame) -> tuple[Sums, PerGroup]:
        """Eqs. 27-29, and the constants that were left out of the log densities.

        The densities have a floor. So where no trajectory explains the keys all weigh the same, which gives the prior.
        """
        sums, constant = self._weigh(table, key_readings, frame, floored=True)
        return _across_devices(sums, self.split), constant

    @jax.named_scope("weigh")
    def denominators(self, table: Table, key_readings: Readings, frame: Frame) -> tuple[Sums, PerGroup]:
        """The same for Eq. 27 alone, with no floor."""
        no_states = frame._replace(states=frame.states[:0], origin=frame.origin[:0])
        sums, constant = self._weigh(table, key_readings, no_states, floored=False)
        return _across_devices(sums, self.split), constant

    @jax.named_scope("weigh")
    def sums_of(self, log_weights: LogWeights, frame: Frame) -> Sums:
        """Eqs. 27-29 for weights that are at hand."""
        return _across_devices(self._sums_of(log_weights + frame.log_prior[None, None], frame), self.split)

    def for_components(self, components: Int[Array, " components"]) -> "Weigher":
        """For frames that hold only these components of the state."""
        return self

    def _prior_sums(self, frame: Frame) -> Sums:
        sums = integrate(frame.log_prior[None], frame.states - frame.origin)
        return sums._replace(mean=sums.mean + frame.origin.T)

    def prior(self, frame: Frame) -> Moments:
        sums = _across_devices(self._prior_sums(frame), self.split)
        return take((sums.mean, sums.cov), 0)

    def log_weights(self, table: Table, key_readings: Readings) -> LogWeights:
        """Every weight at once, up to a constant for each run."""
        predictions = take(table.for_density, table.entry_of(key_readings.slot))
        return self._log_densities(key_readings, predictions, key_readings.shared)[0]

    def at_once(self, values_for_each: int) -> int:
        return self.block_size // values_for_each

    def rows_at_once(self, weights_in_a_row: int, shared: bool) -> int:
        """How many rows of a stored ensemble to weigh side by side. `shared` is that of `Readings`."""
        return self.at_once(weights_in_a_row)

    def _log_densities(
        self, key_readings: Readings, predictions: Predictions, shared: bool
    ) -> tuple[LogWeights, PerGroup]:
        if not shared:
            return jax.vmap(jax.vmap(self.density.log_prob))(key_readings, predictions)
        return for_each_run(
            self._among_many if len(key_readings.value) > 1 else self.density.log_prob, key_readings, predictions
        )

    def _among_many(self, key_readings: Readings, predictions: Predictions) -> tuple[PerSample, Scalar]:
        return self.density.log_prob_among_many(key_readings, predictions)


def for_each_run(function: Callable[..., T], key_readings: Readings, predictions: Predictions, out_axes: Tree = 0) -> T:
    """Map over runs and groups whose keys have shared places. What depends on the places alone is computed once."""
    places, own = take((key_readings, predictions), 0)
    return jax.vmap(lambda value: jax.vmap(function)(places._replace(value=value), own), 0, out_axes)(
        key_readings.value
    )


@inlined
def merged(parts: Sums) -> Sums:
    """Merge sums along their leading axis."""
    peak = parts.peak.max(0)
    root = jnp.exp((parts.peak - finite_peak(peak)[None]) / 2)
    share = root**2 * parts.total
    total, squares = share.sum(0), jnp.sum(root**4 * parts.squares, 0)
    if parts.mean.size == 0:
        return Sums(peak, total, squares, *take((parts.mean, parts.scatter), 0))
    origin = nearest_to_zero(jnp.moveaxis(parts.mean, 0, -1))[..., 0]
    mean = origin + safe_divide(jnp.sum(share * (parts.mean - origin[None]), 0), total)
    shift = parts.mean - mean[None]
    if isinstance(parts.scatter, Variances):
        return Sums(
            peak, total, squares, mean, Variances(jnp.sum(root**2 * parts.scatter.values + share * shift**2, 0))
        )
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
    return merged(gathered._replace(peak=detached(gathered.peak)))
