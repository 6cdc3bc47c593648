"""Whole paths from the posterior: stored trajectories, drawn by their weights at every reading (Eqs. 18-19).

A path has no row of its own to choose keys for, so all readings are its keys. Few trajectories fit a long run.
"""

import jax
import jax.numpy as jnp

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import LEAST_LOG_WEIGHT
from .._support.trees import row_numbers
from .._support.types import Inputs, Series, WholeRuns
from ..engine.system import System
from ..estimate import Estimate
from ..record import FEWEST_FOR_A_HISTORY, Faults, with_faults
from .frame import Frame
from .readings import Readings
from .stored import whole_table
from .weigher import Weigher


def draw_histories(
    system: System, weigher: Weigher, frames: Frame, filtered: Estimate, ys: Series, inputs: Inputs, draws: Draws
) -> tuple[Estimate, WholeRuns]:
    if system.measurement_noise.white:
        fit = jax.vmap(weigher.density.log_prob_of_row)(ys, frames.predicted, row_numbers(len(ys)), inputs)[0].sum(0)
    else:
        slot = jnp.arange(ys.size, dtype=jnp.int32)
        every = Readings(ys.ravel(), slot // system.channels, slot % system.channels, slot, ~jnp.isnan(ys).ravel())
        table = whole_table(system, frames, inputs)
        fit = weigher.log_weights(table, jax.tree.map(lambda field: field[None, None], every))[0, 0]
    log_weights = detached(fit + frames.log_prior[-1])
    possible = log_weights.max() > LEAST_LOG_WEIGHT
    weights = jax.nn.softmax(jnp.where(possible, log_weights, frames.log_prior[-1]))
    few = 1 / jnp.sum(weights**2) < FEWEST_FOR_A_HISTORY
    chosen = jax.random.choice(draws.key, len(weights), (draws.count,), p=weights)
    return with_faults(filtered, Faults(impossible=~possible, collapsed=few)), frames.states[..., chosen]
