"""Choose the update that uses as much of a measurement noise's law as is asked for."""

import jax.numpy as jnp

from .._support.extensions import dependence_of
from .._support.extensions.plain import Dependence
from .._support.types import Inputs, Prediction
from ..engine.system import System
from ..kernels.transforms import Transform
from ..observation import Observation, TermKind
from ..observation.terms import has_kind
from .by_density import ByDensity
from .by_moments import ByMoments
from .by_own_law import ByOwnLaw
from .in_two_parts import InTwoParts


def _for_functions(observation: Observation, u: Inputs) -> type[ByMoments]:
    """For white noise that has a density, by how its law follows the prediction."""

    def outputs(predicted: Prediction) -> tuple:
        law = observation.law_at(predicted, jnp.zeros((), jnp.int32), u)[0]
        return law.moments()[1], law.marginal_log_prob(jnp.ones(law.size), jnp.ones(law.size, bool))

    spread, density = dependence_of(outputs, jnp.ones(observation.prediction_size))
    if observation.is_gaussian and (spread is Dependence.NONE or not observation.noise.has_independent_channels):
        return ByMoments
    return ByDensity if density is Dependence.NONE and not observation.has_own_law.any() else ByOwnLaw


def update_at_start(by_density: bool, system: System, transform: Transform, n_keys: int | None) -> ByMoments:
    """Before any inputs are known. It remembers what `update_for` does."""
    is_shaped = system.observation.is_mixed or has_kind(system.measurement_noise, TermKind.DENSITY | TermKind.REGIMES)
    return (ByDensity if by_density and is_shaped else ByMoments)(system, transform, n_keys)


def update_for(by_density: bool, system: System, transform: Transform, n_keys: int | None, u: Inputs) -> ByMoments:
    """Under Gaussian noise it is the Kalman update either way."""
    observation = system.observation
    if by_density and observation.depends:
        if not observation.is_mixed:
            return _for_functions(observation, u)(system, transform, n_keys)
        by_own_law = [block.added is None and _for_functions(block, u) is ByOwnLaw for block in observation.blocks]
        if any(by_own_law):
            return InTwoParts(system, transform, n_keys, by_own_law)
    return update_at_start(by_density, system, transform, n_keys)
