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
from ..distributions import Distribution
from ..distributions.compound import sum_of_laws
from ..distributions.simple import normal_from_root
from ..noise import Dependent
from ..noise.state_space import StateSpace, with_white
from ..observation import LawAt, Observation
from ..observation.terms import nothing_like
from ..readings.moments import Expected
from ..readings.tracking import Remembered, first_tracked, having_seen, next_value
from .analysis import Whitened, mean_and_deviations


class Expectation(NamedTuple):
    """Of one block at one row. A reading is its member's mean plus a white noise, whose root may be a diagonal."""

    means: Float[Array, "size members"]
    root: Vector | Square
    remember: Callable[[Float[Array, "size members"], ChannelMask], Remembered] | None  # given that white noise


@dataclasses.dataclass(frozen=True)
class Errors:
    """Of one block of channels."""

    block: Observation
    n_keys: int | None

    def _space(self, row: Row, white: Vector | Square | None = None) -> StateSpace:
        """Of the terms that are no function, with a white noise that has this root."""
        added = self.block.added or nothing_like(self.block.noise)
        if self.block.noise.channelwise:
            space = added.channel_spaces(row)
            return space if white is None else jax.vmap(with_white)(space, white[:, None, None])
        space = added.state_space(row, self.n_keys)
        return space if white is None else with_white(space, jnp.diag(white) if white.ndim == 1 else white)

    def begin(self, members: int) -> Remembered:
        begin = partial(first_tracked, samples=members)
        return (jax.vmap(begin) if self.block.noise.channelwise else begin)(self._space(jnp.int32(0)))

    def expect(self, past: Remembered | None, predicted: Predicted, row: Row, u: Inputs) -> Expectation:
        """`past` is None where the whole noise is one function."""
        function = self.block.function
        means, white = (predicted, None) if function is None else _of_function(function, predicted, row, u)
        if past is None:
            assert white is not None
            return Expectation(means, white, None)
        space = self._space(row, white)
        if not self.block.noise.channelwise:
            shifts, law = next_value(space, past)
            return Expectation(
                means + (shifts + space.mean[:, None]), law.moments()[1], partial(having_seen, space, past)
            )

        def remember(surprise: Float[Array, "size members"], read: ChannelMask) -> Remembered:
            return jax.vmap(having_seen)(space, past, surprise[:, None], read[:, None])

        shifts, law = jax.vmap(next_value)(space, past)
        return Expectation(means + (shifts[:, 0] + space.mean), law.scale[:, 0, 0], remember)

    def ahead(self, past: Remembered, predicted: Predicted, row: Row, u: Inputs) -> tuple[LawAt, Predicted]:
        """The law of a reading to come, and what it takes of each member. A function keeps its own law."""
        block, space = self.block, self._space(row)
        if block.noise.channelwise:
            shifts, law = jax.vmap(next_value)(space, past)
            shifts, law = shifts[:, 0], normal_from_root(space.mean[:, 0], law.scale[:, 0, 0])
        else:
            shifts, law = next_value(space, past)

        def law_at(predicted: Vector) -> tuple[Distribution, Vector]:
            own = law if block.function is None else sum_of_laws(law, block.function.law_at(predicted, row, u))
            return own, block.origin(predicted)

        return law_at, block.shifted(predicted, shifts)


def _of_function(
    function: Dependent, predicted: Predicted, row: Row, u: Inputs
) -> tuple[Float[Array, "channels samples"], Vector | Square]:
    """Each member's mean reading, and the noise's root. Channels that depend on each other get it at the mean."""

    def moments(prediction: Vector) -> tuple[ReadingVector, ReadingVector]:
        law, origin = Observation(function).law_at(prediction, row, u)
        return origin + law.channel_means(), law.channel_variances() + jnp.where(law.finite_variance(), 0, jnp.nan)

    (means, variances), law = jax.vmap(moments, 1, 1)(predicted), function.law_at(predicted.mean(1), row, u)
    return means, jnp.sqrt(variances.mean(1) + 1e-37) if law.independent else law.checked_moments()[1]


def whitened(expected: Predicted, root: Vector | Square, y: ReadingVector) -> tuple[Whitened, Scalar, Expected]:
    """Also the constant of the readings' log density, and their moments. No noise counts as a rounding's worth."""
    (mean, deviations), read = mean_and_deviations(expected), ~jnp.isnan(y)
    residuals, signal = jnp.where(read, y - mean, 0), jnp.sum(deviations**2, 1)
    least = detached(4 * epsilon() * (jnp.abs(mean) + jnp.abs(residuals) + 16 * jnp.sqrt(signal)))
    least += 10 * float(jnp.finfo(float).tiny) ** 0.5  # so that its square is not 0 either
    if root.ndim == 1:
        stds = jnp.where(root < least, least, root)
        found = Whitened(deviations / stds[:, None], residuals / stds, read)
        return found, -jnp.where(read, jnp.log(stds * (2 * jnp.pi) ** 0.5), 0).sum(), Expected(mean, signal, root**2)
    whiten, constant = whitener_of_root(jnp.concatenate([root, jnp.diag(least)], 1), read)
    found = Whitened(matmul(whiten, deviations), matmul(whiten, residuals), read)
    return found, constant, Expected(mean, signal, jnp.sum(root**2, 1))
