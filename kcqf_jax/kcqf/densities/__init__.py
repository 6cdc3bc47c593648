"""The joint density of the errors at the keys (Eq. 31).

It is exact for Gaussian noise, whose marginal is a submatrix, and for white noise, whose density is a product.
Any other noise is integrated by Monte Carlo. `density_for` chooses, once for each call.
"""

import jax.numpy as jnp

from ..._support.trees import updated
from ..._support.types import Inputs
from ...engine.system import System
from ...noise import Noise
from ...noise.splitting import drawn_and_exact
from .base import Density
from .gaussian import CorrelatedGaussian, IndependentGaussian
from .sampled import MonteCarlo
from .white import WhiteByChannel, WhiteByRow

__all__ = ["Density", "density_for"]


def density_for(system: System, bandwidth: float, u: Inputs) -> Density:
    """`bandwidth` serves a noise with no exact term, and `u` is an example of one row's inputs."""
    drawn, exact = drawn_and_exact(system.measurement_noise)
    if exact is None:
        share = (1 - bandwidth**2) ** 0.5
        kernel = _gaussian_density(system.measurement_noise, mean_share=1 - share, std_share=bandwidth)
        return MonteCarlo(system.measurement_noise, share, kernel)
    density = _exact_density(updated(system, measurement_noise=exact), u)
    return density if drawn is None else MonteCarlo(drawn, 1.0, density)


def _exact_density(system: System, u: Inputs) -> Density:
    if system.measurement_noise.gaussian:
        return _gaussian_density(system.measurement_noise)
    return WhiteByChannel(system) if system.example_law(u).independent else WhiteByRow(system)


def _gaussian_density(noise: Noise, mean_share: float = 1.0, std_share: float = 1.0) -> Density:
    independent = noise.white and noise.law(jnp.int32(0)).independent
    return (IndependentGaussian if independent else CorrelatedGaussian)(noise, mean_share, std_share)
