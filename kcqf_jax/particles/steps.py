"""Move, weigh and resample: the core of a particle filter. Samples lie along the last axis."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Shaped

from .._support.derivatives import detached, differentiated_as
from .._support.draws import Draws
from .._support.forms import Form
from .._support.numerics import LEAST_LOG_WEIGHT, columns
from .._support.samples import over_samples
from .._support.spaces import Space
from .._support.tracing import inlined, stored
from .._support.trees import row_numbers, take
from .._support.types import (
    Inputs,
    PerSample,
    Row,
    SampleMask,
    Scalar,
    Square,
    States,
    StateVector,
    Tree,
    Truth,
    Vector,
)
from ..engine.system import System
from ..estimate import Variances, spread_of
from ..kernels.fused import MOST_FUSED_COMPONENTS, weighted_sums
from ..kernels.reductions import nearest_to_zero, reduce_together, weighted_moments
from ..kernels.resampling import Ancestors
from ..readings.tracking import Remembered
from .tracking import ProcessDraws


class Moved(NamedTuple):
    states: States
    alive: SampleMask  # False where the transition blew up, and the particle stayed where it was
    past_noise: Remembered


@jax.named_scope("move")
def move(
    system: System, n_keys: int | None, states: States, past_noise: Remembered, draws: Draws, row: Row, u: Inputs
) -> Moved:
    """Draw each particle's process noise, given its past, and take the transition."""
    past_noise, noise = ProcessDraws.of(system.process_noise, n_keys).advance(past_noise, draws, row)
    if not system.form.accelerator:  # or a CPU draws it again for each use of the move
        noise = stored(noise)
    return Moved(*system.propagate(states, noise, row, u), past_noise)


def as_rows(tree: Tree) -> tuple[States, Callable[[States], Tree]]:
    """A pytree whose arrays have the samples last as one array, and the way back."""
    _, unravel = ravel_pytree(take(tree, np.s_[..., 0]))
    return jax.vmap(lambda one: ravel_pytree(one)[0], -1, -1)(tree), jax.vmap(unravel, -1, -1)


def over_particles(function: Callable[..., Tree], *arguments: Tree) -> tuple[Tree, SampleMask]:
    """`over_samples` for pytrees. All results of a particle that is not sound are 0."""
    ways_back = []

    def of_particle(row: Vector) -> Float[Array, " results"]:
        result, unravel = ravel_pytree(function(*ravel_pytree(take(arguments, np.s_[..., 0]))[1](row)))
        ways_back.append(unravel)
        return result

    results, finite = over_samples(of_particle, as_rows(arguments)[0])
    sound = finite.all(0)
    return jax.vmap(ways_back[0], -1, -1)(jnp.where(sound[None], results, 0)), sound


def of_particles_where(chosen: SampleMask, new: Tree, old: Tree) -> Tree:
    """The new values of the chosen particles, and the old values of the others."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(chosen, a.shape), a, b), new, old)


class Weights(NamedTuple):
    """After a row's readings."""

    logs: PerSample  # normalised
    values: PerSample
    mean: StateVector
    cov: Square | Variances
    ess: Scalar
    heaviest: Scalar
    log_likelihood: Scalar
    possible: Truth  # whether any particle explains the readings. If none does, they count as missing.
    all_sound: Truth


@jax.named_scope("weigh")
@inlined
def weigh(
    form: Form,
    space: Space,
    states: States,
    log_weights: PerSample,
    log_densities: PerSample,
    alive: SampleMask,
    sound: SampleMask,
    keep_cov: bool,
) -> Weights:
    """Multiply the weights by the readings' density. A particle is `sound` if it is alive and predicts numbers."""
    weighted = jnp.where(sound & ~jnp.isnan(log_densities), log_weights + log_densities, -jnp.inf)
    of_living = jnp.where(alive, log_weights, -jnp.inf)
    peak, peak_of_living, peak_before, all_sound = reduce_together(
        (lax.max, weighted), (lax.max, of_living), (lax.max, log_weights), (lax.bitwise_and, sound)
    )
    possible, any_living = peak > LEAST_LOG_WEIGHT, peak_of_living > -jnp.inf
    logs = jnp.where(possible, weighted, jnp.where(any_living, of_living, log_weights))
    top = jnp.where(possible, peak, jnp.where(any_living, peak_of_living, peak_before))
    if not space.is_flat:
        states = space.laid_flat(states, jnp.exp(logs - top)[None])
    fused = form.accelerator and keep_cov and len(states) <= MOST_FUSED_COMPONENTS
    sums = _fused_sums(form, logs, states) if fused else _plain_sums(logs, top, states, keep_cov)
    log_total, values, ess, mean, cov = sums
    logs, heaviest = logs - log_total, jnp.exp(peak - detached(log_total))
    log_likelihood = jnp.where(possible, log_total, peak)
    return Weights(logs, values, mean, cov, ess, heaviest, log_likelihood, possible, all_sound)


def _plain_sums(
    logs: PerSample, top: Scalar, states: States, keep_cov: bool
) -> tuple[Scalar, PerSample, Scalar, StateVector, Square | Variances]:
    """The log of the weights' sum, their shares of it, the effective sample size, the mean and the covariance.

    `top` is the largest log.
    """
    total = jnp.sum(values := jnp.exp(logs - top))
    log_total, values = jnp.log(total) + top, values * (1 / total)
    mean, deviations = weighted_moments(states, values)
    return log_total, values, 1 / jnp.sum(detached(values) ** 2), mean, spread_of(deviations, keep_cov)


def _fused_sums(form: Form, logs: PerSample, states: States) -> tuple[Scalar, PerSample, Scalar, StateVector, Square]:
    origin = nearest_to_zero(states)
    sums = weighted_sums(form, logs, states - origin)
    log_total = sums.peak + jnp.log(sums.total)
    ess = detached(sums.total**2 / sums.squares)
    return log_total, jnp.exp(logs - log_total), ess, origin[:, 0] + sums.mean, sums.cov


@jax.named_scope("resample")
@inlined
def resample(
    form: Form, particles: Tree, log_weights: PerSample, drawn: Ancestors, due: Truth
) -> tuple[Tree, PerSample, Ancestors]:
    """If it is `due`, replace the particles by copies of those `drawn`. Also the new weights, and the ancestors."""
    ancestors = jnp.where(due, drawn, row_numbers(len(drawn)))
    # Equal weights that keep their ancestors' derivative, so that the likelihood's gradient accounts
    # for resampling (Scibior and Wood, 2021).
    equal = jnp.full_like(log_weights, -math.log(len(drawn)))
    equal = differentiated_as(columns, equal, log_weights, ancestors)

    def of_ancestors(values: Shaped[Array, "... samples"]) -> Shaped[Array, "... samples"]:
        # For a batch, an accelerator would store a wider index that all of these could share.
        return (
            columns(*lax.optimization_barrier((values, ancestors))) if form.accelerator else columns(values, ancestors)
        )

    return jax.tree.map(of_ancestors, particles), jnp.where(due, equal, log_weights), ancestors
