"""Choose the update that uses as much of a measurement noise's law as is asked for."""

import jax.numpy as jnp

from .._support.affine import Dependence, dependence_of
from .._support.types import Inputs, Prediction
from ..distributions.compound import is_gaussian_or_wrapped
from ..engine.system import System
from ..kernels.transforms import Transform
from ..noise import Noise, Reading
from .by_density import ByDensity
from .by_moments import ByMoments
from .by_own_law import ByOwnLaw
from .terms import has_shape, split_terms


def has_shaped_term(noise: Noise) -> bool:
    return any(map(has_shape, noise.terms))


def terms_by_moments(noise: Noise) -> list[Noise]:
    """Those of which even the density update uses only the mean and the covariance."""
    if not has_shaped_term(noise):
        return noise.terms
    return [term for terms in split_terms(noise) if terms.rest is not None for term in terms.rest.terms]


def _for_dependent_noise(system: System, u: Inputs) -> type[ByMoments]:
    def outputs(predicted: Prediction) -> tuple:
        law = system.reading_law(predicted, jnp.zeros((), jnp.int32), u)[0]
        return law.moments()[1], law.marginal_log_prob(jnp.ones(law.size), jnp.ones(law.size, bool))

    spread, density = dependence_of(outputs, jnp.ones(system.prediction_size))
    law = system.example_law(u)
    if is_gaussian_or_wrapped(law) and (spread is Dependence.NONE or not law.independent):
        return ByMoments
    return ByDensity if density is Dependence.NONE and not isinstance(system.measurement_noise, Reading) else ByOwnLaw


def update_at_start(by_density: bool, system: System, transform: Transform, n_keys: int | None) -> ByMoments:
    """Before any inputs are known. It remembers what `update_for` does."""
    is_shaped = by_density and has_shaped_term(system.measurement_noise)
    return (ByDensity if is_shaped else ByMoments)(system, transform, n_keys)


def update_for(by_density: bool, system: System, transform: Transform, n_keys: int | None, u: Inputs) -> ByMoments:
    """Under Gaussian noise it is the Kalman update either way."""
    if by_density and system.noise_depends:
        return _for_dependent_noise(system, u)(system, transform, n_keys)
    return update_at_start(by_density, system, transform, n_keys)
