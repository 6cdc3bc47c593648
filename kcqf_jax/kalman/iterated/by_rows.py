"""Linearise each row about its own result: the iterated extended Kalman filter, and its kin with sigma points."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._support.relaxation import Proposal, settled
from ..._support.trees import take, updated
from ..._support.types import ChannelMask, Inputs, ReadingVector, Row, Truth
from ...kernels.conditioning import Gaussian
from ...record import Faults, Record
from ..recursion import KalmanFilter, State, regimes_of
from .linearising import Anchored, Reference, Relinearised, arguments_of, reference_at, step_towards

MOST_CHANGE = 0.05  # standard deviations that a further iteration may move a result which is not flagged


def is_unsettled(change: Float[Array, "*rows entries"]) -> Bool[Array, "*rows"]:
    return jnp.abs(change).max(-1) > MOST_CHANGE


def without_status(kalman: KalmanFilter) -> KalmanFilter:
    """Only the last pass needs the checks."""
    return dataclasses.replace(kalman, system=updated(kalman.system, wants_status=False, wants_tails=False))


@dataclasses.dataclass(frozen=True)
class IteratedRows(KalmanFilter):
    """The filter whose every step iterates, at most `max_iterations` times."""

    max_iterations: int = dataclasses.field(kw_only=True)

    def _settled(self, state: State, y: ReadingVector, row: Row, u: Inputs) -> tuple[Anchored, Truth]:
        kalman = Relinearised.of(without_status(self))

        def propose(reference: Reference) -> Proposal:
            updater = kalman.updater(anchored := Anchored(u, reference))
            joint = updater.joint(moved := kalman.move(state, row, anchored), row, anchored)
            longer = joint.with_rows(arguments_of(kalman, state, moved, row))
            update = updater.update(longer, regimes_of(state), y, row, anchored)
            return step_towards(self, reference, take(Gaussian(update.mean, update.root), slice(len(joint.mean), None)))

        predicted = reference_at(self, arguments_of(self, state, self.move(state, row, u), row))
        reference, change = settled(propose, predicted, self.max_iterations, 1.0)
        return Anchored(u, reference), is_unsettled(change)

    def for_row(self, state: State, y: ReadingVector, row: Row, u: Inputs) -> tuple[KalmanFilter, Inputs]:
        return Relinearised.of(self), self._settled(state, y, row, u)[0]

    def step(
        self, state: State, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> tuple[State, Record]:
        anchored, unsettled = self._settled(state, y, row, u)
        state, record = Relinearised.of(self).step(state, y, row, anchored, read)
        return state, record._replace(faults=record.faults.joined(Faults(unconverged=unsettled)))
