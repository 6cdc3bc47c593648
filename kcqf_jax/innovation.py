"""How a row's readings compare with what the filter predicted for them.

Every method can say where it expected each reading, how widely, and with what density p it predicted them. For any
other density q, the ratio q / p has a mean of at most 1 on data from the model, whatever its law. That is what lets
`drivers.surprise` raise a flag with a known rate of false alarms, under heavy tails and on counts too.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._support.derivatives import detached
from ._support.numerics import LEAST_LOG_WEIGHT, LOG_2PI, safe_divide, spacing, wrap
from ._support.types import PerSample, ReadingVector, Scalar, Tails, Truth, Values, Vector
from .distributions import Distribution
from .engine.system import System

LawAt = Callable[[Vector], tuple[Distribution, Vector]]  # as `System.reading_law` at one row

# With fewer effective samples, a sample mean can miss most of a density, and the Gaussian is a floor under it.
RESOLVED_ESS = 10
_SAMPLES_FOR_MOMENTS = 128
_WILD = 35.0  # standard deviations: less than once in 1,000, whatever the law


class Expected(NamedTuple):
    """The moments of each channel's one-step prediction."""

    centre: ReadingVector
    signal: ReadingVector  # the variance that comes from the state
    noise: ReadingVector  # and from the measurement noise
    period: ReadingVector | None = None


class Innovation(NamedTuple):
    """A method may put this in `Estimate.innovation`. The drivers turn it into `SURPRISED` and `COARSE`."""

    z: Float[Array, "... channels"]  # the standardised residuals; NaN where nothing was checked
    log_odds: Float[Array, "... channels"]  # log(q / p) is this, plus the log of q at the channel's z
    learning: Float[Array, "... channels"]  # the state's share of the predicted variance
    rounding: Float[Array, "... channels"]  # the spacing of floats at the reading, in standard deviations of its noise
    tails: tuple[Float[Array, "... channels"], ...] | None = None  # the chances of less, and of more


def gaussian_log_density(z: Values) -> Values:
    return -(jnp.minimum(z**2, 1e6) + LOG_2PI) / 2


def scale_of(expected: Expected, y: ReadingVector) -> ReadingVector:
    """The predicted standard deviation, and at least the rounding of a reading."""
    return jnp.maximum(jnp.sqrt(expected.signal + expected.noise), 4 * spacing(jnp.nan_to_num(y)) + 1e-18)


def standardised(expected: Expected, y: ReadingVector) -> ReadingVector:
    z = wrap(y - expected.centre, expected.period) / scale_of(expected, y)
    return jnp.where(jnp.isnan(z), 0, z)


def heavy_tailed_log_density(expected: Expected, y: ReadingVector, limit: float = _WILD) -> Scalar:
    """For a prediction of which only the moments are known.

    Whatever its law, a reading lies `limit` standard deviations out at most once in `limit`² times.
    """
    z = standardised(expected, y)
    student = -jnp.log(2 * scale_of(expected, y)) - 1.5 * jnp.log(1 + z**2)
    return jnp.where(jnp.abs(z).max() < limit, jnp.where(jnp.isnan(y), 0, student).sum(), -jnp.inf)


def innovation_of(
    system: System,
    y: ReadingVector,
    expected: Expected,
    log_density: Scalar,
    resolved: Truth,
    tails: Callable[[], Tails],
) -> Innovation:
    """`log_density` is that of the readings, and `resolved` tells whether it can be trusted when it is low."""
    y, expected, log_density = detached((y, expected, log_density))
    read, z = ~jnp.isnan(y), standardised(expected, y)
    gaussian = jnp.where(read, gaussian_log_density(z), 0)
    log_fit = log_density + jnp.where(read, jnp.log(scale_of(expected, y)), 0).sum()
    log_fit = jnp.where(resolved, log_fit, jnp.maximum(log_fit, gaussian.sum()))
    # Each channel's q leaves the other channels Gaussian.
    log_odds = jnp.where(jnp.isnan(log_fit), 0, gaussian.sum() - gaussian - jnp.maximum(log_fit, LEAST_LOG_WEIGHT))
    learning = safe_divide(expected.signal, expected.signal + expected.noise)
    z = jnp.where(read, z, jnp.nan)
    # A wild value says nothing of how large the readings are.
    rounding = safe_divide(spacing(jnp.where(jnp.abs(z) < _WILD, y, 0)), jnp.sqrt(expected.noise))
    return Innovation(z, log_odds, learning, rounding, detached(tails()) if system.wants_tails else None)


