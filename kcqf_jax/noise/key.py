"""Process noise for a transition that draws its own random numbers."""

import jax
import jax.numpy as jnp

from .._support.draws import Draws
from .._support.types import NoiseValues, Row, Square, Vector
from .white import Fresh

_PIECES, _LEVELS = 4, 2**16


class Key(Fresh):
    """Process noise whose `w` is a fresh random seed for `jax.random`, so that the transition draws what it likes.

    Every method that samples takes it. It may also be one leaf of a pytree of noises. Draws that JAX can
    differentiate, such as `jax.random.normal` and `jax.random.gamma`, pass gradients on.

    Example:
        >>> deaths = lambda alive, key, k, u: alive - jax.random.binomial(key, alive, 0.1)
        >>> counts = kx.noise.Reading(lambda alive, k, u: kx.Poisson(alive))
        >>> cohort = kx.Model(100, deaths, kx.noise.Key(), lambda alive, k, u: alive, counts)
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return (_PIECES,)

    def advance(self, memory: None, draws: Draws, row: Row) -> tuple[None, NoiseValues]:
        pieces = draws.in_groups(lambda key, size: jax.random.bits(key, (size, _PIECES), jnp.uint16))
        return None, pieces.astype(float)

    def mean(self, row: Row) -> Vector:
        return jnp.full(_PIECES, (_LEVELS - 1) / 2)

    def covariance(self, i: Row, j: Row) -> Square:
        return jnp.where(i == j, jnp.eye(_PIECES) * ((_LEVELS**2 - 1) / 12), 0)
