"""Be fair to a filter that treats its noise as Gaussian when it is not.

Such a filter predicts a Gaussian, but a reading that the model's own heavy tails explain is no surprise. So the check
uses the larger of the filter's density and of what those tails allow.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp

from .._support.tracing import inlined
from .._support.types import Inputs, PerStep, Row, Scalar, Vector
from ..distributions.compound import is_gaussian_or_wrapped
from ..engine.system import System
from ..record import Innovation, PerChannel
from .rows import Rows

WILD = 35.0  # standard deviations: less than once in 1,000, whatever the law
_WILD_FOR_COUNTS = 10.0


class Standardised(NamedTuple):
    """Readings beside their predictions."""

    y: PerChannel
    z: PerChannel  # the residual over `std`; NaN where nothing was compared
    std: PerChannel
    signal: PerChannel  # the part of the variance that comes from the state
    noise: PerChannel


def allowed_log_density(system: System, innovation: Innovation, readings: Standardised, rows: Rows) -> PerStep | None:
    """The highest log density that the model's tails could give each row, or None if the model is Gaussian."""
    noise, allowed = system.measurement_noise, []
    gaussian_state = system.process_noise.gaussian and system.model.initial.gaussian
    if innovation.measured is None:
        return None if gaussian_state and (noise.gaussian or innovation.by_density) else _heavy_tailed(readings, WILD)
    law = system.example_law(rows.first_inputs)
    stated = [part for part in (law, system.observation.added) if part is not None]
    if not (gaussian_state and all(part.gaussian or part.has_density for part in stated)):
        allowed.append(_heavy_tailed(readings, WILD))
    if law.has_density and law.discrete:
        allowed.append(_heavy_tailed(readings, _WILD_FOR_COUNTS))
    if law.has_density and (law.discrete or not is_gaussian_or_wrapped(law)):
        allowed.append(rows.map(partial(_by_the_noises_law, system), readings, innovation.measured[0]))
    return reduce(jnp.maximum, allowed) if allowed else None


@inlined
def _heavy_tailed(readings: Standardised, limit: float) -> PerStep:
    """For a prediction of which only the moments are known: Student's t with 2 degrees of freedom, out to `limit`.

    Whatever its law, a reading lies `limit` standard deviations out at most once in `limit`² times.
    """
    student = -jnp.log(2 * readings.std) - 1.5 * jnp.log(1 + readings.z**2)
    student = jnp.where(jnp.abs(readings.z) >= limit, -jnp.inf, student)
    return jnp.where(jnp.isnan(readings.z), 0, student).sum(-1)


def _by_the_noises_law(system: System, row: Row, u: Inputs, readings: Standardised, predicted: Vector) -> Scalar:
    """A count's own probability at the predicted mean. Any other law is stretched to the prediction's width."""
    (law, origin), read = system.reading_law(predicted, row, u), ~jnp.isnan(readings.z)
    if law.discrete:
        log_density = law.marginal_log_prob(jnp.where(read, readings.y, 0) - origin, read)
    else:
        noise_std = jnp.sqrt(readings.noise)
        stretched = law.marginal_log_prob(law.channel_means() + jnp.where(read, readings.z, 0) * noise_std, read)
        log_density = stretched + jnp.where(read, jnp.log(noise_std / readings.std), 0).sum()
    return jnp.where(jnp.isnan(log_density), -jnp.inf, log_density)
