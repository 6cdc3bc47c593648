"""The Kalman recursion, on the state together with the memories of both noises, if they have any.

The user's functions see only the state and the noise's value. The memories move linearly, by their `state_space`.
The state and the process noise are transformed apart, each with the other at its mean. So the noise need not be
additive, and where it is, these are the textbook filters.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.extensions import dependence_of
from .._support.extensions.plain import Dependence
from .._support.forms import Form
from .._support.numerics import gram, joined, padded
from .._support.roots import Deviations, stacked, triangular, widened
from .._support.spaces import Space
from .._support.trees import take, updated
from .._support.types import ChannelMask, Inputs, Memory, ReadingVector, Row, StateVector, Vector
from ..engine.system import System
from ..kernels.conditioning import Gaussian
from ..kernels.transforms import Transform, Transformed, linearised
from ..readings.by_moments import ByMoments
from ..readings.choice import update_at_start, update_for
from ..readings.gaussian import Joint, Update, next_noise
from ..record import Innovation, Record
from .bends import bend_of_transition, bends_of_measurement

_FEWEST_FOR_SPARE_COLUMNS = 7


class Belief(NamedTuple):
    """A Gaussian, and the chances of the measurement noise's regimes."""

    mean: Vector
    root: Deviations
    regimes: Memory


State: TypeAlias = Memory  # a `Gaussian`, or a `Belief` where the update follows regimes


def state_of(mean: Vector, root: Deviations, regimes: Memory) -> State:
    return Gaussian(mean, root) if regimes is None else Belief(mean, root, regimes)


def regimes_of(state: State) -> Memory:
    return state.regimes if isinstance(state, Belief) else None


