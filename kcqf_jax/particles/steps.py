"""Move, weigh and resample: the core of a particle filter. Samples lie along the last axis."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._support.derivatives import detached, differentiated_as
from .._support.draws import Draws
from .._support.numerics import LEAST_LOG_WEIGHT, columns
from .._support.tracing import inlined
from .._support.trees import row_numbers
from .._support.types import Inputs, PerSample, Row, SampleMask, Scalar, States, Tree, Truth
from ..engine.system import System
from ..kernels.reductions import reduce_together
from ..kernels.resampling import Ancestors
from .tracking import ProcessDraws, Remembered


class Moved(NamedTuple):
    states: States
    alive: SampleMask  # False where the transition blew up, and the particle stayed where it was
    past_noise: Remembered


def move(
    system: System, n_keys: int | None, states: States, past_noise: Remembered, draws: Draws, row: Row, u: Inputs
) -> Moved:
    """Draw each particle's process noise, given its past, and take the transition."""
    past_noise, noise = ProcessDraws.of(system.process_noise, n_keys).advance(past_noise, draws, row)
    return Moved(*system.propagate(states, noise, row, u), past_noise)


class Weights(NamedTuple):
    """After a row's readings."""

    logs: PerSample  # normalised
    values: PerSample
    ess: Scalar
    heaviest: Scalar
    log_likelihood: Scalar
    possible: Truth  # whether any particle explains the readings. If none does, they count as missing.
    all_sound: Truth


@inlined
def weigh(log_weights: PerSample, log_densities: PerSample, alive: SampleMask, sound: SampleMask) -> Weights:
    """Multiply the weights by the readings' density. A particle is `sound` if it is alive and predicts numbers."""
    weighted = jnp.where(sound & ~jnp.isnan(log_densities), log_weights + log_densities, -jnp.inf)
    of_living = jnp.where(alive, log_weights, -jnp.inf)
    peak, peak_of_living, peak_before, all_sound = reduce_together(
        (lax.max, weighted), (lax.max, of_living), (lax.max, log_weights), (lax.bitwise_and, sound)
    )
    possible, any_living = peak > LEAST_LOG_WEIGHT, peak_of_living > -jnp.inf
    logs = jnp.where(possible, weighted, jnp.where(any_living, of_living, log_weights))
    top = jnp.where(possible, peak, jnp.where(any_living, peak_of_living, peak_before))
    log_total = jnp.log(jnp.sum(jnp.exp(logs - top))) + top
    logs = logs - log_total
    values = jnp.exp(logs)
    ess, heaviest = 1 / jnp.sum(detached(values) ** 2), jnp.exp(peak - detached(log_total))
    return Weights(logs, values, ess, heaviest, jnp.where(possible, log_total, peak), possible, all_sound)


@inlined
def resample(
    particles: Tree, log_weights: PerSample, drawn: Ancestors, due: Truth
) -> tuple[Tree, PerSample, Ancestors]:
    """If it is `due`, replace the particles by copies of those `drawn`. Also the new weights, and the ancestors."""
    ancestors = jnp.where(due, drawn, row_numbers(len(drawn)))

    # Equal weights that keep their ancestors' derivative, so that the likelihood's gradient accounts
    # for resampling (Scibior and Wood, 2021).
    equal = jnp.full_like(log_weights, -math.log(len(drawn)))
    equal = differentiated_as(columns, equal, log_weights, ancestors)
    return (
        jax.tree.map(lambda values: columns(values, ancestors), particles),
        jnp.where(due, equal, log_weights),
        ancestors,
    )
