"""Exact answers, from grids and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from .contenders.equations import drift


def grid_filter(ys, points=1801):
    """The posterior means, (runs, steps), and each run's log-likelihood."""
    ys = np.asarray(ys, float)
    grid, spacing = np.linspace(-45, 45, points, retstep=True)
    mass = lambda offset, var: spacing * np.exp(-(offset**2) / (2 * var)) / np.sqrt(2 * np.pi * var)
    belief = np.tile(mass(grid, 2.0), (len(ys), 1))
    means, log_likelihood = [], 0.0
    for k, y in enumerate(ys.T):
        belief = belief @ mass(grid - drift(grid, k, np)[:, None], 10.0)
        belief *= mass(y[:, None] - grid**2 / 20, 1.0) / spacing
        evidence = belief.sum(1)
        belief /= evidence[:, None]
        log_likelihood += np.log(evidence)
        means.append(belief @ grid)
    return np.transpose(means), log_likelihood


def scalar_grid_filter(grid, initial, transition, likelihoods, smoothed=False):
    """Means, standard deviations and the log-likelihood of one run of a scalar Markov model.

    `initial` and each row of `likelihoods` are densities on the grid, and `transition[to, from]` one of each step.
    """
    belief, transition = initial / initial.sum(), transition / transition.sum(0)
    beliefs, log_likelihood, later = [], 0.0, np.ones_like(grid)
    for likelihood in likelihoods:
        belief = transition @ belief * likelihood
        log_likelihood += np.log(belief.sum())
        beliefs.append(belief := belief / belief.sum())
    for row in reversed(range(len(beliefs) - 1 if smoothed else 0)):
        later = transition.T @ (likelihoods[row + 1] * later / later.max())
        beliefs[row] = beliefs[row] * later / (beliefs[row] @ later)
    mean = np.array(beliefs) @ grid
    return mean, np.sqrt(np.array(beliefs) @ grid**2 - mean**2), log_likelihood


def distance(estimate, mean, std):
    """The RMS distance from the exact mean, in exact standard deviations."""
    return float(np.sqrt(np.mean(((np.asarray(estimate.mean).reshape(np.shape(mean)) - mean) / std) ** 2)))


def power_law_covariance(index, std, steps):
    """Each entry is the one up and to its left, plus a product of two terms of the impulse response."""
    response = std * np.cumprod(np.r_[1, (np.arange(steps - 1) + index / 2) / np.arange(1, steps)])
    cov = np.outer(response, response)
    for row in range(1, steps):
        cov[row, 1:] += cov[row - 1, :-1]
    return cov


def growth_log_likelihood(ys, b, q, r, points=601):
    """Example A's, summed over the runs, in JAX so that it has derivatives."""
    grid, spacing = jnp.linspace(-45, 45, points, retstep=True)

    def row(belief, item):
        k, y = item
        centres = grid / 2 + b * grid / (1 + grid**2) + 8 * jnp.cos(1.2 * k)
        belief = belief @ (spacing * norm.pdf(grid[None], centres[:, None], q**0.5))
        belief *= norm.pdf(y[:, None], grid[None] ** 2 / 20, r**0.5)
        return belief / belief.sum(1, keepdims=True), jnp.log(belief.sum(1)).sum()

    first = jnp.tile(spacing * norm.pdf(grid, 0, 2**0.5), (len(ys), 1))
    return jax.lax.scan(row, first, (jnp.arange(ys.shape[1]), ys.T))[1].sum()


def station_terms(events):
    """The GNSS station's least squares: a constant, a rate for each day, two yearly waves, and these inputs."""
    days = np.arange(len(next(iter(events.values()))))
    waves = [wave(2 * np.pi * cycles * days / 365.25) for cycles in (1, 2) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(len(days)), days, *waves, *events.values()])
