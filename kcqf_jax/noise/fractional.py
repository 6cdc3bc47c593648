"""Fractional Gaussian noise, whose correlation falls as a power of the lag."""

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Real

from .._support.checks import optional_count, parameter, positive, require
from .._support.draws import Draws
from .._support.numerics import safe_sqrt
from .._support.trees import updated
from .._support.types import NoiseRows, Parameter, Row, Scalar, Square, Values, Vector
from .base import Noise, WholePaths, require_length, require_paths

_SERIES_FROM = 6


def _correlation(lag: Real[Array, "*shape"], hurst: Scalar) -> Values:
    lag, exponent = jnp.abs(lag).astype(hurst.dtype), 2 * hurst

    def power(base: Values) -> Values:
        return jnp.where(base > 0, jnp.where(base > 0, base, 1) ** exponent, 0)

    near = (power(lag + 1) + power(jnp.abs(lag - 1))) / 2 - power(lag)
    # That second difference cancels to nothing at long lags, where its binomial series is exact.
    far_lag = jnp.maximum(lag, _SERIES_FROM)
    term, far = far_lag**exponent, 0.0
    for n in range(0, 16, 2):
        term = term * (exponent - n) * (exponent - n - 1) / ((n + 1) * (n + 2) * far_lag**2)
        far = far + term
    return jnp.where(lag < _SERIES_FROM, near, far)


class FractionalGaussian(WholePaths):
    """Zero-mean Gaussian noise with long memory.

    Args:
        hurst: between 0 and 1. 1/2 is white, and above that the rows are positively correlated.
        std: of each row. A vector gives independent channels.
        steps: the length of its paths; by default that of the data.

    Example:
        >>> floods = kx.noise.FractionalGaussian(hurst=0.85, std=80.0)
    """

    hurst: Scalar
    std: Parameter
    steps: int | None = eqx.field(static=True)

    def __init__(self, hurst: ArrayLike, *, std: ArrayLike = 1.0, steps: int | None = None) -> None:
        exponent = parameter("hurst", hurst, max_rank=0)
        require("hurst", hurst, lambda h: (h > 0) & (h < 1), "between 0 and 1")
        self.hurst = jnp.where((exponent > 0) & (exponent < 1), exponent, jnp.nan)
        self.std = positive("std", std, or_zero=True)
        self.steps = optional_count("steps", steps)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.std.shape

    @property
    def length(self) -> int | None:
        return self.steps

    @property
    def gaussian(self) -> bool:
        return True

    def bind(self, steps: int | None) -> Noise:
        return updated(self, steps=self.steps or steps)

    def begin(self, draws: Draws) -> NoiseRows:
        """Exact paths in K log K time, by filtering white noise on a circle of twice the length."""
        steps = require_length("FractionalGaussian", self.steps)
        require_paths(4 * steps * self.size, draws)
        index = jnp.arange(2 * steps)
        spectrum = jnp.fft.rfft(_correlation(jnp.minimum(index, 2 * steps - index), self.hurst)).real
        gain = safe_sqrt(jnp.maximum(spectrum, 0))[:, None, None]
        paths = jnp.fft.irfft(gain * jnp.fft.rfft(draws.normal(2 * steps, self.size), axis=0), axis=0)
        return paths[:steps] * self.std.reshape(1, -1, 1)

    def mean(self, row: Row) -> Vector:
        return jnp.zeros(self.size)

    def covariance(self, i: Row, j: Row) -> Square:
        return _correlation(i - j, self.hurst) * jnp.diag(self.std.reshape(-1) ** 2)
