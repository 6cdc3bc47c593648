"""Standardise each reading against its one-step prediction.

A method says where it expected each reading, how widely, and with what density p it predicted the row. Take any other
density q. On data from the model, whatever its law, the ratio q / p has a mean of at most 1. So a test on that ratio
has a known rate of false alarms, under heavy tails and on counts too. `surprise` tries three such densities, and this
module prepares all that they have in common.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from .._support.numerics import LEAST_LOG_WEIGHT, LOG_2PI, safe_divide, spacing
from .._support.tracing import inlined
from .._support.types import Inputs, PerStep, RandomKey, ReadingVector, Row, Series, Values, Vector
from ..distributions.compound import is_gaussian_or_wrapped
from ..engine.system import System
from ..estimate import Estimate
from ..readings.moments import VARIANCE_OF_ROUNDING, predicted_std
from ..readings.samples import tails_about_a_gaussian
from ..record import RELIABLE_ESS, Innovation, PerChannel, Tails
from .heavy_tails import WILD, Standardised, allowed_log_density
from .rows import Rows
from .shape import censored_readings, error_from_shape

_VAGUE = 10.0


class Residuals(NamedTuple):
    """An entry for each reading."""

    z: PerChannel  # the standardised residual; NaN where nothing was compared
    log_odds: PerChannel  # log(q / p), but for the log density that q gives this channel's z
    state_share: PerChannel  # of the predicted variance. It tells how fast readings replace what the filter believes.
    rounding: PerChannel  # the spacing of floats at the reading, in standard deviations of its noise
    log_odds_all_wide: PerChannel | None = None  # log(q / p), where q is wide on every one of several channels
    misled: PerChannel | None = None  # how many standard deviations off its update is, if that can happen
    bends: PerChannel | None = None  # those of the `Innovation`, which belong to no channel


def gaussian_log_density(z: Values) -> Values:
    """Of the standard normal, with a floor that keeps sums of such terms finite."""
    return -(jnp.minimum(z * z, 1e6) + LOG_2PI) / 2


def wide_log_density(z: Values) -> Values:
    """Of Cauchy's law with a scale of 2."""
    return -LOG_2PI - jnp.log(1 + jnp.minimum(z * z, 1e30) / 4)


def residuals_of(system: System, estimate: Estimate, rows: Rows) -> Residuals:
    """For an estimate that has an innovation."""
    innovation: Innovation = estimate.innovation
    readings = _standardised(system, innovation, rows)
    log_density = estimate.log_likelihood if innovation.log_density is None else innovation.log_density
    discount = innovation.discount
    if innovation.members is not None:
        log_density, discount = _channel_by_channel(readings, innovation.members)
    assert log_density is not None
    if innovation.only_moments and (allowed := allowed_log_density(system, innovation, readings, rows)) is not None:
        log_density = jnp.maximum(log_density, allowed)
    reliable = innovation.reliable
    if reliable is None:
        assert estimate.ess is not None
        reliable = estimate.ess > RELIABLE_ESS
    misled = error_from_shape(system, innovation, readings, rows) if innovation.only_moments else None
    if (censored := censored_readings(system, rows)) is not None:  # a bound is no value to compare with a prediction
        censored = censored if censored.ndim == readings.z.ndim else censored[..., None, :]
        readings = readings._replace(z=jnp.where(censored, jnp.nan, readings.z))
        misled = misled if misled is None or innovation.by_density else jnp.maximum(misled, 2.0 * censored)
    residuals = _against_prediction(readings, log_density, reliable, discount)._replace(misled=misled)
    if innovation.members is not None:  # a chaotic state passes its errors on, so no one site's share sets their life
        shares = jnp.where(jnp.isnan(residuals.z), jnp.nan, residuals.state_share)
        residuals = residuals._replace(state_share=jnp.broadcast_to(jnp.nanmean(shares, -1)[..., None], shares.shape))
    residuals = residuals._replace(bends=innovation.bends)
    return residuals if residuals.z.ndim == rows.ys.ndim else _of_first_to_compare(residuals, readings)


@inlined
def _channel_by_channel(readings: Standardised, members: int) -> tuple[PerStep, PerChannel]:
    """The Gaussian density of each, and how much more Student's t allows it, since its variance is an estimate."""
    z, gaussian = readings.z, gaussian_log_density(readings.z)
    df = (members - 1) / jnp.maximum(safe_divide(readings.signal, readings.signal + readings.noise), 0.01) ** 2
    student = -(LOG_2PI + (df + 1) * jnp.log1p(jnp.minimum(z * z, 1e6) / df)) / 2
    return jnp.nansum(gaussian - jnp.log(readings.std), -1), jnp.nan_to_num(jnp.maximum(student - gaussian, 0))


def _standardised(system: System, innovation: Innovation, rows: Rows) -> Standardised:
    """The residuals in predicted standard deviations. A count's variance includes that of rounding."""
    added = None
    if innovation.measured is not None and (discrete := system.example_law(rows.first_inputs).discrete_channels).any():
        added = VARIANCE_OF_ROUNDING * discrete
    return _standardise(innovation.moments, rows.ys, added)


