"""Small numerical pieces that stay finite, with finite gradients, at singular points."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Real, Shaped

from .types import PerSample, Scalar, Square, States, StateVector, Values

# Accelerators round the inputs of a product to 8 or 11 bits unless told otherwise.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)

LOG_2PI = 1.8378770664093453
# Below this, some 1,400 standard deviations out, float32 rounding of a log weight changes it by 10%.
LEAST_LOG_WEIGHT = -1e6


def epsilon() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps)


def largest_value() -> float:
    """Beyond this a state has blown up: a sum of its squares would overflow."""
    return 1e15 if jnp.result_type(float) == jnp.float32 else 1e150


def spacing(x: Values) -> Values:
    """The gap between floats at x: its power of two, which is its bits less the mantissa, times epsilon."""
    bits = lax.bitcast_convert_type(jnp.abs(x), jnp.int32 if x.dtype == jnp.float32 else jnp.int64)
    mantissa = jnp.finfo(x.dtype).nmant
    return epsilon() * lax.bitcast_convert_type(bits >> mantissa << mantissa, x.dtype)


@jax.jit
def safe_sqrt(x: Values) -> Values:
    """The square root, with slope 0 at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def safe_divide(a: Real[Array, "..."] | Bool[Array, "..."] | float, b: Real[Array, "..."]) -> Float[Array, "..."]:
    """a / b, and 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def symmetric(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return (matrix + matrix.mT) / 2


def gram(rows: Float[Array, "*batch n m"]) -> Float[Array, "*batch n n"]:
    """rows @ rows.T, which is positive semi-definite by construction."""
    if rows.shape[-1] <= 8:  # a batch of tiny matrix products is slow on a CPU
        return sum((c[..., :, None] * c[..., None, :] for c in jnp.unstack(rows, axis=-1)), jnp.zeros(()))
    return symmetric(matmul(rows, rows.mT))


def nearest_to_zero(samples: Float[Array, "*batch samples"]) -> Float[Array, "*batch 1"]:
    """The point of the samples' range that is nearest 0, along the last axis.

    Subtracting it takes a large common offset out of a sum, and unlike a mean no outlier can move it away.
    """
    samples = lax.stop_gradient(samples)
    return jnp.clip(0, samples.min(-1, keepdims=True), samples.max(-1, keepdims=True))


def weighted_moments(states: States, weights: PerSample) -> tuple[StateVector, States]:
    """The mean, and deviations whose Gram matrix is the covariance."""
    origin = nearest_to_zero(states)
    shift = jnp.sum((states - origin) * weights[None], -1, keepdims=True)
    return (origin + shift)[:, 0], (states - origin - shift) * safe_sqrt(weights)[None]


@jax.jit
def psd_cholesky(cov: Square) -> Square:
    """A lower-triangular L with L @ L.T = cov, for a singular cov too. Null directions get a zero column."""
    size = len(cov)
    index = jnp.arange(size)

    def eliminate(rest: Square, j: Int[Array, ""]) -> tuple[Square, Float[Array, " size"]]:
        null = rest[j, j] <= epsilon() * cov[j, j]
        column = jnp.where(null | (index < j), 0, rest[j] * lax.rsqrt(jnp.where(null, 1, rest[j, j])))
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, symmetric(cov), index, unroll=size <= 4)[1].T


def masked_covariance(cov: Square, keep: Bool[Array, " size"]) -> Square:
    """The covariance of the kept entries, with independent unit entries standing in for the others."""
    return jnp.where(keep[:, None] & keep[None], cov, jnp.eye(len(cov)))


def whitener(cov: Square, keep: Bool[Array, " size"]) -> tuple[Square, Scalar]:
    """W and c such that the kept entries r of a N(0, cov) vector have log density c - |W r|^2 / 2."""
    root = psd_cholesky(masked_covariance(cov, keep))
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.diag(keep.astype(cov.dtype)), lower=True)
    return inverse, -jnp.log(jnp.diag(root)).sum() - LOG_2PI / 2 * keep.sum()


def with_jitter(cov: Square) -> Square:
    """Lift the diagonal by a rounding error, so that a smooth kernel's matrix can be inverted."""
    return cov + 4 * len(cov) * epsilon() * jnp.diag(jnp.diag(cov))


def wrap(angle: Values, period: Float[Array, "..."] | None) -> Values:
    """Bring each entry within half a period of 0. A period of 0 leaves it alone."""
    return angle if period is None else angle - period * jnp.round(safe_divide(angle, period))


def push(ring: Shaped[Array, "depth *shape"], newest: Shaped[Array, "*shape"]) -> Shaped[Array, "depth *shape"]:
    """Put `newest` first along the leading axis, and drop the last entry."""
    return jnp.concatenate([jnp.asarray(newest, ring.dtype)[None], ring[:-1]])
