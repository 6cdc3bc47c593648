"""Check a Kalman update's readings against its prediction, where the model's noise need not be Gaussian.

The filter predicts a Gaussian, but a reading that the model's own heavy tails explain is no surprise. So the density
that the check uses is the largest of the Gaussian and of what those tails allow.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .._support.derivatives import detached
from .._support.trees import updated
from .._support.types import Inputs, ReadingVector, Row, Scalar, Tails, Truth, Vector
from ..distributions import Distribution
from ..distributions.compound import is_gaussian_or_wrapped
from ..engine.system import System
from ..innovation import (
    Expected,
    Innovation,
    heavy_tailed_log_density,
    innovation_of,
    scale_of,
    standardised,
    tails_of_mixture,
)

_NEVER_FOR_COUNTS = 10.0
_GRID = np.linspace(-6, 6, 241)


def _allowed_log_density(
    system: System, law: Distribution, origin: ReadingVector, y: ReadingVector, expected: Expected
) -> Scalar:
    read, z, scale = ~jnp.isnan(y), standardised(expected, y), scale_of(expected, y)
    log_scale = jnp.where(read, jnp.log(scale), 0).sum()

    noise, allowed = system.measurement_noise, [jnp.asarray(-jnp.inf)]
    stated = law.gaussian or law.has_density if system.noise_depends else noise.gaussian or noise.has_density
    if not (system.process_noise.gaussian and system.model.initial.gaussian and stated):
        allowed.append(heavy_tailed_log_density(expected, y))
    if law.has_density and law.discrete:
        allowed += [
            law.marginal_log_prob(jnp.nan_to_num(y) - origin, read),
            heavy_tailed_log_density(expected, y, _NEVER_FOR_COUNTS),
        ]
    elif law.has_density and not is_gaussian_or_wrapped(law):
        std = jnp.sqrt(expected.noise)  # the law, stretched to the prediction's width
        stretched = law.marginal_log_prob(law.moments()[0] + z * std, read)
        allowed.append(stretched + jnp.where(read, jnp.log(std), 0).sum() - log_scale)
    return jnp.nanmax(jnp.stack(allowed))


def kalman_innovation(
    system: System,
    predicted: Vector,
    predicted_std: Vector,
    expected: Expected,
    y: ReadingVector,
    log_density: Scalar,
    singular: Truth,
    row: Row,
    u: Inputs,
) -> Innovation:
    """`predicted` is the mean of what `measurement` gives, and `expected` holds the reading's moments."""
    predicted, predicted_std, expected = detached((predicted, predicted_std, expected))
    law_at = partial(system.reading_law, row=row, u=u)
    law, origin = law_at(predicted)
    expected = expected._replace(noise=expected.noise + law.discrete_channels / 4, period=system.period(law))
    log_density = jnp.maximum(log_density, _allowed_log_density(system, law, origin, y, expected))

    def tails() -> Tails:
        points = predicted[:, None] + predicted_std[:, None] * _GRID[None]
        return tails_of_mixture(law_at, points, jax.nn.softmax(-(jnp.asarray(_GRID, float) ** 2) / 2), y)

    if is_gaussian_or_wrapped(law) or not (law.has_density and system.wants_tails):  # then z says it all
        system = updated(system, wants_tails=False)
    return innovation_of(system, y, expected, log_density, ~singular, tails)