@inlined
def _standardise(moments: Float[Array, "... 3 channels"], ys: PerChannel, added: np.ndarray | None) -> Standardised:
    residual, signal, noise = jnp.unstack(moments, axis=-2)
    if added is not None:
        noise += jnp.broadcast_to(added, noise.shape)
    y = ys if ys.ndim == residual.ndim else jnp.broadcast_to(ys[..., None, :], residual.shape)
    std = predicted_std(signal + noise, y)
    z = residual / std
    return Standardised(y, jnp.where(jnp.isnan(y), jnp.nan, z), std, signal, noise)


@inlined
def _against_prediction(
    readings: Standardised, log_density: PerStep, reliable: Bool[Array, "..."], discount: PerChannel | None
) -> Residuals:
    y, z, std, signal, noise = readings
    read = ~jnp.isnan(z)
    gaussian = jnp.where(read, gaussian_log_density(z), 0)
    all_gaussian = gaussian.sum(-1)
    log_p = log_density + jnp.where(read, jnp.log(std), 0).sum(-1)  # as a density of z
    # Under a density that may be too low, the Gaussian is a floor.
    log_p = jnp.maximum(log_p, jnp.where(reliable, LEAST_LOG_WEIGHT, jnp.maximum(all_gaussian, LEAST_LOG_WEIGHT)))
    # Each channel's q leaves the other channels Gaussian.
    log_odds = all_gaussian[..., None] - gaussian - log_p[..., None]
    log_odds = jnp.where(jnp.isnan(log_odds), 0, log_odds)
    # A wild value says nothing of how large the readings are.
    rounding = safe_divide(spacing(jnp.where(jnp.abs(z) < WILD, y, 0)), jnp.sqrt(noise))
    all_wide = None
    if z.shape[-1] > 1:  # a lost filter is off on many channels at once, and then no q with the others Gaussian fits
        all_wide = jnp.where(read, wide_log_density(z), 0).sum(-1) - log_p
        all_wide = jnp.broadcast_to(jnp.where(jnp.isnan(all_wide), 0, all_wide)[..., None], z.shape)
    if discount is not None:
        log_odds, all_wide = jax.tree.map(lambda odds: odds - discount, (log_odds, all_wide))
    return Residuals(z, log_odds, signal / (signal + noise), rounding, all_wide)


def _of_first_to_compare(by_component: Residuals, readings: Standardised) -> Residuals:
    """Where each component of the state makes its own prediction, a reading counts in the first that used it."""
    first = jnp.argmax(~jnp.isnan(readings.z), -2, keepdims=True)
    return jax.tree.map(lambda values: jnp.take_along_axis(values, first, -2)[..., 0, :], by_component)


def normal_scores(system: System, innovation: Innovation, rows: Rows, key: RandomKey) -> Series:
    """Each reading's quantile in its prediction, on the standard normal scale. `key` breaks the ties of counts."""
    tails = innovation.tails
    if tails is None and innovation.measured is not None and not system.observation.is_mixed:
        law = system.example_law(rows.first_inputs)
        if law.has_density and not is_gaussian_or_wrapped(law):
            tails = rows.map(partial(_tails_at_row, system), rows.ys, *innovation.measured)
    z = _standardised(system, innovation, rows).z if tails is None or tails.z is None else tails.z
    if tails is None:
        return z
    # A count has a probability of its own, so it could lie anywhere in a range of quantiles. Pick one at random.
    own = 1 - tails.below - tails.above
    own, share = jnp.where(own > 1e-4, own, 0), jax.random.uniform(key, own.shape)
    below, above = tails.below + share * own, tails.above + (1 - share) * own
    scores = jnp.where(below < above, special.ndtri(below), -special.ndtri(above))
    beyond_floats = jnp.where(below < above, jnp.fmin(z, -5), jnp.fmax(z, 5))
    scores = jnp.where(jnp.minimum(below, above) > 1e-30, scores, beyond_floats)
    return jnp.where(jnp.isnan(rows.ys) | (jnp.isnan(below) & jnp.isnan(z)), jnp.nan, scores)


def vague_predictions(innovation: Innovation) -> Bool[Array, "steps channels"]:
    """Where the state gave a reading far more variance than its noise did, and than some later reading had in all."""
    moments = innovation.moments
    residual, signal, noise = jnp.unstack(moments if moments.ndim == 3 else moments[:, 0], axis=-2)
    totals = jnp.where(jnp.isnan(residual) | ~(signal + noise > 0), jnp.inf, signal + noise)
    return signal > _VAGUE * jnp.maximum(noise, lax.cummin(totals, reverse=True))


def _tails_at_row(system: System, row: Row, u: Inputs, y: ReadingVector, mean: Vector, std: Vector) -> Tails:
    return tails_about_a_gaussian(partial(system.reading_law, row=row, u=u), y, mean, std)
