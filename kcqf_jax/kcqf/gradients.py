"""Every place where the KCQF's derivative is not simply that of its value.

None of them changes a value. A trajectory may be followed back a few steps only (`Truncated`), and the likelihood's
gradient may be corrected for a small ensemble (`debiased`).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from .._support.derivatives import (
    detached,
    differentiated_as,
    gradient_weight,
    recomputed,
    traced_once,
    with_derivative_of,
)
from .._support.tracing import inlined
from .._support.trees import repeated, row_numbers, take
from .._support.types import Inputs, Predicted, Row, States
from ..engine.system import System
from ..ensemble.replay import Transitions, traced_transition
from .frame import Frame
from .pool import Pool
from .quotient import PerGroup

Lagged = Float[Array, "lags predictions samples"]  # newest first

_TRUSTED_ESS = 100


class Tape(NamedTuple):
    """What went into a transition; or, with a leading axis, into the last few, newest first."""

    states: Float[Array, "*lags n samples"]
    noise: Float[Array, "*lags size samples"]
    errors: Float[Array, "*lags predictions samples"] | None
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

    def apply(self, tape: Tape | None, frame: Frame, row: Row) -> tuple[Frame, Lagged | None]:
        """The frame with the derivatives that this row is to use, and those of earlier predictions, for `cut_pool`."""
        return frame, None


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
            # The barrier keeps the shift out of the loops that read the ring.
            rolled = lax.optimization_barrier(jnp.roll(ring, 1, 0))
            return jnp.where(fresh.reshape(-1, *[1] * new.ndim), new[None], rolled)

        return jax.tree.map(write, tape, transition)

    def apply(self, tape: Tape | None, frame: Frame, row: Row) -> tuple[Frame, Lagged]:
        assert tape is not None
        states, noise, errors, inputs = take(tape, slice(None, None, -1))
        move = traced_transition(self.system, states[0], noise[0], row, take(inputs, 0))
        transitions = Transitions(move, states[0], noise, row - row_numbers(self.steps)[::-1], inputs)
        predict = traced_once(self.system.predict, frame.states, row, take(inputs, 0))
        values = frame.states, jnp.zeros((self.steps, *frame.predicted.shape))
        states, lagged = differentiated_as(_replayed, values, transitions, predict, errors)
        return frame._replace(states=states, predicted=with_derivative_of(frame.predicted, lagged[0])), lagged


@recomputed
def _replayed(
    transitions: Transitions, predict: Callable[..., Predicted], errors: Lagged | None
) -> tuple[States, Lagged]:
    """The last states, and the predictions of every row."""
    states = transitions.replayed()
    predicted = jax.vmap(predict)(states, jnp.maximum(transitions.rows, 0), transitions.inputs)
    return states[-1], (predicted if errors is None else predicted + errors)[::-1]


def cut_pool(pool: Pool, lagged: Lagged | None, row: Row) -> Pool:
    """The pool, in which the predictions of the last rows have the derivatives of `lagged`."""
    if lagged is None:
        return pool
    kept = pool.predictions.values
    values = differentiated_as(_recent_or_kept, kept, kept, lagged, row - pool.slot_row, pool.slot_channel)
    return pool._replace(predictions=pool.predictions._replace(values=values))


@inlined
def _recent_or_kept(
    kept: Float[Array, "slots width samples"], lagged: Lagged, lag: Int[Array, " slots"], channel: Int[Array, " slots"]
) -> Float[Array, "slots width samples"]:
    index = jnp.minimum(lag, len(lagged) - 1)
    recent = lagged[index, channel][:, None] if kept.shape[1] == 1 else lagged[index]
    return jnp.where((lag < len(lagged))[:, None, None], recent, kept)


@inlined
def debiased(terms: PerGroup, joint_ess: PerGroup, given_ess: PerGroup, n_samples: int) -> PerGroup:
    """Likelihood terms whose gradient has less of the bias that comes from taking the log of a sample mean.

    That log is too low by about 1 / (2 ESS), which a fit cures by widening the measurement noise. So add
    it back. Where few samples fit the earlier keys the correction fails, and such terms count for less.
    So do terms that rest on one trajectory, whose slope is that of its miss and not of the prediction's tail.
    """
    corrected = terms + 0.5 / jnp.maximum(joint_ess, 1) - 0.5 / jnp.maximum(given_ess, 1)
    support = detached(given_ess) / min(_TRUSTED_ESS, n_samples / 20)
    return with_derivative_of(terms, corrected * support**2 / (1 + support**2) * gradient_weight(joint_ess))
