"""Small numerical pieces that stay finite, with finite gradients, at singular points."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Real, Shaped

from .types import PerSample, States, StateVector, Values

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


def safe_log(x: Values) -> Values:
    """The log, which is -inf at 0 and has slope 0 there."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf)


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


def wrap(angle: Values, period: Float[Array, "..."] | None) -> Values:
    """Bring each entry within half a period of 0. A period of 0 leaves it alone."""
    return angle if period is None else angle - period * jnp.round(safe_divide(angle, period))


def push(ring: Shaped[Array, "depth *shape"], newest: Shaped[Array, "*shape"]) -> Shaped[Array, "depth *shape"]:
    """Put `newest` first along the leading axis, and drop the last entry."""
    return jnp.concatenate([jnp.asarray(newest, ring.dtype)[None], ring[:-1]])
