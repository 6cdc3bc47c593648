"""What is known of an array in a program whose arguments lie in a box: its interval, and perhaps a line.

An interval forgets that x - x is 0. A line does not: it writes the array as a linear function of the arguments, give or
take a remainder. Sums keep that exactly. Any other operation takes its Jacobian at the middle of its operand's
interval, and bounds the rest by the interval of its second derivative. Where a function jumps, the line is flat.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._support.derivatives import detached, detached_where
from .arithmetic import ROUNDINGS, Interval, is_float, rounding_of, times
from .functions import Elementary, error_of


class Line(NamedTuple):
    """The array is within `remainder` of `centre` plus `slopes` times the arguments' offsets from their middles."""

    centre: Array
    slopes: Array  # with an axis for the arguments first
    remainder: Array
    radii: Array  # the largest offsets

    @staticmethod
    def flat(box: Interval, radii: Array) -> "Line":
        return Line(box.middle, jnp.zeros((len(radii), *box.lower.shape), box.lower.dtype), box.radius, radii)

    @property
    def reach(self) -> Array:
        """How far the array can be from `centre`."""
        radii = self.radii.reshape(-1, *[1] * self.centre.ndim).astype(self.slopes.dtype)
        return (times(jnp.abs(self.slopes), radii).sum(0) + self.remainder) * (
            1 + (len(radii) + 2) * float(jnp.finfo(radii.dtype).eps)
        )

    def where(self, condition: Array, otherwise: "Line") -> "Line":
        conditions = condition, condition[None], condition
        return Line._make([*map(jnp.where, conditions, self[:3], otherwise[:3]), self.radii])

    def through(self, function: Callable[[Array], Array], of_sizes: Callable[[Array], Array]) -> "Line":
        """After a linear function. `of_sizes` is the same with its coefficients made positive."""
        return Line(function(self.centre), jax.vmap(function)(self.slopes), of_sizes(self.remainder), self.radii)

    def scaled(self, factor: Array) -> "Line":
        return Line(
            self.centre * factor, self.slopes * factor[None], times(self.remainder, jnp.abs(factor)), self.radii
        )

    def plus(self, other: "Line") -> "Line":
        return Line._make([*map(jnp.add, self[:3], other[:3]), self.radii])

    def moved(self, shift: Array | float = 0.0, remainder: Array | float = 0.0) -> "Line":
        return self._replace(centre=self.centre + shift, remainder=self.remainder + remainder)


class Value(NamedTuple):
    """If it does not depend on the arguments it has a `point`, and its interval holds only the rounding of that."""

    box: Interval
    line: Line | None = None
    point: Array | None = None

    @staticmethod
    def of(operand: "Value | Array") -> "Value":
        return operand if isinstance(operand, Value) else Value(Interval(operand, operand), point=operand)

    def line_or_flat(self, radii: Array) -> Line:
        return Line.flat(self.box, radii) if self.line is None else self.line

    @property
    def size(self) -> Array:
        """A bound on the magnitude of the array, and on that of the terms of its line."""
        if self.line is None:
            return detached(self.box.size)
        return detached(jnp.maximum(self.box.size, jnp.abs(self.line.centre) + self.line.reach))

    def broadcast(self, shape: tuple[int, ...]) -> "Value":
        if self.box.lower.shape == shape:
            return self

        def spread(values: Array) -> Array:
            return jnp.broadcast_to(values, shape)

        point = None if self.point is None else spread(self.point)
        return Value(self.box.map(spread), self.line and self.line.through(spread, spread), point)


def radii_of(*values: Value) -> Array | None:
    """None if none of them has a line."""
    return next((value.line.radii for value in values if value.line is not None), None)


def finished(box: Interval, line: Line, size: Array, roundings: float = 2 * ROUNDINGS) -> Value:
    """Allow for the rounding of terms of that size. Each of the two bounds then gains what the other knows better."""
    line = line.moved(remainder=rounding_of(size + line.remainder, roundings))
    reach = line.reach
    is_finite = jnp.abs(line.centre) + line.remainder + jnp.abs(line.slopes).sum(0) < jnp.inf
    box = box.within(Interval.about(line.centre, reach)).where(is_finite, box)
    return Value(box, line.where(is_finite & (line.remainder <= box.radius), Line.flat(box, line.radii)))


def add(a: Value, b: Value) -> Value:
    if (radii := radii_of(a, b)) is None:
        return Value(a.box + b.box)
    return finished(a.box + b.box, a.line_or_flat(radii).plus(b.line_or_flat(radii)), a.size + b.size)


def negate(a: Value) -> Value:
    return Value(-a.box, a.line and a.line.through(jnp.negative, lambda sizes: sizes))


def multiply(a: Value, b: Value) -> Value:
    """With middles m and n, a b is m b + a n - m n, give or take the product of the radii."""
    if (radii := radii_of(a, b)) is None:
        return Value(a.box * b.box)
    (m, n), size = (a.box.middle, b.box.middle), times(a.size, b.size)
    if a.line is None or b.line is None:
        constant, other = (a, b) if a.line is None else (b, a)
        line = other.line_or_flat(radii).scaled(constant.box.middle)
        return finished(a.box * b.box, line.moved(remainder=times(constant.box.radius, other.box.size)), size)
    line = a.line.scaled(n).plus(b.line.scaled(m)).moved(-m * n, times(a.box.radius, b.box.radius))
    return finished(a.box * b.box, line, 2 * size)


