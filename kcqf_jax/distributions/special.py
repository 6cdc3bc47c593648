"""Pieces of log densities whose textbook form cancels at large parameters."""

import jax.numpy as jnp
from jax.scipy import special

from .._support.numerics import LOG_2PI
from .._support.types import Scalar

_SERIES_FROM = 16


def _stirling_error(x: Scalar) -> Scalar:
    """log x! less its Stirling approximation, for x of 16 or more."""
    return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * x**2)) / x**2) / x**2) / x


def log_one_plus(x: Scalar) -> Scalar:
    """log1p for x >= 0. On a CPU it is several times as fast as jnp.log1p."""
    small = jnp.minimum(x, 0.1)
    ratio = small / (2 + small)
    series = 2 * ratio * sum(ratio ** (2 * n) / (2 * n + 1) for n in range(5))
    return jnp.where(x < 0.1, series, jnp.log(1 + x))


def log_gamma_ratio(x: Scalar, step: Scalar | float) -> Scalar:
    """log(gamma(x + step) / gamma(x))."""
    large, small = jnp.maximum(x, _SERIES_FROM), jnp.where(x > _SERIES_FROM, _SERIES_FROM, x)
    series = (large - 0.5) * jnp.log1p(step / large) + step * (jnp.log(large + step) - 1)
    series += _stirling_error(large + step) - _stirling_error(large)
    return jnp.where(x > _SERIES_FROM, series, special.gammaln(small + step) - special.gammaln(small))


def student_log_density(squared: Scalar, df: Scalar, size: Scalar | int) -> Scalar:
    """Of a standard Student's t in `size` dimensions, at this squared length."""
    constant = log_gamma_ratio(df / 2, size / 2) - size / 2 * jnp.log(df * jnp.pi)
    return constant - (df + size) / 2 * log_one_plus(squared * (1 / df))


def poisson_log_mass(count: Scalar, rate: Scalar) -> Scalar:
    """For a positive count and rate: the log mass at rate = count, less the deviance from there."""
    large, small = jnp.maximum(count, _SERIES_FROM), jnp.minimum(count, _SERIES_FROM)
    at_peak = jnp.where(
        count > _SERIES_FROM,
        -(LOG_2PI + jnp.log(large)) / 2 - _stirling_error(large),
        small * (jnp.log(small) - 1) - special.gammaln(small + 1),
    )
    gap = count - rate
    ratio = gap / (count + rate)
    near = gap * ratio + 2 * count * ratio**3 * sum(ratio ** (2 * n) / (2 * n + 3) for n in range(6))
    return at_peak - jnp.where(jnp.abs(ratio) < 0.1, near, count * (jnp.log(count) - jnp.log(rate)) - gap)
