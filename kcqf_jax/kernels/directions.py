"""Change a Gaussian along one direction, as a reading does.

A Gaussian is its mean plus its root times a vector of standard normals. A reading of one channel says something of one
combination z of those, which is the product of that vector with a unit `direction`, and nothing of the others.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached, with_derivative_of
from .._support.numerics import epsilon, joined, safe_divide, safe_sqrt
from .._support.roots import triangular, widened
from .._support.tracing import inlined
from .._support.types import Scalar
from .conditioning import Gaussian

Direction = Float[Array, " width"]


@inlined
def length_and_direction(row: Direction) -> tuple[Scalar, Direction]:
    """A row of zeros has the direction 0, along which nothing changes."""
    length = safe_sqrt(jnp.sum(row**2))
    return length, safe_divide(row, length)


@inlined
def with_moments_along(law: Gaussian, direction: Direction, mean: Scalar, variance: Scalar) -> Gaussian:
    """The Gaussian in which z has this mean and variance, and the rest follows from z as before.

    A reflection of the columns gives z one of its own, which is then scaled. To subtract what z loses would leave
    only rounding of a sharp reading under a wide prior.
    """
    along = jnp.sum(law.root * direction[None], 1)
    if len(direction) == 1:
        return Gaussian(law.mean + along * mean, law.root * jnp.where(direction[0] == 0, 1, safe_sqrt(variance)))
    is_own = (jnp.arange(len(direction)) == jnp.argmax(jnp.abs(direction))) & (direction != 0)
    largest = jnp.sum(jnp.where(is_own, direction, 0))
    reflected = along + jnp.sign(largest) * jnp.sum(jnp.where(is_own[None], law.root, 0), 1)
    removed = reflected[:, None] * (direction / (1 + jnp.abs(largest)))[None]
    left = law.root - removed
    left = with_derivative_of(jnp.where(jnp.abs(left) <= 4 * epsilon() * jnp.abs(removed), 0, left), left)
    return Gaussian(law.mean + along * mean, jnp.where(is_own[None], (along * safe_sqrt(variance))[:, None], left))


def merged(shares: Float[Array, " parts"], laws: list[Gaussian]) -> Gaussian:
    """The Gaussian with the moments of their mixture. Its root is at least as wide as theirs."""
    origin = detached(jnp.stack([law.mean for law in laws])[jnp.argmax(shares)])
    offsets = jnp.stack([law.mean - origin for law in laws], 1)
    shift, scales = jnp.sum(offsets * shares[None], 1), safe_sqrt(shares)
    between = (offsets - shift[:, None]) * scales[None]
    root = triangular(joined([*(scales[i] * law.root for i, law in enumerate(laws)), between], 1))
    return Gaussian(origin + shift, widened(root, max(len(root), laws[0].root.shape[1])))
