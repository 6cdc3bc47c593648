"""The elementary functions: the range of each over an interval, and those of its first two derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .arithmetic import Interval, hull_of, rounding_of

# Compilers approximate these functions, to within a few floats. This many are allowed for.
APPROXIMATION = 32
_EVERYWHERE = -math.inf, math.inf
Derivative = Callable[[Interval, Interval], Interval]  # from the argument's interval and the result's


class Elementary(NamedTuple):
    """A function that is smooth wherever the bounds of its derivatives are finite."""

    ends: Callable[[Interval], Interval]  # the range, before it is widened
    slope: Derivative
    curvature: Derivative
    domain: tuple[float, float] = _EVERYWHERE
    absolute: float = 0.0  # its error is that of a result which is larger by this much
    levels_off: bool = (
        False  # it rises and is concave, and less so further on. So it is furthest from a tangent at the start.
    )

    def in_domain(self, x: Interval) -> Interval:
        least, most = self.domain
        if self.domain == _EVERYWHERE:
            return x
        return x.map(lambda end: jnp.where(end > least, jnp.where(end < most, end, most), least))

    def __call__(self, x: Interval) -> Interval:
        return self.ends(self.in_domain(x)).widened(APPROXIMATION, self.absolute)


def _rising(function: Callable[[Array], Array]) -> Callable[[Interval], Interval]:
    return lambda x: x.map(function)


def _falling(function: Callable[[Array], Array]) -> Callable[[Interval], Interval]:
    return lambda x: Interval(function(x.upper), function(x.lower))


def _exponential(function: Callable[[Array], Array]) -> Callable[[Interval], Interval]:
    """The compiler may add exponents in place of multiplying the results, so the argument is widened too."""
    return lambda x: x.widened().map(function)


def _passes(x: Interval, phase: float, period: float) -> Array:
    """Whether the interval may hold that phase, give or take whole periods."""
    turns = x.map(lambda end: (end - phase) / period).widened(8, 1.0)
    return jnp.ceil(turns.lower) <= turns.upper


def _wave(function: Callable[[Array], Array], peak: float) -> Callable[[Interval], Interval]:
    def ends(x: Interval) -> Interval:
        x = x.widened()  # for a device that reduces a large angle roughly
        lower, upper = hull_of([function(end) for end in x])
        has_trough, has_peak = (_passes(x, phase, 2 * math.pi) for phase in (peak + math.pi, peak))
        return Interval(jnp.where(has_trough, -1, lower), jnp.where(has_peak, 1, upper))

    return ends


def _tangent(x: Interval) -> Interval:
    has_pole = _passes(x := x.widened(), math.pi / 2, math.pi)
    return Interval(jnp.where(has_pole, -jnp.inf, jnp.tan(x.lower)), jnp.where(has_pole, jnp.inf, jnp.tan(x.upper)))


def _bell(x: Interval) -> Interval:
    return ELEMENTARY["exp"](-x.squared()) * (2 / math.pi**0.5)


def _inverse_root(x: Interval) -> Interval:
    return ELEMENTARY["rsqrt"](x)


def _of_arc(sign: float, radicand: Callable[[Interval], Interval], bend: float) -> tuple[Derivative, Derivative]:
    """For a function whose slope is one over a square root."""
    return (
        lambda x, y: _inverse_root(radicand(x)) * sign,
        lambda x, y: x * _inverse_root(radicand(x)).power(3) * bend,
    )


def _one_less_square(x: Interval) -> Interval:
    return -x.squared() + 1


_LOG_2, _POSITIVE, _UNIT = math.log(2), (0.0, math.inf), (-1.0, 1.0)
ELEMENTARY: dict[str, Elementary] = {
    "exp": Elementary(_exponential(lax.exp), lambda x, y: y, lambda x, y: y),
    "exp2": Elementary(_exponential(lax.exp2), lambda x, y: y * _LOG_2, lambda x, y: y * _LOG_2**2),
    "expm1": Elementary(_exponential(lax.expm1), lambda x, y: y + 1, lambda x, y: y + 1),
    "log": Elementary(_rising(lax.log), lambda x, y: x.reciprocal(), lambda x, y: -x.power(-2), _POSITIVE, 1.0, True),
    "log1p": Elementary(
        _rising(lax.log1p), lambda x, y: (x + 1).reciprocal(), lambda x, y: -(x + 1).power(-2), (-1.0, math.inf)
    ),
    "sqrt": Elementary(
        _rising(lax.sqrt), lambda x, y: y.reciprocal() * 0.5, lambda x, y: y.power(-3) * -0.25, _POSITIVE, 0.0, True
    ),
    "rsqrt": Elementary(_falling(lax.rsqrt), lambda x, y: y.power(3) * -0.5, lambda x, y: y.power(5) * 0.75, _POSITIVE),
    "cbrt": Elementary(_rising(lax.cbrt), lambda x, y: y.power(-2) * (1 / 3), lambda x, y: y.power(-5) * (-2 / 9)),
    "sin": Elementary(_wave(lax.sin, math.pi / 2), lambda x, y: ELEMENTARY["cos"](x), lambda x, y: -y, absolute=1.0),
    "cos": Elementary(_wave(lax.cos, 0.0), lambda x, y: -ELEMENTARY["sin"](x), lambda x, y: -y, absolute=1.0),
    "tan": Elementary(_tangent, lambda x, y: y.squared() + 1, lambda x, y: (y.power(3) + y) * 2, absolute=1.0),
    "asin": Elementary(_rising(lax.asin), *_of_arc(1, _one_less_square, 1), _UNIT),
    "acos": Elementary(_falling(lax.acos), *_of_arc(-1, _one_less_square, -1), _UNIT, 1.0),
    "atan": Elementary(
        _rising(lax.atan),
        lambda x, y: (x.squared() + 1).reciprocal(),
        lambda x, y: x * (x.squared() + 1).power(-2) * -2,
    ),
    "sinh": Elementary(_exponential(lax.sinh), lambda x, y: ELEMENTARY["cosh"](x), lambda x, y: y),
    "cosh": Elementary(lambda x: abs(x.widened()).map(lax.cosh), lambda x, y: ELEMENTARY["sinh"](x), lambda x, y: y),
    "tanh": Elementary(_rising(lax.tanh), lambda x, y: _one_less_square(y), lambda x, y: y * _one_less_square(y) * -2),
    "asinh": Elementary(_rising(lax.asinh), *_of_arc(1, lambda x: x.squared() + 1, -1)),
    "acosh": Elementary(_rising(lax.acosh), *_of_arc(1, lambda x: x.squared() - 1, -1), (1.0, math.inf), 1.0),
    "atanh": Elementary(
        _rising(lax.atanh),
        lambda x, y: _one_less_square(x).reciprocal(),
        lambda x, y: x * _one_less_square(x).power(-2) * 2,
        _UNIT,
    ),
    "logistic": Elementary(
        _rising(lax.logistic),
        lambda x, y: -(y - 0.5).squared() + 0.25,
        lambda x, y: ((y - 0.5).squared() - 0.25) * (y - 0.5) * 2,
        absolute=1.0,
    ),
    "erf": Elementary(_rising(lax.erf), lambda x, y: _bell(x), lambda x, y: x * _bell(x) * -2),
    "erfc": Elementary(_falling(lax.erfc), lambda x, y: -_bell(x), lambda x, y: x * _bell(x) * 2, absolute=1.0),
}


def whole_power(exponent: int) -> Elementary:
    """For an exponent other than 0 and 1."""
    return Elementary(
        lambda x: x.power(exponent),
        lambda x, y: x.power(exponent - 1) * exponent,
        lambda x, y: x.power(exponent - 2) * (exponent * (exponent - 1)),
    )


def power(x: Interval, y: Interval, known: Array | None) -> Interval:
    """x to the y. A negative x has a power only at a whole y, which may be `known`."""
    positive = x.map(lambda end: jnp.where(end > 0, end, 0))
    corners = hull_of([lax.pow(base, exponent) for base in positive for exponent in y.widened()])
    most = hull_of([lax.pow(base, exponent) for base in abs(x) for exponent in y.widened()])
    negative = Interval(-most.upper, most.upper)
    if known is not None:
        is_even, is_whole = known % 2 == 0, known % 1 == 0
        of_size = hull_of([lax.pow(jnp.where(end < 0, -end, 0), known) for end in x])
        negative = of_size.where(is_even, -of_size).where(is_whole, corners)
    both = corners.hull(negative).where(x.upper >= 0, negative)
    return corners.where(x.lower >= 0, both).widened(APPROXIMATION)


def meets_the_cut(y: Interval, x: Interval) -> Array:
    """Whether `atan2` may jump by a whole turn."""
    return y.holds(0) & (x.lower <= 0)


def angle(y: Interval, x: Interval) -> Interval:
    """`atan2`. Away from the cut, its extremes are at the corners."""
    jumps = meets_the_cut(y, x)
    lower, upper = hull_of([lax.atan2(a, jnp.where(jumps, 1, b)) for a in y for b in x])
    return Interval(jnp.where(jumps, -math.pi, lower), jnp.where(jumps, math.pi, upper)).widened(APPROXIMATION, 1.0)


def error_of(function: Elementary, x: Interval, y: Interval, steepest: Array) -> Array:
    """How far the compiled function may be from the exact one, anywhere in the interval."""
    return rounding_of(y.size + function.absolute, APPROXIMATION) + rounding_of(x.size * steepest, 8)
