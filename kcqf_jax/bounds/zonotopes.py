"""A set as a zonotope with a few key readings, and a box beside it.

A zonotope is every centre + generators @ e for which each |e| is at most 1. A linear function of it is one too, so only
what is left of linearising makes it grow. A reading gives a further row of the same form that must be 0. Any multiple
of that row may be taken from the state's rows, which folds the reading in, as a Kalman gain does. That keeps the
reading's correlation with the state, but forgets its hard edges. So the rows of the last few readings, the key
readings, are also kept as constraints, and the box is found under those.

Every gain and every multiplier gives true bounds. How well they are chosen decides only the width.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.numerics import columns, epsilon, joined, largest_value, matmul, padded, safe_divide
from .._support.trees import either, take
from .._support.types import Inputs, ReadingVector, Row, Vector
from ..intervals import Interval, Linearised
from ..intervals.arithmetic import rounding_of, times
from ..sets import SetEstimate
from .problem import TURN, Problem, narrowed

_SMOOTHINGS = 0.01, 0.003, 0.001  # of the absolute value's corner, for each reweighting


class Rows(NamedTuple):
    """Each of some numbers is within `slack` of centre + generators @ e, for one e that they share."""

    centre: Float[Array, " rows"]
    generators: Float[Array, "rows columns"]
    slack: Float[Array, " rows"]

    @staticmethod
    def of_box(box: Interval, before: int = 0) -> "Rows":
        """With columns of its own, after so many others."""
        radius = jnp.where(box.is_finite, box.radius, 0)
        return Rows(box.middle, padded(jnp.diag(radius), (0, 0), (before, 0)), jnp.where(box.is_finite, 0, jnp.inf))

    @property
    def radius(self) -> Vector:
        return (jnp.abs(self.generators).sum(1) + self.slack) * (1 + (self.generators.shape[1] + 1) * epsilon())

    @property
    def size(self) -> Vector:
        return detached(jnp.abs(self.centre) + jnp.abs(self.generators).sum(1))

    def where(self, condition: Bool[Array, " rows"], otherwise: "Rows") -> "Rows":
        return Rows(*map(jnp.where, (condition, condition[:, None], condition), self, otherwise))

    def or_nothing(self, counts: Bool[Array, " rows"]) -> "Rows":
        """A row that is 0 anyway constrains nothing."""
        return self.where(counts, Rows(*map(jnp.zeros_like, self)))

    def with_columns(self, count: int) -> "Rows":
        return self._replace(generators=padded(self.generators, (0, 0), (0, count - self.generators.shape[1])))

    def above(self, other: "Rows") -> "Rows":
        count = max(self.generators.shape[1], other.generators.shape[1])
        return Rows(*map(joined, zip(self.with_columns(count), other.with_columns(count), strict=True)))

    def through(self, function: Linearised) -> "Rows":
        """What is left of linearising gets columns of its own, so that later rows can cancel it."""
        slopes, offsets = function.slopes, self._replace(centre=self.centre - function.origin)
        left = function.remainder + times(jnp.abs(slopes), self.slack[None]).sum(1)
        left += rounding_of(
            jnp.abs(function.centre) + left + jnp.sum(jnp.abs(slopes) * offsets.size[None], 1), len(offsets.centre) + 4
        )
        is_finite = left < largest_value()
        generators = joined([matmul(slopes, self.generators), jnp.diag(jnp.where(is_finite, left, 0))], 1)
        return Rows(function.centre + matmul(slopes, offsets.centre), generators, jnp.where(is_finite, 0, jnp.inf))

    def less(self, gains: Float[Array, "rows zeros"], zeros: "Rows") -> "Rows":
        """The same numbers, since what is taken from them is 0."""
        carried = jnp.sum(jnp.abs(gains) * zeros.slack[None], 1)
        sizes = self.size + carried + jnp.sum(jnp.abs(gains) * zeros.size[None], 1)
        slack = self.slack + carried + rounding_of(sizes, len(zeros.centre) + 2)
        return Rows(self.centre - matmul(gains, zeros.centre), self.generators - matmul(gains, zeros.generators), slack)


def _solved(matrices: Float[Array, "size size *many"], sides: Float[Array, "size _ *many"]) -> Array:
    """Many small positive semi-definite systems, by Gauss and Jordan. They lie last, to share each step."""
    size = len(matrices)
    index = jnp.arange(size).reshape(-1, *[1] * (matrices.ndim - 1))
    least = 64 * epsilon() * detached(jnp.where(index == index.swapaxes(0, 1), matrices, 0).sum(0))

    def eliminate(rows: Array, i: Array) -> tuple[Array, None]:
        is_independent = rows[i, i] > least[i] + 1e-30
        pivot = rows[i] * jnp.where(is_independent, 1 / jnp.where(is_independent, rows[i, i], 1), 0)[None]
        return jnp.where(index == i, pivot[None], rows - rows[:, i, None] * pivot[None]), None

    return lax.scan(eliminate, joined([matrices, sides], 1), jnp.arange(size))[0][:, size:]


def _scales(rows: Rows) -> Vector:
    """What makes each row's size about 1, so that squares stay within the floats' range."""
    return safe_divide(1.0, detached(jnp.abs(rows.generators).sum(1) + jnp.where(rows.slack < jnp.inf, rows.slack, 0)))


def _folded(rows: Rows, zeros: Rows) -> Rows:
    """With the gains that leave the least sum of squares in each row."""
    zeros = zeros.with_columns(count := max(rows.generators.shape[1], zeros.generators.shape[1]))
    rows, scales = rows.with_columns(count), _scales(zeros)
    units = zeros.generators * scales[:, None]
    gains = _solved(matmul(units, units.T), matmul(units, rows.generators.T)) * scales[:, None]
    return rows.less(gains.T, zeros)


def _bounds_under(keys: Rows, state: Rows) -> Interval:
    """Each bound is a linear program. Its dual, the best multiple of the keys to take away, is found by least squares
    that are reweighted a fixed number of times.
    """
    if not len(keys.centre):
        return Interval.about(state.centre, state.radius)
    sides = state.above(Rows(-state.centre, -state.generators, state.slack))  # the upper bounds, and then the lower
    of_keys, of_sides = _scales(keys), _scales(sides)
    units = joined([keys.generators, jnp.diag(keys.slack)], 1) * of_keys[:, None]
    targets = padded(sides.generators * of_sides[:, None], (0, 0), (0, len(units)))
    pairs, centres = (units[:, None] * units[None]).reshape(-1, units.shape[1]), keys.centre * of_keys

    def improved(carry: tuple[Array, Array, Array], smoothing: Array) -> tuple[tuple[Array, Array, Array], None]:
        left, best, least = carry
        weights = lax.rsqrt(left**2 + smoothing**2)
        matrices = matmul(pairs, weights.T).reshape(len(units), len(units), -1)
        multiples = _solved(matrices, (matmul(units, (weights * targets).T) + centres[:, None])[:, None])[:, 0].T
        left = targets - matmul(multiples, units)
        bounds = jnp.abs(left).sum(1) - matmul(multiples, centres)
        return (left, jnp.where((bounds < least)[:, None], multiples, best), jnp.fmin(bounds, least)), None

    first = targets, jnp.zeros((len(targets), len(units))), jnp.abs(targets).sum(1)
    best = lax.scan(improved, first, jnp.asarray(_SMOOTHINGS))[0][1]
    sides = sides.less(safe_divide(best * of_keys[None], of_sides[:, None]), keys)
    most, least = jnp.split(Interval.about(sides.centre, sides.radius).upper, 2)
    return Interval(-least, most)


def _with_less_remainder(misfit: Linearised, box: Interval) -> Linearised:
    """The remainder must cancel the line, so it can be only what the line can reach over the box.

    A reading near the edge of what was possible thus counts as a sharp one, which no gain would make of it.
    """
    reach = times(jnp.abs(misfit.slopes), box.radius[None]).sum(1) * (1 + (len(box.lower) + 2) * epsilon())
    left = Interval(-misfit.remainder, misfit.remainder).within(Interval.about(-misfit.centre, reach))
    is_less = left.is_finite & ~left.is_empty
    remainder = jnp.where(is_less, left.radius + rounding_of(jnp.abs(misfit.centre) + left.size, 1), misfit.remainder)
    return misfit._replace(centre=misfit.centre + jnp.where(is_less, left.middle, 0), remainder=remainder)


class Zonotope(NamedTuple):
    """What the filter carries from row to row."""

    state: Rows
    keys: Rows  # newest first
    box: Interval


@dataclasses.dataclass(frozen=True)
class ZonotopeRecursion:
    problem: Problem
    order: int
    n_keys: int

    @property
    def _columns(self) -> int:
        return self.order * self.problem.size

    def start(self) -> Zonotope:
        box, count = self.problem.first(), self.n_keys * self.problem.system.channels
        keys = Rows(jnp.zeros(count), jnp.zeros((count, self._columns)), jnp.zeros(count))
        return Zonotope(Rows.of_box(box).with_columns(self._columns), keys, box)

    def _moved(self, last: Zonotope, row: Row, u: Inputs) -> tuple[Rows, Interval]:
        problem, state, box = self.problem, last.state, self.problem.drifted(last.box)
        if problem.has_memory:
            drifts = jnp.diag(problem.change)[:, problem.system.state_size :]
            state = state._replace(generators=joined([state.generators, drifts], 1))
        function = problem.transition(box, row, u)
        state = state.above(Rows.of_box(problem.process_noise, state.generators.shape[1])).through(function)
        box = Interval.about(state.centre, state.radius).within(function.box)
        box = function.box.where(box.is_empty, box)  # as it can be once the bounds have been broken
        if not problem.is_angle.any():
            return state, box
        shift = jnp.where(problem.is_angle, TURN * jnp.round(detached(box.middle) / TURN), 0)
        goes_round = problem.is_angle & (box.radius >= TURN / 2)
        circle = Interval(*(jnp.full_like(shift, end) for end in (-TURN / 2, TURN / 2))).widened()
        state = state._replace(centre=state.centre - shift, slack=jnp.where(goes_round, jnp.inf, state.slack))
        return state, circle.where(goes_round, Interval(box.lower - shift, box.upper - shift))

    def _reduced(self, state: Rows, keys: Rows, box: Interval) -> Zonotope:
        """Girard's method: the columns that a box holds with least loss are replaced by that box."""
        size, width = len(state.centre), state.generators.shape[1]
        # A row that is of no more use starts afresh from the box.
        is_of_use = state.radius + jnp.abs(state.centre - box.middle) < jnp.minimum(8 * box.radius, largest_value())
        state = state.where(is_of_use, Rows(box.middle, jnp.zeros_like(state.generators), box.radius))
        rows = state.above(keys)
        sizes = detached(jnp.abs(rows.generators) * _scales(rows)[:, None])
        places = lax.top_k(sizes.sum(0) - 0.9 * sizes[:size].max(0), self._columns - size)[1]
        is_kept = (places[:, None] == jnp.arange(width)[None]).any(0)
        slack = Rows(rows.centre, jnp.where(is_kept[None], 0, rows.generators), rows.slack).radius
        is_finite, kept = slack[:size] < largest_value(), columns(rows.generators, places)
        state = Rows(
            state.centre,
            joined([kept[:size], jnp.diag(jnp.where(is_finite, slack[:size], 0))], 1),
            jnp.where(is_finite, 0, jnp.inf),
        )
        return Zonotope(state, Rows(keys.centre, kept[size:], slack[size:]).with_columns(self._columns), box)

    def step(self, last: Zonotope, y: ReadingVector, row: Row, u: Inputs) -> tuple[Zonotope, SetEstimate]:
        (predicted, box), read = self._moved(last, row, u), ~jnp.isnan(y)
        shaved, used = self.problem.shaved(box, y, row, u)
        function = self.problem.misfit(shaved, y, row, u)
        misfit = predicted.through(_with_less_remainder(function, shaved))
        counted = read & function.box.holds(0) & (jnp.abs(misfit.centre) <= misfit.radius)
        misfit = misfit.or_nothing(counted & (misfit.radius < largest_value()))
        state, keys = _folded(predicted, misfit), take(misfit.above(last.keys), slice(len(last.keys.centre)))
        found = narrowed(shaved, function, counted).within(_bounds_under(keys, state))
        # Readings that are each possible may not be so together. Then nothing tells which is wrong, new or key.
        contradicts = found.is_empty.any() | (used & ~counted).any()
        state = either(contradicts, predicted.with_columns(state.generators.shape[1]), state)
        keys, box = keys.or_nothing(jnp.full(len(keys.centre), ~contradicts)), either(contradicts, box, found)
        return self._reduced(state, keys, box), self.problem.estimate(box, contradicts | (counted != read).any())