def reading_moments(law_at: LawAt, predicted: Vector) -> tuple[ReadingVector, ReadingVector]:
    """The mean and the variance of each channel's reading, given the prediction."""
    law, origin = law_at(predicted)
    # On the integers, a density sums to 1 only if it is not much narrower than their spacing.
    return origin + law.moments()[0], law.channel_variances() + law.discrete_channels / 4


def expected_from_samples(
    system: System,
    law_at: LawAt,
    predicted: Float[Array, "size samples"],
    weights: PerSample,
    total: Callable[[Values], Values] = jnp.asarray,
) -> Expected:
    """`weights` sum to 1, and `total` adds sums over any other devices."""
    period = law_at(predicted[:, 0])[0].period
    noise = None
    if not system.predicts_readings:  # the means of the laws stand for the predictions
        predicted, variances = map(jnp.nan_to_num, jax.vmap(partial(reading_moments, law_at), 1, 1)(predicted))
        noise = total(jnp.sum(weights[None] * variances, -1))
    counted = jnp.where(weights[None] > 0, predicted, 0)
    mean = total(jnp.sum(weights[None] * counted, -1))
    deviations = counted - mean[:, None]
    if period is not None:
        turn = safe_divide(2 * jnp.pi, period)
        direction = total(jnp.sum(weights[None] * jnp.exp(1j * turn[:, None] * deviations), -1))
        mean += safe_divide(jnp.angle(direction), turn)
        deviations = wrap(counted - mean[:, None], period[:, None])
    std = jnp.sqrt(total(jnp.sum(weights[None] * deviations**2, -1)))
    if noise is not None:
        return Expected(mean, std**2, noise, period)
    centre, noise = reading_moments(law_at, mean)
    return Expected(centre, (reading_moments(law_at, mean + std)[0] - centre) ** 2, noise, period)


def tails_of_mixture(
    law_at: LawAt, predicted: Float[Array, "size samples"], weights: PerSample, y: ReadingVector
) -> Tails:
    def of_sample(prediction: Vector) -> Tails:
        law, origin = law_at(prediction)
        return law.tails(jnp.nan_to_num(y) - origin)

    below, above = jax.vmap(of_sample, 1, 1)(predicted)
    weights = jnp.where(jnp.isnan(below + above), 0, weights[None])
    return jnp.nansum(weights * below, -1) / weights.sum(-1), jnp.nansum(weights * above, -1) / weights.sum(-1)


def innovation_of_samples(
    system: System,
    law_at: LawAt,
    predicted: Float[Array, "size samples"],
    weights: PerSample,
    y: ReadingVector,
    log_density: Scalar,
    ess: Scalar,
    only_moments: bool,
) -> Innovation:
    """For weighted samples from before the readings, and the effective sample size after them."""
    predicted, weights = detached((predicted, weights))
    # These moments only shape the check's other accounts, so a share of the samples is enough.
    stride = 1 if system.wants_tails else max(len(weights) // _SAMPLES_FOR_MOMENTS, 1)
    some = weights[::stride] + 1e-30 * (weights[::stride].sum() == 0)
    expected = expected_from_samples(system, law_at, predicted[:, ::stride], some / some.sum())
    if only_moments:
        log_density = jnp.maximum(log_density, heavy_tailed_log_density(expected, y))
    return innovation_of(
        system, y, expected, log_density, ess > RESOLVED_ESS, partial(tails_of_mixture, law_at, predicted, weights, y)
    )
