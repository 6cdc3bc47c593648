"""What a filter keeps of the unknowns, and how those show in its estimates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support.numerics import epsilon, matmul
from ..._support.trees import updated
from ..._support.types import Inputs, Row, Scalar, Square, StateVector, Truth, Vector
from ...engine.system import System
from ...record import Innovation
from ..recursion import State
from .evidence import Evidence, Slopes


def least_slope() -> float:
    """The share of its terms below which a slope is taken for rounding: 2e-5 in float32, and 4e-11 in float64."""
    return epsilon() ** (2 / 3)


class Carry(NamedTuple):
    """The state is the Gaussian `known`, plus `slopes` times the unknowns less their `centre`."""

    known: State
    slopes: Slopes
    changes: Slopes  # the most that an update has taken from each slope, whose rounding that still holds
    evidence: Evidence  # on the unknowns less their centre
    centre: Vector
    prior: Square  # a root of a wide prior for the combinations whose spread has joined `known`
    log_volume: Scalar  # of the evidence's `Solution`

    @staticmethod
    def at_start(known: State, places: np.ndarray) -> "Carry":
        size, slopes = len(places), jnp.eye(len(known.mean))[:, places]
        nothing = jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros(())
        return Carry(known, slopes, jnp.zeros_like(slopes), Evidence.none(size), *nothing)


def slopes_of_transition(system: System, x: StateVector, row: Row, u: Inputs) -> Square:
    return jax.jacfwd(lambda x: system._moved_at_mean(x, system.process_noise.mean(row), row, u))(x)


def depends_on_free(slopes: Slopes, magnitudes: Slopes, free: Square, tolerance: float) -> Bool[Array, " _"]:
    """Which of the numbers with these slopes move along a free direction."""
    return (jnp.abs(matmul(slopes, free)) > tolerance * matmul(magnitudes, jnp.abs(free))).any(1)


def not_compared(innovation: Innovation | None, unpredicted: Truth) -> Innovation | None:
    """A row that fixes an unknown had no prediction, so the checks get no residual for it."""
    if innovation is None:
        return None

    def blank(values: Float[Array, " channels"]) -> Array:
        return jnp.where(unpredicted, jnp.nan, values)

    tails, measured = jax.tree.map(blank, (innovation.tails, innovation.measured))
    moments = innovation.moments.at[0].set(blank(innovation.moments[0]))
    return updated(innovation, moments=moments, tails=tails, measured=measured)
