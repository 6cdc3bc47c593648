"""Check a Kalman update's readings against its prediction, where the model's noise need not be Gaussian.

The filter predicts a Gaussian, but a reading that the model's own heavy tails explain is no surprise. So the density
that the check uses is the largest of the Gaussian and of what those tails allow.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._support.trees import updated
from .._support.types import Inputs, ReadingVector, Row, Scalar, Tails, Truth, Vector
from ..distributions import Distribution
from ..distributions.compound import is_gaussian_or_wrapped
from ..engine.system import System
from ..innovation import Expected, Innovation, innovation_of, reading_moments, scale_of, standardised, tails_of_mixture

# Whatever its law, a reading lies this many standard deviations out less than once in 1,000.
_NEVER, _NEVER_FOR_COUNTS = 35.0, 10.0
_GRID = np.linspace(-6, 6, 241)


def _allowed_log_density(
    system: System, law: Distribution, origin: ReadingVector, y: ReadingVector, expected: Expected
) -> Scalar:
    read, z, scale = ~jnp.isnan(y), standardised(expected, y), scale_of(expected, y)
    log_scale = jnp.where(read, jnp.log(scale), 0).sum()

    def heavy_tailed(limit: float) -> Scalar:
        student = jnp.where(read, -math.log(2) - 1.5 * jnp.log(1 + z**2), 0).sum()
        return jnp.where(jnp.abs(z).max() < limit, student - log_scale, -jnp.inf)

    allowed = [jnp.asarray(-jnp.inf)]
    if not (system.process_noise.gaussian and system.model.initial.gaussian and (law.gaussian or law.has_density)):
        allowed.append(heavy_tailed(_NEVER))
    if law.has_density and law.discrete:
        allowed += [law.marginal_log_prob(jnp.nan_to_num(y) - origin, read), heavy_tailed(_NEVER_FOR_COUNTS)]
    elif law.has_density and not is_gaussian_or_wrapped(law):
        std = jnp.sqrt(expected.noise)  # the law, stretched to the prediction's width
        stretched = law.marginal_log_prob(law.moments()[0] + z * std, read)
        allowed.append(stretched + jnp.where(read, jnp.log(std), 0).sum() - log_scale)
    return jnp.nanmax(jnp.stack(allowed))


def kalman_innovation(
    system: System,
    predicted: Vector,
    predicted_std: Vector,
    centre: ReadingVector,
    signal: ReadingVector,
    y: ReadingVector,
    log_density: Scalar,
    singular: Truth,
    row: Row,
    u: Inputs,
) -> Innovation:
    """`predicted` is the mean of what `measurement` gives, and `centre` and `signal` are the reading's moments."""
    law_at = partial(system.reading_law, row=row, u=u)
    law, origin = law_at(predicted)
    expected = Expected(centre, signal, reading_moments(law_at, predicted)[1], system.period(law))
    log_density = jnp.maximum(log_density, _allowed_log_density(system, law, origin, y, expected))

    def tails() -> Tails:
        points = predicted[:, None] + predicted_std[:, None] * _GRID[None]
        return tails_of_mixture(law_at, points, jax.nn.softmax(-(jnp.asarray(_GRID, float) ** 2) / 2), y)

    if is_gaussian_or_wrapped(law) or not (law.has_density and system.wants_tails):  # then z says it all
        system = updated(system, wants_tails=False)
    return innovation_of(system, y, expected, log_density, ~singular, tails)