def bilinear(product: Callable[[Array, Array], Array], a: Value, b: Value, terms: int) -> Value:
    """Likewise for a sum of so many products."""

    def of_sizes(left: Array, right: Array) -> Array:
        """An infinite size reaches only the results that it is a term of."""
        (left, no_left), (right, no_right) = ((jnp.where(v < jnp.inf, v, 0), ~(v < jnp.inf)) for v in (left, right))
        reached = product(no_left.astype(left.dtype), right + no_right) + product(left, no_right.astype(left.dtype))
        return jnp.where(reached > 0, jnp.inf, product(left, right))

    def rounded(own: Value) -> Array:
        """Its radius, and its share of the product's rounding. A known zero has neither."""
        size = own.size
        return jnp.where(size == 0, 0, own.box.radius + rounding_of(size, 2 * terms + ROUNDINGS))

    (m, r), (n, s) = ((own.box.middle, rounded(own)) for own in (a, b))
    centre, of_radii = product(m, n), of_sizes(r, s)
    box = Interval.about(centre, of_sizes(jnp.abs(m), s) + of_sizes(r, jnp.abs(n)) + of_radii)
    if (radii := radii_of(a, b)) is None:
        return Value(box)
    left = a.line_or_flat(radii).through(lambda own: product(own, n), lambda own: of_sizes(own, jnp.abs(n)))
    right = b.line_or_flat(radii).through(lambda own: product(m, own), lambda own: of_sizes(jnp.abs(m), own))
    return finished(box, left.plus(right).moved(-centre, of_radii), of_sizes(a.size, b.size), 4 * terms + ROUNDINGS)


def smooth(function: Elementary, a: Value) -> Value:
    """By Taylor's theorem about the middle of the operand's interval."""
    if a.line is None:
        return Value(function(a.box))
    box = function(x := function.in_domain(a.box))
    # At a pole the line is flat. Its infinite derivatives would still turn a gradient into NaN.
    x = detached_where(~function.curvature(*detached((x, box))).is_finite, x)
    middle, y = Interval(x.middle, x.middle), function(x)
    at_middle, curvature = function(middle), function.curvature(x, y)
    slope = function.slope(middle, at_middle)
    is_smooth = (y if function.levels_off else curvature).is_finite & slope.is_finite & x.is_finite
    radius, slope = jnp.where(is_smooth, x.radius, 0), slope.where(is_smooth, slope.map(jnp.zeros_like))
    if function.levels_off:
        below, above = jnp.where(is_smooth, at_middle.upper - slope.lower * radius - y.lower, 0), 0.0
        below, steepest = jnp.maximum(below, 0), slope.size
    else:
        below, above = (jnp.where(is_smooth, jnp.maximum(end, 0), 0) for end in (-curvature.lower, curvature.upper))
        below, above, steepest = below * radius**2 / 2, above * radius**2 / 2, slope.size + (below + above) * radius
    remainder = at_middle.radius + slope.radius * radius + (below + above) / 2
    remainder = jnp.where(is_smooth, remainder + error_of(function, x, y, steepest), jnp.inf)
    shift = at_middle.middle + (above - below) / 2
    line = a.line.moved(-x.middle).scaled(slope.middle).moved(shift, remainder)
    return finished(box, line, 2 * steepest * a.size + y.size)


def absolute(a: Value) -> Value:
    """Across the kink, the line runs halfway between it and the chord."""
    if a.line is None:
        return Value(abs(a.box))
    lower, upper = a.box
    kinked = (lower < 0) & (upper > 0)
    lower, upper = (jnp.where(kinked & a.box.is_finite, end, side) for end, side in ((lower, -1), (upper, 1)))
    slope = jnp.where(kinked, (upper + lower) / (upper - lower), jnp.where(a.box.lower < 0, -1, 1))
    half_gap = jnp.where(kinked, jnp.maximum(upper * (1 - slope), -lower * (1 + slope)) / 2, 0)
    line = a.line.scaled(slope).moved(half_gap, jnp.where(kinked & ~a.box.is_finite, jnp.inf, half_gap))
    return finished(abs(a.box), line, a.size)


def chosen(may_be: list[Array], cases: list[Value]) -> Value:
    """Each entry is that of one of the cases that it may be. Where that is not sure, the line is flat."""
    box, counted = cases[0].box, may_be[0]
    for possible, case in zip(may_be[1:], cases[1:], strict=True):
        both = box.hull(case.box) if is_float(box.lower) else _whole_hull(box, case.box)
        box, counted = both.where(counted, case.box).where(possible, box), counted | possible
    if (radii := radii_of(*cases)) is None:
        return Value(box)
    line, is_sure = Line.flat(box, radii), sum(possible.astype(jnp.int32) for possible in may_be) == 1
    for possible, case in zip(may_be, cases, strict=True):
        line = line if case.line is None else case.line.where(possible & is_sure, line)
    return Value(box, line)


def _whole_hull(a: Interval, b: Interval) -> Interval:
    return Interval(jnp.minimum(a.lower, b.lower), jnp.maximum(a.upper, b.upper))


def larger(a: Value, b: Value) -> Value:
    """Where either may be, it is half of their sum and their distance."""
    box = Interval(*map(jnp.maximum, a.box, b.box))
    if (radii := radii_of(a, b)) is None:
        return Value(box)
    line = add(add(a, b), absolute(add(a, negate(b)))).line_or_flat(radii).scaled(jnp.full_like(box.lower, 0.5))
    line = b.line_or_flat(radii).where(b.box.lower >= a.box.upper, line)
    return finished(box, a.line_or_flat(radii).where(a.box.lower >= b.box.upper, line), box.size)
