"""Levels, trends, seasons, cycles and regressions, after Harvey (1989).

In a model with `timed=True`, each moves exactly as its form in continuous time does. A `std` then holds for one unit of
time, and a `period` is in those units.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support.checks import count, is_traced, optional_count, parameter, positive, require
from .._support.derivatives import without_rounding
from .._support.numerics import epsilon, joined, padded, safe_divide, safe_sqrt
from .._support.types import Given, Inputs, Parameter, Scalar, Tree, Vector
from .base import Interval, Part, root_of, start_of_shape, starts_by_name


def _std(name: str, value: ArrayLike) -> Scalar:
    return positive(name, value, or_zero=True, max_rank=0)


def _turned(pairs: Float[Array, "waves 2"], turns: Float[Array, " waves"]) -> Float[Array, "waves 2"]:
    """Half a turn is exact. Its rounding would let the readings seem to show a pair's second entry."""
    angles = 2 * jnp.pi * (turns - jnp.round(turns))
    cosine, sine = jnp.cos(angles), without_rounding(jnp.sin(angles), jnp.abs(angles), 4 * epsilon())
    first, second = pairs.T
    return jnp.stack([cosine * first + sine * second, cosine * second - sine * first], 1)


class Level(Part):
    """A random walk. Its state is one number.

    Args:
        std: of one step. With 0 the level is a constant.
        start: its law at the first row, or its value. By default nothing is known of it.

    Example:
        >>> river = kx.systems.structural({"level": kx.parts.Level(38.0)}, kx.Normal(std=123.0))
        >>> kx.run(kx.EKF(), river, flow).mean["level"].shape
        (100,)
    """

    std: Scalar

    def __init__(self, std: ArrayLike, *, start: Given = None) -> None:
        self.std, self.start = _std("std", std), start

    def initial(self, name: str, timed: bool) -> Tree:
        return start_of_shape(name, self.start, ())

    def draws(self, timed: bool) -> int:
        return 1

    def moved(self, x: Scalar, w: Vector, interval: Interval) -> Scalar:
        return x + self.std * root_of(interval) * w[0]

    def share(self, x: Scalar, u: Inputs) -> Scalar:
        return x


class Trend(Part):
    """A level that climbs by a slope, where each is a random walk. Its state is a dict of "level" and "slope".

    Args:
        level_std: of one step of the level. With 0 the trend is smooth.
        slope_std: of one step of the slope. With both 0 the trend is a straight line.
        start: the law or the value of each at the first row, or a dict with those names. By default nothing is known.

    Example:
        >>> smooth = kx.parts.Trend(0.0, 0.01, start={"slope": kx.Normal(std=1.0)})
    """

    level_std: Scalar
    slope_std: Scalar

    def __init__(self, level_std: ArrayLike, slope_std: ArrayLike, *, start: Given = None) -> None:
        self.level_std, self.slope_std, self.start = _std("level_std", level_std), _std("slope_std", slope_std), start

    def initial(self, name: str, timed: bool) -> Tree:
        return starts_by_name(name, self.start, ("level", "slope"))

    def draws(self, timed: bool) -> int:
        return 2 + timed

    def moved(self, x: Tree, w: Vector, interval: Interval) -> Tree:
        step, turn = self.level_std * root_of(interval) * w[0], self.slope_std * root_of(interval) * w[1:]
        # In continuous time the level climbs by the slope's mean over the interval.
        climb = x["slope"] if interval is None else interval * (x["slope"] + turn[0] / 2 + turn[1] / 12**0.5)
        return {"level": x["level"] + climb + step, "slope": x["slope"] + turn[0]}

    def share(self, x: Tree, u: Inputs) -> Scalar:
        return x["level"]


class Seasonal(Part):
    """A pattern that repeats, and adds up to 0 over a period.

    Its state is a vector. That holds the effects of this row and of the `period` - 2 before it, newest first. With
    `harmonics` it holds a pair for each wave, whose first entry is the wave's value.

    Args:
        period: how many rows the pattern has. With `harmonics` it need not be a whole number.
        std: of the change at each step, in the newest effect or in each entry of a pair. With 0 the pattern is fixed.
        harmonics: how many waves make it up, with 1, 2, ... cycles in a period. A model with `timed=True` needs this.
        start: the law or the value of the state at the first row, or of each entry. By default nothing is known.

    Example:
        >>> monthly, yearly = kx.parts.Seasonal(12), kx.parts.Seasonal(365.25, harmonics=2)
    """

    period: Scalar
    std: Scalar
    harmonics: int | None = eqx.field(static=True)
    _size_by_rows: int | None = eqx.field(static=True, repr=False)  # None if rows are too far apart for its waves

    def __init__(
        self, period: ArrayLike, std: ArrayLike = 0.0, harmonics: int | None = None, *, start: Given = None
    ) -> None:
        self.period, self.std, self.start = positive("period", period, max_rank=0), _std("std", std), start
        self.harmonics, rows = optional_count("harmonics", harmonics), None if is_traced(period) else np.asarray(period)
        if self.harmonics is None:
            if rows is None or rows % 1:
                raise ValueError(f"period must be a known whole number of rows, but got {period}. Or give harmonics=.")
            self._size_by_rows = count("period", int(rows), minimum=2) - 1
        else:  # the second entry of a wave with two rows to a cycle is never seen
            size = 2 * self.harmonics
            self._size_by_rows = size if rows is None or size < rows else size - 1 if size == rows else None

    def _size(self, timed: bool) -> int:
        if timed and self.harmonics is None:
            raise ValueError("A Seasonal needs harmonics= in a model with timed=True, since that has no even rows.")
        if timed and self.harmonics is not None:
            return 2 * self.harmonics
        if self._size_by_rows is None:
            raise ValueError(f"harmonics must be at most half the period, in rows, but got {self.harmonics}.")
        return self._size_by_rows

    def initial(self, name: str, timed: bool) -> Tree:
        return start_of_shape(name, self.start, (self._size(timed),))

    def draws(self, timed: bool) -> int:
        return 1 if self.harmonics is None else self._size(timed)

    def moved(self, x: Vector, w: Vector, interval: Interval) -> Vector:
        if self.harmonics is None:
            return joined([self.std * w - x.sum(), x[:-1]])
        turns = jnp.arange(1.0, self.harmonics + 1) * (1.0 if interval is None else interval) / self.period
        pairs = _turned(padded(x, (0, len(x) % 2)).reshape(-1, 2), turns)
        return pairs.reshape(-1)[: len(x)] + self.std * root_of(interval) * w

    def share(self, x: Vector, u: Inputs) -> Scalar:
        return x[0] if self.harmonics is None else x[::2].sum()


