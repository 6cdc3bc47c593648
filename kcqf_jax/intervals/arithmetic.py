"""Intervals, and their sums and products, rounded outwards."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# Of the floats' relative spacing. One rounding costs a half, and a division on an accelerator up to two and a half.
ROUNDINGS = 4


def is_float(values: Array) -> bool:
    return jnp.issubdtype(values.dtype, jnp.floating)


def rounding_of(size: Array, roundings: float | Array = ROUNDINGS) -> Array:
    """A bound on that many roundings of numbers of this size. A device may also flush the smallest floats to zero."""
    floats = jnp.finfo(size.dtype)
    return lax.stop_gradient(roundings * float(floats.eps) * jnp.abs(size) + 4 * float(floats.tiny))


def times(a: Array, b: Array) -> Array:
    """A product in which zero times infinity is zero, as it is for the numbers that an infinite end stands for."""
    product = a * b
    return jnp.where(jnp.isnan(product) & ((a == 0) | (b == 0)), 0, product) if is_float(product) else product


class Interval(NamedTuple):
    """Arrays of one shape. An end may be infinite. For bools, `lower` is "surely" and `upper` is "perhaps"."""

    lower: Array
    upper: Array

    @staticmethod
    def about(centre: Array, radius: Array) -> "Interval":
        radius = radius + rounding_of(jnp.abs(centre) + radius, 1)
        return Interval(centre - radius, centre + radius).or_everything()

    def map(self, function: Callable[[Array], Array]) -> "Interval":
        return Interval(function(self.lower), function(self.upper))

    @property
    def size(self) -> Array:
        """The largest magnitude."""
        return jnp.maximum(-self.lower, self.upper)

    @property
    def is_finite(self) -> Array:
        return self.upper - self.lower < jnp.inf

    @property
    def is_empty(self) -> Array:
        return self.lower > self.upper

    @property
    def middle(self) -> Array:
        """It is 0 if an end is infinite."""
        return jnp.where(self.is_finite, self.lower / 2 + self.upper / 2, 0)

    @property
    def radius(self) -> Array:
        """Enough to reach both ends from `middle`."""
        return jnp.where(self.is_finite, self.upper / 2 - self.lower / 2 + rounding_of(self.size, 1), jnp.inf)

    def holds(self, value: Array | float) -> Array:
        return (self.lower <= value) & (value <= self.upper)

    def or_everything(self) -> "Interval":
        """With an infinite end in place of one that is NaN, or that has overflowed inwards."""
        lower, upper = self
        return Interval(jnp.where(lower < jnp.inf, lower, -jnp.inf), jnp.where(upper > -jnp.inf, upper, jnp.inf))

    def widened(self, roundings: float | Array = ROUNDINGS, beside: float | Array = 0.0) -> "Interval":
        """By so many roundings of each end, whose magnitude counts as larger by what stands `beside` it."""
        if not is_float(self.lower):
            return self
        below, above = (rounding_of(jnp.abs(end) + beside, roundings) for end in self)
        return Interval(self.lower - below, self.upper + above).or_everything()

    def where(self, condition: Array | np.ndarray, otherwise: "Interval") -> "Interval":
        return Interval(*(jnp.where(condition, own, other) for own, other in zip(self, otherwise, strict=True)))

    def within(self, other: "Interval") -> "Interval":
        """The intersection, which may be empty."""
        return Interval(jnp.maximum(self.lower, other.lower), jnp.minimum(self.upper, other.upper))

    def hull(self, other: "Interval") -> "Interval":
        """A NaN that a function returns on purpose is no value, and is left out."""
        return Interval(jnp.fmin(self.lower, other.lower), jnp.fmax(self.upper, other.upper))

    def _like(self, other: "Interval | float") -> "Interval":
        return other if isinstance(other, Interval) else Interval(*[jnp.full_like(self.lower, other)] * 2)

    def __neg__(self) -> "Interval":
        return Interval(-self.upper, -self.lower)

    def __abs__(self) -> "Interval":
        return Interval(jnp.maximum(jnp.maximum(self.lower, -self.upper), 0), self.size)

    def __add__(self, other: "Interval | float") -> "Interval":  # pyright: ignore[reportIncompatibleMethodOverride]
        """The terms are widened, and not the sum, since the compiler may add them to others first."""
        a, b = self.widened(), self._like(other).widened()
        total = Interval(a.lower + b.lower, a.upper + b.upper)
        return total.or_everything() if is_float(a.lower) else total

    def __sub__(self, other: "Interval | float") -> "Interval":
        return self + -self._like(other)

    def __mul__(self, other: "Interval | float") -> "Interval":  # pyright: ignore[reportIncompatibleMethodOverride]
        if not isinstance(other, Interval):
            return (self if other > 0 else -self).map(lambda end: abs(other) * end).widened()
        return hull_of([times(a, b) for a in self for b in other]).widened()

    def squared(self) -> "Interval":
        return abs(self).map(jnp.square).widened()

    def reciprocal(self) -> "Interval":
        has_pole = self.holds(0)
        lower, upper = (1 / jnp.where(has_pole, 1, end) for end in (self.upper, self.lower))
        return Interval(jnp.where(has_pole, -jnp.inf, lower), jnp.where(has_pole, jnp.inf, upper)).widened()

    def power(self, exponent: int) -> "Interval":
        if exponent < 0:
            return self.power(-exponent).reciprocal()
        return (self if exponent % 2 else abs(self)).map(lambda end: end**exponent).widened(ROUNDINGS + exponent)


def hull_of(candidates: list[Array]) -> Interval:
    """Any that are NaN are left out."""
    lower, upper = candidates[0], candidates[0]
    least, most = (jnp.fmin, jnp.fmax) if is_float(lower) else (jnp.minimum, jnp.maximum)
    for candidate in candidates[1:]:
        lower, upper = least(lower, candidate), most(upper, candidate)
    return Interval(lower, upper)
