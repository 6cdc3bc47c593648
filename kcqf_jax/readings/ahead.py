"""The readings to come, for a method that says only where the state will be."""

from functools import partial

import jax
import jax.numpy as jnp

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.roots import psd_cholesky
from .._support.types import Inputs, Memory, PerSample, Row, Vector
from ..engine.system import System
from ..kernels.conditioning import Gaussian
from ..kernels.transforms import points_with_moments_of
from ..method import Method, ReadingsAhead


def _with_marginal(points: Vector, samples: PerSample, log_weights: PerSample) -> Vector:
    """The points in their order, moved to the quantiles of one component's own weighted samples."""
    order, shares = jnp.argsort(samples), (jnp.argsort(jnp.argsort(points)) + 0.5) / len(points)
    places = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(detached(log_weights))[order]), shares)
    return samples[order].at[places].get(mode="clip")


def readings_from_the_state(
    method: Method, system: System, carry: Memory, draws: Draws, row: Row, u: Inputs
) -> ReadingsAhead:
    """By the samples of the state at that row, or else by its mean and covariance."""
    if not system.measurement_noise.white:
        raise TypeError(
            f"readings=True needs a method that follows the memory of measurement_noise, but {type(method).__name__} "
            "does not. Use one of the package's filters, or make it a kcqf_jax.method.PredictsReadings."
        )
    estimate = method.step(system, carry, jnp.full(system.channels, jnp.nan), row, u)[1]
    if estimate.posterior is not None and estimate.posterior.log_weights.ndim == 1:
        states, log_weights = estimate.posterior.samples.T, estimate.posterior.log_weights
    else:
        states = points_with_moments_of(Gaussian(estimate.mean, psd_cholesky(estimate.cov)), draws.key, draws.count)
        log_weights = jnp.zeros(states.shape[1])
        if estimate.posterior is not None:
            states = jax.vmap(_with_marginal)(states, estimate.posterior.samples.T, estimate.posterior.log_weights.T)
    return ReadingsAhead(partial(system.reading_law, row=row, u=u), system.predict(states, row, u), log_weights)
