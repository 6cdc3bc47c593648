"""The joint density of the errors at the keys (Eq. 31).

It is exact for Gaussian noise, whose marginal is a submatrix, and for white noise, whose density is a product.
Any other noise is integrated by Monte Carlo: the trajectories draw it, as `ensemble.errors` describes.
"""

import jax.numpy as jnp

from ..._support.trees import updated
from ..._support.types import Inputs
from ...engine.system import System
from ...ensemble.errors import Errors
from ...noise.sum import is_better_as_a_root
from .base import Density
from .gaussian import CorrelatedByRoot, CorrelatedGaussian, IndependentGaussian
from .white import WhiteByChannel, WhiteByRow

__all__ = ["Density", "density_for"]


def density_for(system: System, errors: Errors, u: Inputs) -> Density:
    """Of the part of the measurement noise that is not drawn. `u` is an example of one row's inputs."""
    noise = errors.rest
    if errors.kernel or noise.gaussian:
        independent = noise.white and noise.law(jnp.int32(0)).independent
        correlated = CorrelatedByRoot if is_better_as_a_root(noise) else CorrelatedGaussian
        return (IndependentGaussian if independent else correlated)(noise, errors.mean_share, errors.std_share)
    system = updated(system, measurement_noise=noise)
    return WhiteByChannel(system) if system.example_law(u).independent else WhiteByRow(system)
