"""Move the copies apart after resampling, for a state that has too little process noise to do so.

Each particle is drawn towards the cloud's mean, and gets a random step shaped as the cloud. The two are balanced so
that the mean and the covariance stay as they were (Liu and West, 2001). What cannot move, such as a count, keeps its
covariance with the rest, because only the part of a particle that it does not explain is moved.

Two things keep the cloud from losing a state that lies at its edge. The covariance that is kept is the unbiased
estimate, which is wider where a few particles hold the weight. And a few of the steps are long.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import columns, matmul
from .._support.roots import project_out, triangular
from .._support.types import PerSample, Tree
from ..engine.system import System
from ..kernels.reductions import weighted_moments
from ..kernels.resampling import Ancestors
from .steps import as_rows

_LONG_SHARE, _LONG_STEP = 0.02, 4.0  # so many of the steps are so many times as long as the others


def jittered(
    system: System, bandwidth: float, before: Tree, weights: PerSample, ancestors: Ancestors, draws: Draws
) -> Tree:
    """Moved copies of these ancestors. `before` has the states first, and then any arrays that move with them."""
    rows, from_rows = as_rows(before)
    space = system.space_of_states.padded(0, len(rows) - system.state_size)
    is_whole = np.pad(system.state_layout.whole, (0, len(rows) - system.state_size))
    whole, free = np.flatnonzero(is_whole), np.flatnonzero(~is_whole)
    if not len(free):
        raise ValueError(f"jitter must be 0 for a state that has only integers and bools, but got {bandwidth}.")
    rows = space.unrolled(rows, weights[None])
    (mean, spread), copies = weighted_moments(rows, weights), columns(rows, ancestors)
    offsets = copies - mean[:, None]
    if len(whole):
        order = np.append(whole, free)
        spread, offsets, _ = project_out(spread[order], len(whole), offsets[order], jnp.abs(spread[whole]))
    assert offsets is not None
    squares = jnp.sum(detached(weights) ** 2)
    length = jnp.sqrt(bandwidth**2 + squares / jnp.maximum(1 - squares, 1e-6))
    is_long = draws.part(0).each(jax.random.uniform) < _LONG_SHARE
    lengths = length * jnp.where(is_long, _LONG_STEP, 1) / math.sqrt(1 + _LONG_SHARE * (_LONG_STEP**2 - 1))
    shrinkage = 1 - math.sqrt(1 - bandwidth**2)
    steps = matmul(triangular(spread), draws.part(1).normal(len(free))) * lengths[None] - shrinkage * offsets
    return from_rows(space.wrapped(copies.at[free].add(steps) if len(whole) else copies + steps))
