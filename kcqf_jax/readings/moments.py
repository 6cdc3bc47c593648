"""The mean and the variance that a filter predicts for each channel's reading."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import spacing
from .._support.spaces import FLAT, Space
from .._support.tracing import inlined
from .._support.types import ReadingVector, Values, Vector
from ..observation import LawAt

# On the integers, a density sums to 1 only if it is not much narrower than their spacing.
VARIANCE_OF_ROUNDING = 0.25


class Expected(NamedTuple):
    """The moments of each channel's one-step prediction."""

    centre: Float[Array, "channels ..."]
    signal: Float[Array, "channels ..."]  # the variance that comes from the state
    noise: Float[Array, "channels ..."]  # and from the measurement noise
    space: Space = FLAT

    @inlined
    def against(self, y: Float[Array, "channels *runs"]) -> Float[Array, "3 channels *runs"]:
        """`Innovation.moments` for these readings."""
        return detached(jnp.stack(jnp.broadcast_arrays(self.space.difference(y, self.centre), self.signal, self.noise)))


def predicted_std(variance: Values, y: Values) -> Values:
    """What a residual is divided by: the predicted standard deviation, and at least the rounding of the reading."""
    return jnp.maximum(jnp.sqrt(variance), 4 * spacing(y) + 1e-18)


def reading_moments(law_at: LawAt, predicted: Vector) -> tuple[ReadingVector, ReadingVector]:
    """The mean and the variance of each channel's reading, given what `measurement` returned."""
    law, origin = law_at(predicted)
    return origin + law.channel_means(), law.channel_variances() + law.discrete_channels * VARIANCE_OF_ROUNDING
