"""The little that the filters need of quaternions. Each is (w, x, y, z), along the first axis."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .numerics import safe_divide, safe_sqrt

Quaternions = Float[Array, "4 *each"]
Angles = Float[Array, "3 *each"]  # about the body's axes

_SQUARINGS = 10
_LEAST_COSINE = 1e-3


def length(q: Float[Array, "_ *each"]) -> Float[Array, "1 *each"]:
    return safe_sqrt(jnp.sum(q**2, 0, keepdims=True))


def unit(q: Quaternions) -> Quaternions:
    """Four zeros stand for no rotation."""
    size = length(q)
    return safe_divide(q, size).at[:1].add(jnp.where(size == 0, 1.0, 0.0))


def product(p: Float[Array, "4 ..."], q: Float[Array, "4 ..."]) -> Float[Array, "4 ..."]:
    p, q = jnp.broadcast_arrays(p, q)
    scalar = p[:1] * q[:1] - jnp.sum(p[1:] * q[1:], 0, keepdims=True)
    return jnp.concatenate([scalar, p[:1] * q[1:] + q[:1] * p[1:] + jnp.cross(p[1:], q[1:], axis=0)])


def conjugate(q: Quaternions) -> Quaternions:
    return jnp.concatenate([q[:1], -q[1:]])


def change_for(q: Float[Array, "4 ..."], angles: Float[Array, "3 ..."]) -> Float[Array, "4 ..."]:
    """What to add to q, to turn it by these angles if they are small."""
    return product(q, jnp.concatenate([jnp.zeros_like(angles[:1]), angles / 2]))


def angles_for(q: Float[Array, "4 ..."], change: Float[Array, "4 ..."]) -> Float[Array, "3 ..."]:
    """The inverse of `change_for`. A change of length alone turns nothing."""
    return 2 * safe_divide(product(conjugate(q), change)[1:], jnp.sum(q**2, 0, keepdims=True))


def turned(q: Float[Array, "4 ..."], angles: Float[Array, "3 ..."]) -> Float[Array, "4 ..."]:
    half = length(angles) / 2
    return product(q, jnp.concatenate([jnp.cos(half), jnp.sinc(half / jnp.pi) * angles / 2]))


def angles_between(origin: Quaternions, q: Quaternions) -> Angles:
    """Those that turn `origin` into q, the short way round."""
    step = product(conjugate(unit(origin)), unit(on_the_side_of(origin, q)))
    sine = length(step[1:])
    return 2 * step[1:] * jnp.where(sine == 0, 1, safe_divide(jnp.arctan2(sine, step[:1]), sine))


def on_the_side_of(centre: Float[Array, "4 ..."], q: Quaternions) -> Quaternions:
    """Of q and -q, which are one rotation, the nearer to `centre`."""
    return jnp.where(jnp.sum(centre * q, 0, keepdims=True) < 0, -q, q)


def in_the_plane_of(centre: Quaternions, q: Quaternions) -> Quaternions:
    """The multiple of q that lies in the plane which touches the sphere at `centre`."""
    q, size = on_the_side_of(centre, q), length(centre)
    return q * safe_divide(
        size**2, jnp.maximum(jnp.sum(centre * q, 0, keepdims=True), _LEAST_COSINE * size * length(q))
    )


def laid_flat(centre: Quaternions, q: Quaternions) -> Quaternions:
    """The point of that plane whose distance from `centre` is true to the angle between them."""
    return centre + change_for(centre, angles_between(centre, q))


def mean_rotation(
    q: Quaternions, weights: Float[Array, "..."], samples: int, total: Callable[[Array], Array]
) -> Float[Array, "4 ..."]:
    """Markley's mean, for which q and -q are alike: the leading eigenvector of the mean of q q^T.

    It is found by squaring that matrix again and again. The axis of the `samples` is kept.
    """
    q, weights = lax.stop_gradient((jnp.nan_to_num(q, posinf=0, neginf=0), weights))
    matrix = total(jnp.sum((weights * q)[:, None] * q[None], samples + 1, keepdims=True))
    for _ in range(_SQUARINGS):
        matrix = safe_divide(matrix, jnp.abs(matrix).max((0, 1), keepdims=True))
        matrix = jnp.sum(matrix[:, :, None] * matrix[None], 1)
    largest = jnp.argmax(jnp.stack([matrix[i, i] for i in range(4)]), 0)
    leading = unit(jnp.take_along_axis(matrix, largest[None, None], 1)[:, 0])
    return on_the_side_of(total(jnp.sum(weights * q, samples, keepdims=True)), leading)
