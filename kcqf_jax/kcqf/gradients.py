"""Every place where the KCQF's derivative is not simply that of its value.

None of them changes a value. A trajectory may be followed back a few steps only (`Truncated`), the likelihood's
gradient may be corrected for a small ensemble (`debiased`), and Gaussian weights are differentiated in a
faster form (`differentiated_as_a_product`).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from .._support.derivatives import detached, trust_in, with_derivative_of
from .._support.numerics import matmul
from .._support.trees import repeated
from .._support.types import Inputs, PerSample, Predicted, Row, States, Tree
from ..engine.system import System
from ..method import row_numbers
from .blocks import rolled
from .pool import Pool
from .quotient import PerGroup
from .scene import Frame

_TRUSTED_ESS = 100


class Tape(NamedTuple):
    """What went into a transition; or, with a leading axis, into the last few, newest first."""

    states: Float[Array, "*lags n samples"]
    noise: Float[Array, "*lags size samples"]
    errors: Float[Array, "*lags channels samples"] | None
    inputs: Inputs


class PathGradient(eqx.Module):
    """How far back a trajectory is differentiated. This one follows it whole, which is the true derivative."""

    def begin(self, example: Tape) -> Tape | None:
        return None

    def carried(self, states: States) -> States:
        """The states as the next row gets them."""
        return states

    def record(self, tape: Tape | None, transition: Tape, row: Row) -> Tape | None:
        return None

    def apply(self, tape: Tape | None, frame: Frame, row: Row, pool: Pool | None = None) -> tuple[Frame, Tree]:
        """The frame and the pool, with the derivatives that this row's estimate is to use."""
        return frame, pool


class Truncated(PathGradient):
    """Follows each trajectory back only `steps` steps, because along a chaotic path derivatives explode.

    Each row takes its derivative from a replay of the last transitions, from a state that is held fixed. The
    state and all its keys share that one cut, so the result is the gradient of a proper likelihood: that of a
    model whose parameters changed `steps` steps ago.
    """

    system: System
    steps: int

    def begin(self, example: Tape) -> Tape:
        return repeated(example, self.steps)

    def carried(self, states: States) -> States:
        return detached(states)

    def record(self, tape: Tape | None, transition: Tape, row: Row) -> Tape:
        assert tape is not None
        if tape.inputs is None:  # an online filter that was started without an example of u
            tape = tape._replace(inputs=repeated(transition.inputs, self.steps))
        # The first row fills the tape, so that the replay's idle steps are evaluated at harmless values.
        fresh = (jnp.arange(self.steps) == 0) | (row == 0)

        def write(ring: Shaped[Array, "lags *shape"], new: Shaped[Array, "*shape"]) -> Shaped[Array, "lags *shape"]:
            return jnp.where(fresh.reshape(-1, *[1] * new.ndim), new[None], rolled(ring))

        return jax.tree.map(write, tape, transition)

    def apply(self, tape: Tape | None, frame: Frame, row: Row, pool: Pool | None = None) -> tuple[Frame, Tree]:
        assert tape is not None
        states, replayed = _replay(self.system, tape, row)
        frame = frame._replace(
            states=with_derivative_of(frame.states, states), predicted=with_derivative_of(frame.predicted, replayed[0])
        )
        if pool is None:
            return frame, None
        kept, lag = pool.predictions.values, row - pool.slot_row
        index = jnp.minimum(lag, self.steps - 1)
        recent = replayed[index, pool.slot_channel][:, None] if kept.shape[1] == 1 else replayed[index]
        values = with_derivative_of(kept, jnp.where((lag < self.steps)[:, None, None], recent, kept))
        return frame, pool._replace(predictions=pool.predictions._replace(values=values))


@eqx.filter_checkpoint
def _replay(system: System, tape: Tape, row: Row) -> tuple[States, Float[Array, "lags channels samples"]]:
    """This row's states, and the predictions of the tape's rows, newest first."""

    def transition(states: States, item: tuple[Row, Tape]) -> tuple[States, Predicted]:
        lag, entry = item
        past_row = jnp.maximum(row - lag, 0)
        moved, _ = system.propagate(states, entry.noise, past_row, entry.inputs)
        predicted = system.predict(moved, past_row, entry.inputs)
        return jnp.where(lag <= row, moved, states), predicted if entry.errors is None else predicted + entry.errors

    return lax.scan(transition, tape.states[-1], (row_numbers(len(tape.states)), tape), reverse=True)


def debiased(terms: PerGroup, joint_ess: PerGroup, given_ess: PerGroup, n_samples: int) -> PerGroup:
    """Likelihood terms whose gradient has less of the bias that comes from taking the log of a sample mean.

    That log is too low by about 1 / (2 ESS), which a fit cures by widening the measurement noise. So add
    it back. Where few samples fit the earlier keys the correction fails, and such terms count for less.
    So do terms that rest on one trajectory, whose slope is that of its miss and not of the prediction's tail.
    """
    corrected = terms + 0.5 / jnp.maximum(joint_ess, 1) - 0.5 / jnp.maximum(given_ess, 1)
    support = detached(given_ess) / min(_TRUSTED_ESS, n_samples / 20)
    return with_derivative_of(terms, corrected * support**2 / (1 + support**2) * trust_in(joint_ess))


def differentiated_as_a_product(
    log_weights: PerSample, readings: Float[Array, " d"], predicted: Float[Array, "d samples"]
) -> PerSample:
    """Give -|readings - predicted|^2 the derivative of its expansion.

    Over a block of runs that is two matrix products, where the plain derivative is several passes per key.
    The value does not use the expansion, which cancels in float32.
    """
    left = jnp.concatenate([2 * readings, -jnp.sum(readings**2)[None], -jnp.ones(1)])
    right = jnp.concatenate([predicted, jnp.ones_like(predicted[:1]), jnp.sum(predicted**2, 0)[None]])
    return with_derivative_of(log_weights, matmul(left, right))