class Updater(Protocol):
    """What the recursion needs of the classes in `readings`, where `ByMoments` describes these."""

    def joint(self, prior: Gaussian, row: Row, u: Inputs) -> Joint: ...

    def update(
        self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> Update: ...

    def innovation(
        self, joint: Joint, regimes: Memory, update: Update, y: ReadingVector, row: Row, u: Inputs
    ) -> Innovation: ...


@dataclasses.dataclass(frozen=True)
class KalmanFilter:
    """The filter for one model. `n_keys` past values stand for a memory that has no finite state."""

    system: System
    transform: Transform
    n_keys: int | None
    by_density: bool = False
    # Further numbers for the smoother to follow, from the state before a row and the row's joint, in its columns.
    watch: Callable[["KalmanFilter", State, Joint, Row], Gaussian] | None = None

    def space(self, size: int) -> Space:
        """That of the state with the memories after it, which have `size` entries in all."""
        return self.system.space_of_states.padded(0, size - self.system.state_size)

    def plain_updater(self, u: Inputs) -> ByMoments:
        return update_for(self.by_density, self.system, self.transform, self.n_keys, u)

    def updater(self, u: Inputs) -> Updater:
        return self.plain_updater(u)

    def prior(self) -> State:
        """Before the first row, with a square root."""
        mean, root = self.system.model.initial.checked_moments()
        updater = update_at_start(self.by_density, self.system, self.transform, self.n_keys)
        if memories := updater.first_memories():
            root = block_diag(root, *memories)
        return state_of(padded(mean, (0, len(root) - len(mean))), root, updater.first_regimes())

    def start(self) -> State:
        """A long memory gets spare columns for fresh noise, so that its root is made triangular only now and then."""
        system, prior = self.system, self.prior()
        spare = not system.form.accelerator and system.has_memory and len(prior.mean) >= _FEWEST_FOR_SPARE_COLUMNS
        if self.by_density and not system.measurement_noise.gaussian:  # that update may move entries into any column
            spare = False
        return prior._replace(root=widened(prior.root, 2 * len(prior.mean))) if spare else prior

    def step(
        self, state: State, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> tuple[State, Record]:
        """One row. `read` is that of `kalman_update`."""
        moved, updater = self.move(state, row, u), self.updater(u)
        if self.transform is not linearised and not self.system.has_memory:  # sigma points need a square root anyway
            moved = Gaussian(moved.mean, triangular(moved.root, form=self.system.form))
        joint = updater.joint(moved, row, u)
        update = updater.update(joint, regimes_of(state), y, row, u, read)
        root = _narrowed(self.system.form, update.root, joint.scales(self.system.state_size), state.root.shape[1], row)
        record = self.record(updater, state, joint, update._replace(root=root), y, row, u)
        return state_of(update.mean, root, update.regimes), record

    def for_row(self, state: State, y: ReadingVector, row: Row, u: Inputs) -> tuple["KalmanFilter", Inputs]:
        """A filter and inputs that take this row as `step` does, and whose linearisation needs no reading."""
        return self, u

    def predict(self, state: State, row: Row, u: Inputs) -> Joint:
        """The next state and its reading. The first columns of their roots are those of `state`."""
        return self.updater(u).joint(self.move(state, row, u), row, u)

    @jax.named_scope("predict")
    def move(self, state: State, row: Row, u: Inputs) -> Gaussian:
        system, size, state = self.system, self.system.state_size, Gaussian(state.mean, state.root)
        x, memories = take(state, slice(size)), take(state, slice(size, None))
        w, memories = next_noise(system.process_noise, self.n_keys, memories, row)
        by_state, by_noise = self.transformed(x, w, row, u)
        if system.process_noise.white:
            linear = joined([by_state.linear, by_noise.linear], 1)
        else:  # the state depends on the noise's memory, so the two share columns
            linear = widened(by_state.linear, w.root.shape[1]) + by_noise.linear
        mean = by_state.mean if by_noise.shift is None else by_state.mean + by_noise.shift
        root = joined([linear, by_state.rest, by_noise.rest], 1)
        return Gaussian(joined([mean, memories.mean]), stacked(root, memories.root))

    def transformed(self, x: Gaussian, w: Gaussian, row: Row, u: Inputs) -> tuple[Transformed, Transformed]:
        """The state and the process noise, each passed through the transition with the other at its mean."""
        system, space = self.system, self.system.space_of_states
        by_state = self.transform(lambda x: system._moved_at_mean(x, w.mean, row, u), x, space)

        def of_noise(w: Vector) -> StateVector:
            return system.transition(x.mean, w, row, u)

        # Most noises are simply added. Sigma points would then find what the slope does, at more cost. Under memory
        # they stay, since a saved state's spare columns are laid out for them.
        may_change = self.transform is not linearised and not system.has_memory
        by_slope = may_change and dependence_of(of_noise, w.mean) <= Dependence.AFFINE
        return by_state, (linearised if by_slope else self.transform)(of_noise, w, space)

    def record(
        self, updater: Updater, before: State, joint: Joint, update: Update, y: ReadingVector, row: Row, u: Inputs
    ) -> Record:
        """What the user's state, without the memories, has become."""
        system, size, innovation = self.system, self.system.state_size, None
        if system.wants_status:
            innovation = updater.innovation(joint, regimes_of(before), update, y, row, u)
            laws = (before.mean, before.root), (joint.mean, joint.states), (update.mean, update.root)
            states = [take(Gaussian(*law), slice(size)) for law in laws]
            innovation = updated(innovation, bends=self.bends(states, innovation.moments, row, u))
        mean, cov = update.mean[:size], gram(update.root[:size])
        return Record(mean, cov, update.faults, log_likelihood=update.log_likelihood, innovation=innovation)

    @jax.named_scope("bends")
    def bends(self, states: list[Gaussian], moments: Array, row: Row, u: Inputs) -> Float[Array, " kinds"] | None:
        """Those of an `Innovation` with these moments, from the state before the row, its prediction and its result."""
        system, (before, predicted, result), u = detached((self.system, states, u))
        of_transition, of_measurement = bend_of_transition(system, before, predicted, row, u), None
        if (part := dataclasses.replace(self, system=system).plain_updater(u).linearised_part()) is not None:
            moments, by_points = moments[:, part.channels], self.transform is not linearised
            of_measurement = bends_of_measurement(part.system, predicted, result, moments, by_points, row, u)
        if of_measurement is None:
            return None if of_transition is None else of_transition[None]
        return of_measurement if of_transition is None else jnp.maximum(of_measurement, of_transition)


def _narrowed(
    form: Form, rows: Float[Array, "size _"], scales: Vector | None, width: int, row: Row
) -> Float[Array, "size _"]:
    """A root of that width. The new columns take the place of spare ones for as long as there are any."""
    added, spare = rows.shape[1] - width, width - len(rows)

    def compress() -> Deviations:
        return widened(triangular(rows, scales=scales, form=form), width)

    def fill_spare() -> Deviations:
        return joined([rows[:, width:], rows[:, : width - added]], 1)

    if added == 0 or added > spare or form.accelerator:  # the host would wait for an accelerator at every choice
        return compress() if added else rows
    return lax.cond((row + 1) % (spare // added + 1) == 0, compress, fill_spare)
