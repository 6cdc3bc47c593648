"""`Status.MISLED`: a filter that took the noise to be Gaussian has drawn the wrong conclusion from a reading.

A Kalman update follows an outlier that the noise's own law would have discounted. Where that law is known, each
channel's update is done again with it, by quadrature in one dimension, and the two are compared. Where only its
moments are known, a reading far out could be an outlier or a jump of the state, and the filter cannot tell which.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support.numerics import safe_divide
from .._support.types import ChannelMask, Inputs, ReadingVector, Row, Vector
from ..distributions import Distribution
from ..engine.system import System
from ..record import Innovation, PerChannel
from .heavy_tails import Standardised
from .rows import Rows

_FAR_OUT = 4.5  # standard deviations: a Gaussian gets there once in 150,000 readings
_FINEST_SHARE = 0.2  # of the filter's standard deviation. The grid cannot measure a narrower one.
_NODES = np.linspace(-3.0, 3.0, 13)  # their sinh, which reaches 10, is the grid
Points = Float[Array, "points channels"]


def censored_readings(system: System, rows: Rows) -> Bool[Array, "... channels"] | None:
    """Which readings are only a bound on a value, or None if none can be."""
    if not system.observation.depends or system.example_law(rows.first_inputs).censored() is None:
        return None

    def of_row(row: Row, u: Inputs) -> ChannelMask:
        censored = system.reading_law(jnp.ones(system.prediction_size), row, u)[0].censored()
        assert censored is not None
        return censored

    return rows.map(of_row) & ~jnp.isnan(rows.ys)


def error_from_shape(system: System, innovation: Innovation, readings: Standardised, rows: Rows) -> PerChannel | None:
    """How far each reading's update is off, in standard deviations. None if the noises are Gaussian."""
    noise, errors = system.measurement_noise, []
    far_out = jnp.where(jnp.abs(readings.z) > _FAR_OUT, jnp.abs(readings.z), 0)
    if not system.process_noise.gaussian:  # the state may have jumped, and the estimate not have followed
        errors.append(far_out * jnp.sqrt(safe_divide(readings.noise, readings.signal)))
    if not (system.observation.is_gaussian or innovation.by_density):
        is_known = noise.white and noise.has_density and system.example_law(rows.first_inputs).has_density
        if is_known and innovation.measured is not None and system.predicts_readings:
            errors.append(rows.map(partial(_against_quadrature, system), readings, *innovation.measured))
        else:
            errors.append(far_out * jnp.sqrt(safe_divide(readings.signal, readings.noise)))
    return jnp.nan_to_num(jnp.stack(errors)).max(0) if errors else None


def _grid(centres: list[Vector], widths: list[Vector]) -> tuple[Points, Points]:
    """Points that crowd about each centre, and the log of how densely all of them lie at each."""
    offsets, pairs = jnp.asarray(np.sinh(_NODES)[:, None], float), list(zip(centres, widths, strict=True))
    points = jnp.concatenate([centre[None] + width[None] * offsets for centre, width in pairs])
    density = 0
    for centre, width in pairs:
        distance = jnp.abs(points - centre[None]) / width[None]
        density += jnp.where(distance < 1.25 * offsets[-1:], jax.lax.rsqrt(1 + distance**2) / width[None], 0)
    return points, jnp.log(density)


def _has_bounds(law: Distribution) -> ChannelMask:
    """Whether a continuous law ends within three standard deviations on both sides, as a uniform one does."""
    mean, reach = law.channel_means(), 3 * law.channel_stds()
    outside = jax.vmap(law.channel_log_probs)(jnp.stack([mean - reach, mean + reach]))
    return (outside == -jnp.inf).all(0) & jnp.logical_not(law.discrete_channels)


def _against_quadrature(
    system: System, row: Row, u: Inputs, readings: Standardised, mean: Vector, std: Vector
) -> ReadingVector:
    """All is in standard deviations of what `measurement` gives, from its predicted mean."""

    def centre_at(point: float) -> ReadingVector:
        law, origin = system.reading_law(mean + point * std, row, u)
        return origin + law.channel_means()

    def log_likelihoods(point: Vector) -> ReadingVector:
        law, origin = system.reading_law(mean + point * std, row, u)
        return law.channel_log_probs(jnp.nan_to_num(readings.y) - origin)

    slope = jnp.sign(centre_at(0.1) - centre_at(0.0)) if system.observation.depends else 1.0
    moved = slope * jnp.nan_to_num(readings.z) * jnp.sqrt(readings.signal) / readings.std
    narrowed = jnp.maximum(jnp.sqrt(readings.noise) / readings.std, 1e-6)
    points, log_spacing = _grid([jnp.zeros_like(moved), moved], [jnp.ones_like(moved), narrowed])
    log_weights = jax.vmap(log_likelihoods)(points) - points**2 / 2 - log_spacing
    weights = jax.nn.softmax(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights), 0)
    misses = points - moved[None]
    miss, square = jnp.sum(weights * misses, 0), jnp.sum(weights * misses**2, 0)
    # Errors with bounds cannot drag the filter far, so there a miss within its own standard deviation misleads nobody.
    finest = narrowed * jnp.where(_has_bounds(system.reading_law(mean, row, u)[0]), 1, _FINEST_SHARE)
    exact = jnp.sqrt(jnp.maximum(square - miss**2, finest**2))
    # If this reading says more than the filter took from it, so did the earlier ones, and the truth is narrower still.
    error = jnp.abs(miss) / exact * jnp.sqrt(jnp.maximum(narrowed / exact, 1))
    return jnp.where(jnp.isnan(readings.z), 0, error)
