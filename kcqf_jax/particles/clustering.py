"""Split particles into Gaussian modes by k-means, with the number of modes chosen by fit."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.numerics import gram, matmul, safe_divide
from .._support.roots import whitener
from .._support.types import PerSample, RandomKey, SampleMask, Scalar, States, StateVector
from ..kernels.reductions import weighted_moments

Centres = Float[Array, "modes n"]
PerMode = Float[Array, "modes samples"]

_ITERATIONS = 8
_STRETCH = 30.0
_RIDGE = 1e-4  # of each component's overall variance, so that a flat cluster has a finite density


def _distances(points: States, centres: Centres) -> PerMode:
    return jnp.sum((points[None] - centres[:, :, None]) ** 2, 1)


def _seed_centres(key: RandomKey, points: States, alive: SampleMask, count: int) -> Centres:
    """k-means++: each centre is a point, drawn by its squared distance from those before."""

    def add(nearest: PerSample, key: RandomKey) -> tuple[PerSample, StateVector]:
        centre = points[:, jax.random.categorical(key, jnp.where(alive, jnp.log(nearest + 1e-30), -jnp.inf))]
        return jnp.minimum(nearest, _distances(points, centre[None])[0]), centre

    return lax.scan(add, jnp.full(points.shape[1], 1e30), jax.random.split(key, count))[1]


def _k_means(points: States, alive: SampleMask, centres: Centres, count: Int[Array, ""]) -> PerMode:
    """Membership, (modes, samples), of the first `count` clusters."""
    modes = jnp.arange(len(centres))[:, None]

    def members(centres: Centres) -> PerMode:
        label = jnp.argmin(jnp.where(modes < count, _distances(points, centres), jnp.inf), 0)
        return ((modes == label[None]) & alive[None]).astype(points.dtype)

    def move(_: int, centres: Centres) -> Centres:
        member = members(centres)
        return safe_divide(matmul(member, points.T), member.sum(1, keepdims=True))

    return members(lax.fori_loop(0, _ITERATIONS, move, centres))


def _criterion(points: States, alive: SampleMask, member: PerMode, count: Int[Array, ""]) -> Scalar:
    """The mixture's log-likelihood, less the Bayesian information criterion's charge for its parameters."""
    size, sizes = len(points), member.sum(1)

    def log_density(weights: PerSample) -> PerSample:
        mean, deviations = weighted_moments(points, weights)
        whiten, constant = whitener(gram(deviations) + _RIDGE * jnp.eye(size), jnp.ones(size, bool))
        return constant - jnp.sum(matmul(whiten, points - mean[:, None]) ** 2, 0) / 2

    terms = jax.vmap(log_density)(safe_divide(member, sizes[:, None])) + jnp.log(sizes / sizes.sum())[:, None]
    fit = jnp.where(alive, jax.nn.logsumexp(terms, 0), 0).sum()
    charge = count * (size + 1) * (size + 2) / 4 * math.log(len(alive))
    enough = jnp.all((sizes > size) | (jnp.arange(len(sizes)) >= count))
    return jnp.where(enough & jnp.isfinite(fit), fit - charge, -jnp.inf)


def cluster(
    key: RandomKey, states: States, alive: SampleMask, max_modes: int, whole: Bool[np.ndarray, " n"]
) -> PerMode:
    """Membership, (max_modes, samples), as 0 or 1. Modes that are not needed are empty.

    A `whole` component with few values is a regime, and is stretched so that each value gets modes of its own.
    """
    _, deviations = weighted_moments(lax.stop_gradient(states), alive / alive.sum())
    points = safe_divide(deviations, jnp.linalg.norm(deviations, axis=1, keepdims=True)) * jnp.sqrt(alive.sum())
    if whole.any():
        points *= jnp.where(whole & (jnp.ptp(lax.stop_gradient(states), axis=1) < max_modes), _STRETCH, 1)[:, None]
    centres, counts = _seed_centres(key, points, alive, max_modes), jnp.arange(1, max_modes + 1)
    members = jax.vmap(lambda count: _k_means(points, alive, centres, count))(counts)
    return members[jnp.argmax(jax.vmap(lambda *option: _criterion(points, alive, *option))(members, counts))]
