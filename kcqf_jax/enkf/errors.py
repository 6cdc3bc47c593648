"""The measurement noise, as the members see it.

A member's states fix the errors of the readings so far, and so what the noise remembers. Each member takes the error
that this leads it to expect off the reading, which leaves a white one. For AR(1) noise that is to filter y less a share
of the last y. The memories are then updated along with the state. Where the channels are independent of each other,
each has a small system of its own, so no matrix of channels is formed.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import epsilon, matmul
from .._support.roots import whitener_of_root
from .._support.types import ChannelMask, Inputs, Predicted, ReadingVector, Row, Scalar, Square, Vector
from ..engine.system import System
from ..noise import Noise
from ..noise.state_space import StateSpace
from ..readings.moments import Expected
from ..readings.tracking import Remembered, first_tracked, having_seen, next_value
from .analysis import Whitened, mean_and_deviations


class Expectation(NamedTuple):
    """Of some channels at one row. The error is `shifts` plus a white noise, whose root may be only its diagonal."""

    shifts: Float[Array, "size #members"]
    root: Vector | Square
    remember: Callable[[Float[Array, "size members"], ChannelMask], Remembered]  # given that white noise


@dataclasses.dataclass(frozen=True)
class Errors:
    """One leaf of a pytree of noises."""

    noise: Noise
    n_keys: int | None

    def _space(self, row: Row) -> StateSpace:
        return self.noise.channel_spaces(row) if self.noise.channelwise else self.noise.state_space(row, self.n_keys)

    def begin(self, members: int) -> Remembered:
        begin = partial(first_tracked, samples=members)
        return (jax.vmap(begin) if self.noise.channelwise else begin)(self._space(jnp.int32(0)))

    def expect(self, past: Remembered, row: Row) -> Expectation:
        space = self._space(row)
        if not self.noise.channelwise:
            shifts, law = next_value(space, past)
            return Expectation(shifts + space.mean[:, None], law.moments()[1], partial(having_seen, space, past))

        def remember(surprise: Float[Array, "size members"], read: ChannelMask) -> Remembered:
            return jax.vmap(having_seen)(space, past, surprise[:, None], read[:, None])

        shifts, law = jax.vmap(next_value)(space, past)
        return Expectation(shifts[:, 0] + space.mean, law.scale[:, 0, 0], remember)


def of_dependent_noise(
    system: System, predicted: Predicted, row: Row, u: Inputs
) -> tuple[Float[Array, "channels samples"], Vector | Square]:
    """Each member's mean reading, and the noise's root. Channels that depend on each other get it at the mean."""

    def moments(prediction: Vector) -> tuple[ReadingVector, ReadingVector]:
        law, origin = system.reading_law(prediction, row, u)
        return origin + law.channel_means(), law.channel_variances() + jnp.where(law.finite_variance(), 0, jnp.nan)

    (means, variances), law = jax.vmap(moments, 1, 1)(predicted), system.reading_law(predicted.mean(1), row, u)[0]
    return means, jnp.sqrt(variances.mean(1) + 1e-37) if law.independent else law.checked_moments()[1]


def whitened(expected: Predicted, root: Vector | Square, y: ReadingVector) -> tuple[Whitened, Scalar, Expected]:
    """Also the constant of the readings' log density, and their moments. No noise counts as a rounding's worth."""
    (mean, deviations), read = mean_and_deviations(expected), ~jnp.isnan(y)
    residuals, signal = jnp.where(read, y - mean, 0), jnp.sum(deviations**2, 1)
    least = detached(4 * epsilon() * (jnp.abs(mean) + jnp.abs(residuals) + 16 * jnp.sqrt(signal))) + 1e-15
    if root.ndim == 1:
        stds = jnp.where(root < least, least, root)
        found = Whitened(deviations / stds[:, None], residuals / stds, read)
        return found, -jnp.where(read, jnp.log(stds * (2 * jnp.pi) ** 0.5), 0).sum(), Expected(mean, signal, root**2)
    whiten, constant = whitener_of_root(jnp.concatenate([root, jnp.diag(least)], 1), read)
    found = Whitened(matmul(whiten, deviations), matmul(whiten, residuals), read)
    return found, constant, Expected(mean, signal, jnp.sum(root**2, 1))
