"""Weighted moments of blocks of samples, and how to merge them (Eqs. 27-29).

Every block is centred on each run's own mean. Raw moments would be one pass cheaper, but in float32 they
lose the covariance as soon as the posterior is much narrower than the prior.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._numerics import einsum, matmul, nearest_to_zero, safe_divide


class Sums(NamedTuple):
    """Sums over samples, with weights w = exp(log weight - peak).

    There is one group of weights for the whole state, or one for each component. In the second case the
    covariance of two components weights each by the root of its own w. That is a Gram matrix, so it is
    positive semi-definite, and it equals the usual covariance where the two have the same keys.
    """

    peak: Array  # (runs, groups)
    total: Array  # (runs, groups): sum of w
    squares: Array  # (runs, groups): sum of w^2
    mean: Any = None  # (runs, n)
    scatter: Any = None  # (runs, n, n): sum of r_i r_j d_i d_j, for r = sqrt(w) and d = x - mean
    lean: Any = None  # per component only: sum of r_i r_j d_i
    overlap: Any = None  # per component only: sum of r_i r_j

    @property
    def ess(self) -> Array:
        return safe_divide(self.total**2, self.squares)

    @property
    def log_total(self) -> Array:
        return self.peak + jnp.log(jnp.where(self.total > 0, self.total, 1))

    @property
    def cov(self) -> Array:
        scale = lax.rsqrt(jnp.where(self.total > 0, self.total, 1))
        return (self.scatter + self.scatter.mT) / 2 * scale[:, :, None] * scale[:, None]


def _finite(peak: Array) -> Array:
    return jnp.where(peak == -jnp.inf, 0, peak)


def of_block(log_weights: Array, states: Array | None, origin: Array) -> Sums:
    """Sum log weights of shape (runs, groups, samples) over states of shape (n, samples).

    `origin`, of shape (n, 1), is a point near the states, from which their mean is summed.
    """
    runs, groups, samples = log_weights.shape
    # Without the barrier XLA computes the log weights twice: for their maximum, and again for exp.
    log_weights = lax.optimization_barrier(log_weights.reshape(runs * groups, samples))
    peak = lax.stop_gradient(log_weights).max(-1)
    weights = jnp.exp(log_weights - _finite(peak)[:, None])
    peak, squares = peak.reshape(runs, groups), jnp.sum(weights**2, -1).reshape(runs, groups)
    if states is None:
        return Sums(peak, weights.sum(-1).reshape(runs, groups), squares)

    states = states - origin
    if groups > 1:
        weights = weights.reshape(runs, groups, samples)
        total = weights.sum(-1)
        mean = safe_divide(jnp.sum(weights * states[None], -1), total)
        roots = jnp.exp((log_weights.reshape(weights.shape) - _finite(peak)[..., None]) / 2)
        scaled = roots * (states[None] - mean[..., None])
        products = (einsum("ris,rjs->rij", a, b) for a, b in ((scaled, scaled), (scaled, roots), (roots, roots)))
        return Sums(peak, total, squares, mean + origin.T, *products)

    if runs == 1:
        first = jnp.concatenate([weights.sum(-1), jnp.sum(weights * states, -1)])[None]
    else:
        first = matmul(weights, jnp.concatenate([jnp.ones((1, samples)), states]).T)
    total, mean = first[:, :1], safe_divide(first[:, 1:], first[:, :1])
    if len(states) == 1:
        scatter = jnp.sum(weights * (states - mean) ** 2, -1)[:, None, None]
    else:
        deviations = states[None] - mean[..., None]
        scatter = einsum("ris,rjs->rij", weights[:, None] * deviations, deviations)
    return Sums(peak, total, squares, mean + origin.T, scatter)


def merge(parts: Sums) -> Sums:
    """Merge sums along their leading axis."""
    peak = parts.peak.max(0)
    root = jnp.exp((parts.peak - _finite(peak)[None]) / 2)
    share = root**2 * parts.total
    merged = Sums(peak, share.sum(0), jnp.sum(root**4 * parts.squares, 0))
    if parts.mean is None:
        return merged
    origin = nearest_to_zero(jnp.moveaxis(parts.mean, 0, -1))[..., 0]
    mean = origin + safe_divide(jnp.sum(share * (parts.mean - origin[None]), 0), merged.total)
    shift = parts.mean - mean[None]
    left, right, pair = shift[..., :, None], shift[..., None, :], root[..., :, None] * root[..., None, :]
    if parts.lean is None:
        scatter = jnp.sum(pair * (parts.scatter + parts.total[..., None] * left * right), 0)
        return merged._replace(mean=mean, scatter=scatter)
    lean = parts.lean + parts.overlap * left
    scatter = parts.scatter + lean * right + parts.lean.mT * left
    scatter, lean, overlap = (jnp.sum(pair * term, 0) for term in (scatter, lean, parts.overlap))
    return merged._replace(mean=mean, scatter=scatter, lean=lean, overlap=overlap)


def across_devices(sums: Sums, axis: str | None) -> Sums:
    if axis is None:
        return sums
    # One collective for all the sums: between hosts its latency counts for more than its size.
    runs, fields = len(sums.peak), [field for field in sums if field is not None]
    packed = lax.all_gather(jnp.concatenate([field.reshape(runs, -1) for field in fields], 1), axis)
    parts = jnp.split(packed, [sum(f[0].size for f in fields[:i]) for i in range(1, len(fields))], axis=2)
    gathered = Sums(*(part.reshape(-1, *field.shape) for part, field in zip(parts, fields, strict=True)))
    return merge(gathered._replace(peak=lax.stop_gradient(gathered.peak)))
