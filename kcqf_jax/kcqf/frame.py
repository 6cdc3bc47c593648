"""All that the filter knows at one row: the ensemble there, and the readings that could be keys."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.types import ChannelMask, Inputs, PerSample, Predicted, ReadingVector, Row, States, StateVector, Truth
from ..estimate import Variances
from .readings import Readings, Table

# A blown-up trajectory's log weight. It is finite, so that an ensemble of only such still has moments.
DEAD = -1e30

STORING_CURE = "Use fewer samples or steps, or kx.run, which keeps only a window."

Moments = tuple[StateVector, Float[Array, "n n"] | Variances]


class Frame(NamedTuple):
    """The ensemble at one row."""

    states: States
    origin: Float[Array, "n 1"]  # near the states, to keep a large offset out of their sums
    predicted: Predicted
    log_prior: PerSample  # 0, DEAD, or -inf for padding. Its derivative is that of the trajectory's discrete choices.
    noise_variance: ReadingVector
    lost_states: Truth  # whether any trajectory has blown up
    lost_predictions: ChannelMask


class RowData(NamedTuple):
    """One row, whether it comes from a stream or from a stored ensemble."""

    row: Row
    frame: Frame
    table: Table
    candidates: Readings
    y: Float[Array, "runs channels"]
    inputs: Inputs

    @property
    def read(self) -> Bool[Array, "runs channels"]:
        return ~jnp.isnan(self.y)