class Cycle(Part):
    """A wave whose size and phase wander. Its state is a pair, whose first entry is the wave's value.

    Args:
        period: how many rows a cycle takes.
        damping: the share of the wave that lasts through one step, from 0 to 1.
        std: of what one step adds to each entry.
        start: the law or the value of the state at the first row, or of each entry. By default nothing is known.

    Example:
        >>> settled = kx.parts.Cycle(11.0, 0.8, 0.6, start=kx.Normal(std=0.6 / (1 - 0.8**2) ** 0.5))
    """

    period: Scalar
    damping: Scalar
    std: Scalar

    def __init__(self, period: ArrayLike, damping: ArrayLike, std: ArrayLike, *, start: Given = None) -> None:
        require("damping", damping := parameter("damping", damping, 0), lambda d: (d > 0) & (d <= 1), "in (0, 1]")
        self.damping = jnp.where((damping > 0) & (damping <= 1), damping, jnp.nan)
        self.period, self.std, self.start = positive("period", period, max_rank=0), _std("std", std), start

    def initial(self, name: str, timed: bool) -> Tree:
        return start_of_shape(name, self.start, (2,))

    def draws(self, timed: bool) -> int:
        return 2

    def moved(self, x: Vector, w: Vector, interval: Interval) -> Vector:
        if interval is None:
            return self.damping * _turned(x[None], 1 / self.period[None])[0] + self.std * w
        rate = jnp.log(self.damping)
        steps = jnp.where(rate == 0, interval, safe_divide(jnp.expm1(2 * rate * interval), jnp.expm1(2 * rate)))
        kept = jnp.exp(rate * interval) * _turned(x[None], interval / self.period[None])[0]
        return kept + self.std * safe_sqrt(steps) * w

    def share(self, x: Vector, u: Inputs) -> Scalar:
        return x[0]


class Regression(Part):
    """Inputs, each times a coefficient. Its state is a dict of the coefficients, by the inputs' names.

    Args:
        names: the inputs that it reads, from a frame or a dict that the call gets as `inputs`.
        std: of one step of each coefficient's random walk, as one number or one for each name. With 0 they are fixed.
        start: the law or the value of each at the first row, or a dict by name. By default nothing is known.

    Example:
        >>> parts = {"level": kx.parts.Level(0.0), "works": kx.parts.Regression(["dam"])}
        >>> river = kx.systems.structural(parts, kx.Normal(std=128.0))
        >>> round(float(kx.run(kx.EKF(), river, flow, inputs={"dam": 1.0 * (years > 1898)}).mean["works"]["dam"][-1]))
        -248
    """

    names: tuple[str, ...] = eqx.field(static=True)
    std: Parameter

    def __init__(self, names: str | Sequence[str], std: ArrayLike = 0.0, *, start: Given = None) -> None:
        listed = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
        if not listed or not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
            raise ValueError(f"names must be a list of the inputs' names, each once, but got {names!r}.")
        spread = positive("std", std, or_zero=True)
        if spread.shape not in ((), (len(listed),)):
            raise ValueError(f"std must be one number, or one for each of {len(listed)} names, but has {len(spread)}.")
        self.names, self.std, self.start = tuple(map(str, listed)), jnp.broadcast_to(spread, (len(listed),)), start

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    def initial(self, name: str, timed: bool) -> Tree:
        return starts_by_name(name, self.start, self.names)

    def draws(self, timed: bool) -> int:
        return len(self.names)

    def moved(self, x: Tree, w: Vector, interval: Interval) -> Tree:
        steps = self.std * root_of(interval) * w
        return {name: x[name] + step for name, step in zip(self.names, steps, strict=True)}

    def share(self, x: Tree, u: Inputs) -> Scalar:
        return jnp.stack([x[name] * jnp.asarray(u[name], float).reshape(()) for name in self.names]).sum()
