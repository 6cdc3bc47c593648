"""The law of a noise's next row given its last few: key conditions, for the particle filter."""

import jax
import jax.numpy as jnp

from .._support.draws import Draws
from .._support.numerics import einsum, masked_covariance, psd_cholesky, with_jitter
from .._support.types import NoiseRows, NoiseValues, Row
from ..distributions import Distribution
from .autoregressive import AR
from .base import Noise, normal_from_root


def first_past(noise: Noise, n_keys: int, draws: Draws) -> NoiseRows:
    """The rows before the first, newest first, of shape (depth, size, count)."""
    if not noise.gaussian:
        return noise.begin(draws)
    # A Gaussian conditional ignores them. An AR(p) noise has no use for more than p.
    depth = min(n_keys, noise.order) if isinstance(noise, AR) else n_keys
    return jnp.zeros((depth, noise.size, draws.count))


def given_past(noise: Noise, past: NoiseRows, row: Row) -> tuple[NoiseValues, Distribution]:
    """This row is the first result, of shape (size, count), plus a draw from the second."""
    if isinstance(noise, AR) and not noise.gaussian:
        unstable = 0 * noise.stationary[0, 0]  # NaN for explosive traced coefficients
        return einsum("pij,pjn->in", noise.matrices, past) + unstable, noise.innovation
    depth, size, _ = past.shape
    rows = jnp.append(row - 1 - jnp.arange(depth, dtype=row.dtype), row)
    exists, rows = jnp.repeat(rows >= 0, size), jnp.maximum(rows, 0)
    root = psd_cholesky(with_jitter(masked_covariance(noise.covariance_matrix(rows), exists)))
    earlier = root[:-size, :-size]
    earlier = earlier + jnp.diag(jnp.where(jnp.diag(earlier) == 0, 1.0, 0.0))
    gain = jax.scipy.linalg.solve_triangular(earlier, root[-size:, :-size].T, lower=True, trans="T")
    means = jax.vmap(noise.mean)(rows)
    shift = einsum("pji,pjn->in", gain.reshape(depth, size, size), past - means[:-1, :, None])
    return shift, normal_from_root(means[-1], root[-size:, -size:])
