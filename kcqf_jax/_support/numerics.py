"""Small numerical pieces that stay finite, with finite gradients, at singular points."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Real, Shaped

from .types import Values

# Accelerators round the inputs of a product to 8 or 11 bits unless told otherwise.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)

LOG_2PI = 1.8378770664093453
# Below this, some 1,400 standard deviations out, float32 rounding of a log weight changes it by 10%.
LEAST_LOG_WEIGHT = -1e6
_MOST_FUSED_PRODUCTS = 256
_MOST_OUTER_PRODUCTS = 8
_LONGEST_SLICED_STRIDE = 128


def epsilon() -> float:
    """The relative spacing of the floats in use."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def largest_value() -> float:
    """Beyond this a state has blown up: a sum of its squares would overflow."""
    return 1e15 if jnp.result_type(float) == jnp.float32 else 1e150


def spacing(x: Values) -> Values:
    """The gap between floats at x: its power of two, which is its bits less the mantissa, times epsilon."""
    if x.dtype != jnp.float32:  # a TPU holds float64 as two floats, and has no bits of it to give
        return epsilon() * jnp.exp2(jnp.floor(jnp.log2(lax.stop_gradient(jnp.abs(x)))))
    bits = lax.bitcast_convert_type(jnp.abs(x), jnp.int32)
    mantissa = jnp.finfo(x.dtype).nmant
    return epsilon() * lax.bitcast_convert_type(bits >> mantissa << mantissa, x.dtype)


@jax.jit
def safe_sqrt(x: Values) -> Values:
    """The square root, with slope 0 at 0."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def safe_hypot(a: Values, b: Values) -> Values:
    """The slopes of `jnp.hypot` are NaN at 0 in JAX 0.12, and near 0 in JAX 0.10."""
    scale = lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    scale = jnp.where(scale > 0, scale, 1)
    return scale * safe_sqrt((a / scale) ** 2 + (b / scale) ** 2)


def safe_log(x: Values) -> Values:
    """The log, which is -inf at 0 and has slope 0 there."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf)


def safe_divide(a: Real[Array, "..."] | Bool[Array, "..."] | float, b: Real[Array, "..."]) -> Float[Array, "..."]:
    """a / b, and 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def finite_peak(peak: Values) -> Values:
    """What to subtract from log weights whose largest is `peak`, even if all of them are -inf."""
    return jnp.where(peak == -jnp.inf, 0, peak)


def padded(values: Shaped[Array, "..."], *widths: tuple[int, int]) -> Shaped[Array, "..."]:
    """With so many zeros before and after, along each axis. It traces far less than `jnp.pad`."""
    if not any(map(any, widths)):
        return values
    return lax.pad(values, np.zeros((), values.dtype), [(before, after, 0) for before, after in widths])


def joined(parts: Sequence[Shaped[Array, "..."]], axis: int = 0) -> Shaped[Array, "..."]:
    """`jnp.concatenate`, with no operation traced for parts that are empty."""
    return lax.concatenate([part for part in parts if part.shape[axis]] or parts[:1], axis)


def diagonal(matrices: Float[Array, "..."], axis: int = -2) -> Float[Array, "..."]:
    """Of the matrices that lie along `axis` and the next, in place of those two axes.

    It is a strided slice. `jnp.diagonal` traces a gather and a masked sum, and picks one for each platform.
    """
    shape, axis = matrices.shape, axis % matrices.ndim
    size = shape[axis]
    flat = matrices.reshape(*shape[:axis], size * size, *shape[axis + 2 :])
    return lax.slice_in_dim(flat, 0, size * size, size + 1, axis)


def columns(values: Shaped[Array, "*rows all"], index: Int[Array, " some"]) -> Shaped[Array, "*rows some"]:
    """`values[..., index]`, for an index that is known to be in range, which then needs no check."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def evenly_picked(values: Shaped[Array, "*rows all"], stride: int) -> Shaped[Array, "*rows some"]:
    """`values[..., ::stride]`. A TPU's compiler runs out of memory on a slice with a long stride."""
    if stride <= _LONGEST_SLICED_STRIDE:
        return values[..., ::stride]
    return columns(values, jnp.arange(0, values.shape[-1], stride, dtype=jnp.int32))


def small_matmul(
    left: Float[Array, "rows inner"], right: Float[Array, "inner columns"]
) -> Float[Array, "rows columns"]:
    """A matrix product. A tiny one is written as a sum of products, which XLA can fuse with its neighbours."""
    if left.size * right.shape[1] > _MOST_FUSED_PRODUCTS:
        return matmul(left, right)
    return jnp.sum(left[:, :, None] * right[None], 1)


def symmetric(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return (matrix + matrix.mT) / 2


def gram(rows: Float[Array, "*batch n m"]) -> Float[Array, "*batch n n"]:
    """rows @ rows.T, which is positive semi-definite by construction."""
    if rows.shape[-2] == 1:
        return jnp.sum(rows**2, -1, keepdims=True)
    if rows.shape[-1] <= _MOST_OUTER_PRODUCTS:  # a batch of tiny matrix products is slow on a CPU
        return sum((c[..., :, None] * c[..., None, :] for c in jnp.unstack(rows, axis=-1)), jnp.zeros(()))
    return symmetric(matmul(rows, rows.mT))


def wrap(angle: Values, period: Float[Array, "..."] | None) -> Values:
    """Bring each entry within half a period of 0. A period of 0 leaves it alone."""
    return angle if period is None else angle - period * jnp.round(safe_divide(angle, period))


def push(ring: Shaped[Array, "depth *shape"], newest: Shaped[Array, "*shape"]) -> Shaped[Array, "depth *shape"]:
    """Put `newest` first along the leading axis, and drop the last entry."""
    return jnp.concatenate([jnp.asarray(newest, ring.dtype)[None], ring[:-1]])
