"""The law of a noise's next row given its last few: key conditions, for the particle filter."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._support.draws import Draws
from .._support.numerics import einsum, matmul
from .._support.roots import Deviations, definite_cholesky, invertible, masked_covariance, triangular, with_jitter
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
    if isinstance(noise, AR):
        return _autoregressive_conditional(noise, past, row)
    rows = _rows_up_to(row, len(past))
    exists = jnp.repeat(rows >= 0, noise.size)
    root = definite_cholesky(with_jitter(masked_covariance(noise.covariance_matrix(jnp.maximum(rows, 0)), exists)))
    return _conditional(noise, root, past, rows)


def _rows_up_to(row: Row, depth: int) -> Int[Array, " rows"]:
    """The rows of the past, newest first, and then this row."""
    return jnp.append(row - 1 - jnp.arange(depth, dtype=row.dtype), row)


def _conditional(
    noise: Noise, root: Deviations, past: NoiseRows, rows: Int[Array, " _"]
) -> tuple[NoiseValues, Distribution]:
    """From a triangular root of the covariance of those rows."""
    depth, size, _ = past.shape
    gain = jax.scipy.linalg.solve_triangular(
        invertible(root[:-size, :-size]), root[-size:, :-size].T, lower=True, trans="T"
    )
    means = jax.vmap(noise.mean)(jnp.maximum(rows, 0))
    shift = einsum("pji,pjn->in", gain.reshape(depth, size, size), past - means[:-1, :, None])
    return shift, normal_from_root(means[-1], root[-size:, -size:])


def _autoregressive_conditional(noise: AR, past: NoiseRows, row: Row) -> tuple[NoiseValues, Distribution]:
    """The coefficients give a root of the rows' covariance directly, so nothing cancels and no jitter is needed."""
    rows, size, kept = _rows_up_to(row, len(past)), noise.size, len(past) * noise.size
    exists = jnp.repeat(rows[:-1] >= 0, size)
    earlier = jnp.where(exists[:, None], noise.stationary_root[:kept], 0)
    coefficients = noise.matrices.swapaxes(0, 1).reshape(size, -1)
    joint = jnp.block(
        [
            [earlier, jnp.diag(jnp.where(exists, 0.0, 1.0)), jnp.zeros((kept, size))],
            [matmul(coefficients, noise.stationary_root), jnp.zeros((size, kept)), noise.innovation.moments()[1]],
        ]
    )
    return _conditional(noise, triangular(joint, jnp.abs(joint)), past, rows)
