"""Tempered sequential Monte Carlo: carry draws from the prior to the posterior.

The likelihood is raised to a power that grows from 0 to 1. At each stage the draws are resampled, moved apart by
Metropolis steps, and weighed by as much more of the likelihood as leaves half of them effective. The product of the
mean weights is the evidence. Several populations go side by side, and share nothing, so their differences show the
error.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key

from .._support.types import RandomKey, Scalar
from .cores import OnCores
from .kernels import Pool, blackjax, metropolis_step
from .progress import Progress
from .target import Draw, Numbers, Target, program

_EFFECTIVE_SHARE = 0.5
_MOST_STAGES = 300


class Effort(NamedTuple):
    """The moves of a stage end when the draws are no more correlated than this with where they began, or at a limit."""

    correlation: float
    most_moves: int


THOROUGH, ROUGH = Effort(0.15, 30), Effort(0.6, 5)


class Populations(NamedTuple):
    draws: Draw
    weights: Float[Array | np.ndarray, "*populations draws"]
    power: Float[Array | np.ndarray, "*populations"]  # of the likelihood, once the draws are weighted
    log_evidence: Float[Array | np.ndarray, "*populations"]  # at that power


def _raised(log_likelihoods: Float[Array, " draws"], rise: Scalar) -> Float[Array, " draws"]:
    return jnp.where(log_likelihoods > -jnp.inf, rise * log_likelihoods, -jnp.inf)


def _next_rise(log_likelihoods: Float[Array, " draws"], power: Scalar) -> Scalar:
    """Impossible draws get no weight however small the rise, so only the others are counted."""
    smc, share = blackjax().smc, _EFFECTIVE_SHARE * jnp.mean(log_likelihoods > -jnp.inf)
    return smc.ess.ess_solver(lambda logs: logs - logs.max(), log_likelihoods, share, 1 - power, smc.solver.dichotomy)


def _one_stage(target: Target, groups: int, effort: Effort, last: Populations, key: RandomKey) -> Populations:
    power = jnp.asarray(last.power)

    def move(keys: Key[Array, " draws"], first: Draw, _: None) -> tuple[Draw, None]:
        pool = Pool.of(jnp.asarray(first.point))
        standardised = jax.vmap(pool.standardised)
        before = standardised(pool.points)

        def goes_on(state: tuple[Int[Array, ""], Draw]) -> Array:
            correlation = jnp.mean(before * standardised(jnp.asarray(state[1].point)), 0).max()
            return (power > 0) & (state[0] < effort.most_moves) & ~(correlation < effort.correlation)

        def step(state: tuple[Int[Array, ""], Draw]) -> tuple[Int[Array, ""], Draw]:
            def one(key: RandomKey, draw: Draw) -> Draw:
                return metropolis_step(target, pool, jax.random.fold_in(key, state[0]), draw, power=power).draw

            return state[0] + 1, target.for_each(one, keys, state[1], groups=groups)

        return lax.while_loop(goes_on, step, (jnp.int32(0), first))[1], None

    def weigh(draws: Draw) -> Float[Array, " draws"]:
        logs = jnp.asarray(draws.log_likelihood)
        return _raised(logs, _next_rise(logs, power))

    smc = blackjax().smc
    state, info = smc.base.step(
        key, smc.base.SMCState(last.draws, last.weights, None), move, weigh, smc.resampling.systematic
    )
    rise = _next_rise(state.particles.log_likelihood, power)
    raised = jnp.where(rise < 1 - power, power + rise, 1)
    return Populations(state.particles, state.weights, raised, last.log_evidence + info.log_likelihood_increment)


@program
def _stage(target: Target, effort: Effort, key: RandomKey, part: tuple[Populations, Numbers]) -> Populations:
    keys = jax.vmap(partial(jax.random.fold_in, key))(part[1])
    return jax.vmap(partial(_one_stage, target, len(keys), effort))(part[0], keys)


def tempered(target: Target, first: Draw, effort: Effort, key: RandomKey, progress: Progress) -> Populations:
    """From draws of the prior, with the axes (populations, draws). The weights are equal if all powers reach 1."""
    (groups, count), on_cores = first.log_likelihood.shape, OnCores(_stage)
    zeros, numbers = np.zeros(groups, first.point.dtype), np.arange(groups, dtype=np.int32)
    populations = Populations(first, np.full((groups, count), 1 / count, zeros.dtype), zeros, zeros)
    with progress.of("Tempering") as report:
        least = None
        for stage in range(_MOST_STAGES):
            was_complete = np.all(populations.power == 1)
            populations = on_cores((populations, numbers + stage * groups), target, effort, key)
            if was_complete:
                break
            power = max(float(populations.power.min()), 1e-30)
            least = least or min(power, 0.5) / 2
            report(max(1 - np.log(power) / np.log(least), 0))  # the power grows by about one factor at each stage
    return populations
