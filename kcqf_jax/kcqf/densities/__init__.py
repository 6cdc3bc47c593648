"""The joint density of the errors at the keys (Eq. 31).

It is exact for Gaussian noise, whose marginal is a submatrix, and for white noise, whose density is a product.
Any other noise is integrated by Monte Carlo: the trajectories draw it, as `observation.drawn` describes.
"""

import jax.numpy as jnp

from ...engine.system import System
from ...observation import TermKind
from ...observation.drawn import Errors
from ...observation.terms import WHITE_WITH_DENSITY
from ..centres import with_centres
from .base import Density
from .blocks import ByBlocks
from .gaussian import CorrelatedGaussian, IndependentGaussian
from .white import WhiteByChannel, WhiteByRow

__all__ = ["Density", "density_for"]

_USABLE = WHITE_WITH_DENSITY | TermKind.GAUSSIAN_MEMORY


def density_for(system: System, bandwidth: float) -> Density:
    """`bandwidth` is that of a kernel, for a noise that has no density."""
    if (observation := system.observation).is_mixed:
        each = [_of_one_kind(system.with_blocks([block]), bandwidth) for block in observation.blocks]
        return ByBlocks(Errors.of_blocks(observation, [own.errors for own in each]), system, each)
    return _of_one_kind(with_centres(system), bandwidth)


def _of_one_kind(system: System, bandwidth: float) -> Density:
    errors = Errors.of(system.measurement_noise, _USABLE, bandwidth)
    noise, system = errors.weighed, system.with_noise(errors.weighed)
    if system.observation.depends:
        return (WhiteByChannel if noise.has_independent_channels else WhiteByRow)(errors, system)
    independent = noise.white and noise.law(jnp.int32(0)).independent
    if errors.kernel or noise.gaussian:
        return (IndependentGaussian if independent else CorrelatedGaussian)(errors)
    return (WhiteByChannel if independent else WhiteByRow)(errors, system)
