"""Noises in time that only forget: at one rate, at many, or never."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._support.checks import count, is_traced, parameter, positive
from .._support.numerics import safe_sqrt
from .._support.types import Parameter, Row, Scalar, Square, Vector
from .in_time import Decays, LinearInTime

# Gauss-Legendre's error grows with the span of log rates over the number of terms. At this one it is about 1%.
_MOST_SPAN_PER_TERM = 1.05


class OrnsteinUhlenbeck(Decays):
    """Gaussian noise in time, with the covariance std^2 exp(-lag / timescale). It is AR(1) for uneven stamps.

    Args:
        timescale: in the unit of the stamps.
        std: its standard deviation. A vector, for this or for `timescale`, gives independent channels.

    Example:
        >>> drift = kx.noise.OrnsteinUhlenbeck(60.0, std=0.3)
    """

    timescale: Parameter

    def __init__(self, timescale: ArrayLike, *, std: ArrayLike = 1.0) -> None:
        self._with_one_size(timescale=positive("timescale", timescale), std=positive("std", std, or_zero=True))

    def _rates(self) -> Vector:
        return 1 / self.timescale[None]

    def _output(self) -> Vector:
        return jnp.ones(1)


class Flicker(Decays):
    """Stationary Gaussian noise in time, whose spectrum falls as frequency^-index between two timescales.

    It is a mixture of Ornstein-Uhlenbeck noises. Their rates r run from 1 / longest to 1 / shortest, with variances in
    proportion to r^-index dr. The spectrum is flat below 1 / (2 pi longest), and falls as frequency^-2 above
    1 / (2 pi shortest).

    Args:
        index: 1 is flicker noise. From 0 to 2 it is the spectrum's slope.
        shortest: a timescale, in the unit of the stamps.
        longest: another.
        std: its standard deviation. A vector, for this or for the others, gives independent channels.
        terms: how many noises stand for the mixture. The default keeps the spectrum within 1% while `longest` is at
            most 10 million times `shortest`. A span too wide for that is refused, or under `jit` flagged as not finite.

    Example:
        >>> flicker = kx.noise.Flicker(1.0, 0.02, 100.0, std=0.15)
    """

    index: Parameter
    shortest: Parameter
    longest: Parameter
    n_terms: int = eqx.field(static=True)

    def __init__(
        self, index: ArrayLike, shortest: ArrayLike, longest: ArrayLike, *, std: ArrayLike = 1.0, terms: int = 16
    ) -> None:
        self.n_terms = count("terms", terms)
        timescales = {"shortest": positive("shortest", shortest), "longest": positive("longest", longest)}
        self._with_one_size(index=parameter("index", index), **timescales, std=positive("std", std, or_zero=True))
        if is_traced((shortest, longest)):
            return
        span = np.log(np.asarray(longest, float) / np.asarray(shortest, float))
        if (span < 0).any():
            raise ValueError(f"longest must be at least shortest, {shortest}, but got {longest}.")
        if (needed := int(np.ceil(span.max() / _MOST_SPAN_PER_TERM))) > self.n_terms:
            raise ValueError(
                f"terms must be at least {needed} for timescales from {shortest} to {longest}, but is {terms}."
            )

    def _log_rates(self) -> Vector:
        """Less that of the fastest. The span is NaN where traced timescales are invalid."""
        span, nodes = jnp.log(self.longest / self.shortest), np.polynomial.legendre.leggauss(self.n_terms)[0]
        span += jnp.where((span >= 0) & (span <= _MOST_SPAN_PER_TERM * self.n_terms), 0, jnp.nan)
        return span * jnp.asarray((nodes - 1) / 2, float)

    def _rates(self) -> Vector:
        return jnp.exp(self._log_rates()) / self.shortest

    def _output(self) -> Vector:
        log_weights = jnp.asarray(np.log(np.polynomial.legendre.leggauss(self.n_terms)[1]), float)
        return jnp.exp(jax.nn.log_softmax(log_weights + (1 - self.index) * self._log_rates()) / 2)


class RandomWalk(LinearInTime):
    """Brownian motion, which is 0 at the first stamp. Add a `Bias` for an unknown start.

    Args:
        std: that of its change over one unit of time. A vector gives independent channels.

    Example:
        >>> wander = kx.noise.Sum(kx.noise.RandomWalk(std=0.01), kx.Normal(std=0.1))
    """

    def __init__(self, *, std: ArrayLike = 1.0) -> None:
        self.std = positive("std", std, or_zero=True)

    def _first(self) -> Square:
        return jnp.zeros((1, 1))

    def _output(self) -> Vector:
        return jnp.ones(1)

    def _carry(self, interval: Scalar) -> Square:
        return jnp.ones((1, 1))

    def _drive(self, interval: Scalar) -> Square:
        return safe_sqrt(interval).reshape(1, 1)

    def _root_at(self, row: Row) -> Square:
        return self._drive(self.clock.elapsed(row))
