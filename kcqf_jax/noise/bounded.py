"""Bounded noise with memory."""

import jax.numpy as jnp

from .._support.draws import Draws
from .._support.types import NoiseValues, Row, Square, Vector
from ..distributions.bounded import Bounded
from .base import Noise


class Drifting(Noise):
    """A `Bounded` that has a `change`. The memory is its last value."""

    bounds: Bounded

    @property
    def shape(self) -> tuple[int, ...]:
        return self.bounds.shape

    def begin(self, draws: Draws) -> NoiseValues:
        return draws.sample(self.bounds)

    def advance(self, memory: NoiseValues, draws: Draws, row: Row) -> tuple[NoiseValues, NoiseValues]:
        bounds = self.bounds
        assert bounds.change is not None
        lower, upper, change = (values.reshape(-1, 1) for values in (bounds.lower, bounds.upper, bounds.change))
        value = bounds.between(draws.key, jnp.maximum(memory - change, lower), jnp.minimum(memory + change, upper))
        return value, value

    def mean(self, row: Row) -> Vector:
        return self.bounds.moments()[0]

    def covariance(self, i: Row, j: Row) -> Square:
        return self.bounds.moments()[1]
