"""The log density of one true state under one step's estimate. Components that are not `known` are left out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.numerics import LOG_2PI, diagonal, epsilon
from .._support.roots import masked_covariance
from .._support.types import PerSample, Scalar, Square, Vector

Known = Bool[Array, " n"]
Errors = Float[Array, "n samples"]


def gaussian_log_densities(errors: Errors, spread: Square | Vector, least_std: Vector, known: Known) -> PerSample:
    """`spread` is a covariance or only variances. `least_std` widens it, so that a singular one has a density."""
    errors = jnp.where(known[:, None], errors, 0)
    if spread.ndim == 1:
        stds = jnp.sqrt(jnp.where(known, spread + least_std**2, 1))
        whitened = errors / stds[:, None]
    else:
        widening = least_std**2 + 16 * len(known) * epsilon() * diagonal(spread)
        root = jnp.linalg.cholesky(masked_covariance(spread + jnp.diag(widening), known))
        stds, whitened = diagonal(root), jax.scipy.linalg.solve_triangular(root, errors, lower=True)
    return -(jnp.sum(whitened**2, 0) + known.sum() * LOG_2PI) / 2 - jnp.log(stds).sum()


def kernel_log_density(
    of_samples: Errors,
    log_weights: PerSample,
    of_mean: Vector,
    spread: Square | Vector,
    least_std: Vector,
    known: Known,
) -> Scalar:
    """Under Gaussian kernels at weighted samples, from the errors of those and of their mean.

    A kernel is the samples' own covariance, narrowed by half of Silverman's factor. The Gaussian with their moments
    counts as one more sample, so a state that no sample is near has a large loss but not an enormous one.
    """
    ess, size = 1 / jnp.sum(jnp.exp(2 * detached(log_weights))), known.sum()
    narrowing = 0.25 * (4 / ((size + 2) * ess)) ** (2 / (size + 4))
    counted = log_weights > -jnp.inf
    kernels = gaussian_log_densities(jnp.where(counted[None], of_samples, 0), narrowing * spread, least_std, known)
    whole = gaussian_log_densities(of_mean[:, None], spread, least_std, known)
    return jax.nn.logsumexp(jnp.concatenate([log_weights + kernels + jnp.log(ess), whole])) - jnp.log1p(ess)
