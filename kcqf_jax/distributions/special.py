"""Pieces of log densities whose textbook form cancels at large parameters."""

import jax.numpy as jnp
from jax import lax
from jax.scipy import special

from .._support.numerics import LOG_2PI, epsilon
from .._support.types import Scalar, Values

_SERIES_FROM = 16


def _stirling_error(x: Values) -> Values:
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


def poisson_log_mass(count: Values, rate: Values) -> Values:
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


# The rest are products and quotients of Poisson masses, whose counts need not be whole (Loader, 2000). They take
# arrays of one shape.


def poisson_log_mass_or_zero(count: Values, rate: Values) -> Values:
    """`poisson_log_mass`, where the count and the rate may be 0 too."""
    possible = (count >= 0) & ((rate > 0) | ((rate == 0) & (count == 0)))
    counted = possible & (count > 0)
    log_mass = poisson_log_mass(jnp.where(count > 0, count, 1), jnp.where(counted, rate, 1))
    return jnp.where(possible, jnp.where(counted, log_mass, -rate), -jnp.inf)


def _split_log_mass(first: Values, second: Values, chance: Values, other_chance: Values) -> Values:
    """Of so many successes and so many failures."""
    total = first + second
    both = poisson_log_mass_or_zero(first, total * chance) + poisson_log_mass_or_zero(second, total * other_chance)
    return both - poisson_log_mass_or_zero(jnp.abs(total), jnp.abs(total))


def binomial_log_mass(count: Values, trials: Values, chance: Values, other_chance: Values) -> Values:
    return _split_log_mass(count, trials - count, chance, other_chance)


def negative_binomial_log_mass(count: Values, concentration: Values, odds: Values) -> Values:
    """Its mean is concentration x odds."""
    log_share = -jnp.log1p(count / concentration)
    return log_share + _split_log_mass(count, concentration, odds / (1 + odds), 1 / (1 + odds))


def gamma_log_density(value: Values, concentration: Values, rate: Values) -> Values:
    inside = jnp.where(value > 0, value, 1)
    log_density = poisson_log_mass(concentration, rate * inside) + jnp.log(concentration / inside)
    at_zero = jnp.where(concentration == 1, jnp.log(rate), jnp.where(concentration < 1, jnp.inf, -jnp.inf))
    return jnp.where(value > 0, log_density, jnp.where(value == 0, at_zero, -jnp.inf))


def beta_log_density(value: Values, a: Values, b: Values) -> Values:
    between = (value > 0) & (value < 1)
    x = jnp.where(between, value, 0.5)
    log_density = _split_log_mass(a, b, x, 1 - x) + jnp.log(a / (a + b) * b) - jnp.log(x) - jnp.log1p(-x)
    near, far = jnp.where(value == 0, a, b), jnp.where(value == 0, b, a)
    at_an_end = jnp.where(near == 1, jnp.log(far), jnp.where(near < 1, jnp.inf, -jnp.inf))
    return jnp.where(between, log_density, jnp.where((value == 0) | (value == 1), at_an_end, -jnp.inf))


def beta_binomial_log_mass(count: Values, trials: Values, a: Values, b: Values) -> Values:
    """By Bayes' rule it is likelihood x prior / posterior, at any chance. The posterior's mean keeps all moderate."""
    possible = (count >= 0) & (count <= trials)
    count = jnp.where(possible, count, 0)
    chance = jnp.clip(lax.stop_gradient((a + count) / (a + b + trials)), epsilon(), 1 - epsilon())
    prior, posterior = beta_log_density(chance, a, b), beta_log_density(chance, a + count, b + trials - count)
    return jnp.where(possible, binomial_log_mass(count, trials, chance, 1 - chance) + prior - posterior, -jnp.inf)
