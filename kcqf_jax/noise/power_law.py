"""Power-law noise, as a sum of exponentials.

With d half the index, the response to an impulse n >= 1 rows back is a mixture of decays at every rate r:

    h_n = sin(pi d) / pi * integral of exp(-r (n + d)) (1 - exp(-r))^-d dr

The trapezoid rule in log r converges fast on it, so a few rates, each 1 / e of the last, cover any span. Their
weights are positive and smooth in the index, and the rates do not depend on it.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support.checks import count, parameter, positive, require
from .._support.draws import Draws
from .._support.numerics import einsum, matmul
from .._support.trees import updated
from .._support.types import NoiseValues, Parameter, Row, Scalar, Square, Vector
from .base import Noise
from .state_space import StateSpace

Decays = Float[Array, "rates size samples"]

_LOG_FASTEST_RATE = 2.0


def _over_expm1(x: Scalar) -> Scalar:
    small = jnp.abs(x) < 0.05
    return jnp.where(small, 1 - x / 2 + x**2 / 12 - x**4 / 720, x / jnp.expm1(jnp.where(small, 1, x)))


class PowerLaw(Noise):
    """White Gaussian noise filtered by (1 - B)^(-index / 2) from row 0, where B steps one row back.

    Its spectrum falls as frequency^-index. It streams in constant memory, as 17 numbers for each channel. Over
    `span` rows its impulse response is within 0.3% of the exact one, and later steps get `Status.BEYOND_SPAN`.

    Args:
        index: from 0, which is white, through 1, flicker noise, to 2, a random walk.
        std: that of the white noise. A vector gives independent channels.
        span: how many rows must be accurate. Ten times as many cost about two more numbers.

    Example:
        >>> flicker = kx.noise.PowerLaw(1.0, std=0.3)
    """

    index: Scalar
    std: Parameter
    accurate_rows: int = eqx.field(static=True)

    def __init__(self, index: ArrayLike, *, std: ArrayLike = 1.0, span: int = 100_000) -> None:
        exponent = parameter("index", index, max_rank=0)
        require("index", index, lambda value: (value >= 0) & (value <= 2), "from 0 to 2")
        self.index = exponent + jnp.where((exponent >= 0) & (exponent <= 2), 0, jnp.nan)
        self.std = positive("std", std, or_zero=True)
        self.accurate_rows = count("span", span)
        if self.std.dtype == jnp.float32 and span > 10**5:
            raise ValueError(
                f"span must be at most 100,000 in float32, which cannot hold slower decays, but got {span:,}. "
                "Use float64: jax.config.update('jax_enable_x64', True)."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.std.shape

    @property
    def gaussian(self) -> bool:
        return True

    @property
    def finite_state(self) -> bool:
        return True

    @property
    def span(self) -> int:
        return self.accurate_rows

    @property
    def _rates(self) -> np.ndarray:
        """Fastest first. The last is 0, and never forgets."""
        number = math.ceil(_LOG_FASTEST_RATE + math.log(4 * self.span)) + 1
        return np.append(np.exp(_LOG_FASTEST_RATE - np.arange(number)), 0)

    def _weights(self) -> Float[Array, " rates"]:
        """h_n is the sum of weight * exp(-rate (n - 1))."""
        d, rates = self.index / 2, jnp.asarray(self._rates[:-1], float)
        sine = jnp.sin(jnp.pi * d) / jnp.pi
        weights = sine * rates * jnp.exp(-rates * (1 + d) - d * jnp.log(-jnp.expm1(-rates)))
        # The slower rates are a geometric series. The last rate and 0 share its weight so as to keep its mean rate.
        slowest = rates[-1] ** (1 - d)
        total = slowest * jnp.sinc(1 - d) * _over_expm1(1 - d)
        moved = slowest * sine / jnp.expm1(2 - d)
        return jnp.append(weights.at[-1].add(moved), total - moved)

    @property
    def channelwise(self) -> bool:
        return True

    def channel_spaces(self, row: Row) -> StateSpace:
        return jax.vmap(lambda std: updated(self, std=std).state_space(row, None))(self.std.reshape(-1))

    def channel_stds(self, row: Row) -> Vector:
        return self.std.reshape(-1) * jnp.sqrt(updated(self, std=jnp.ones(())).covariance(row, row)[0, 0])

    def begin(self, draws: Draws) -> Decays:
        return jnp.zeros((len(self._rates), self.size, draws.count))

    def advance(self, memory: Decays, draws: Draws, row: Row) -> tuple[Decays, NoiseValues]:
        fresh = self.std.reshape(-1, 1) * draws.normal(self.size)
        poles = jnp.asarray(np.exp(-self._rates), float)
        return poles[:, None, None] * memory + fresh[None], fresh + einsum("r,rin->in", self._weights(), memory)

    def mean(self, row: Row) -> Vector:
        return jnp.zeros(self.size)

    def covariance(self, i: Row, j: Row) -> Square:
        lag, earlier = jnp.abs(i - j).astype(float), jnp.minimum(i, j).astype(float)
        weights, rates = self._weights(), jnp.asarray(self._rates, float)
        pairs = rates[:, None] + rates[None]
        series = jnp.where(pairs > 0, jnp.expm1(-pairs * earlier) / jnp.expm1(-jnp.where(pairs > 0, pairs, 1)), earlier)
        newest = jnp.where(lag == 0, 1, matmul(weights, jnp.exp(-rates * jnp.maximum(lag - 1, 0))))
        older = matmul(weights, matmul(series, weights * jnp.exp(-rates * lag)))
        return (newest + older) * jnp.diag(self.std.reshape(-1) ** 2)

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        std, each = jnp.diag(self.std.reshape(-1)), np.eye(self.size)
        carry = jnp.asarray(np.kron(np.diag(np.exp(-self._rates)), each), float)
        drive = jnp.asarray(np.tile(each, (len(self._rates), 1)), float)
        return StateSpace(
            jnp.zeros_like(carry), carry, drive, self.mean(row), jnp.kron(self._weights()[None], std), std
        )
