"""The Kalman recursion, on the state together with the memories of both noises, if they have any.

The user's functions see only the state and the noise's value. The memories move linearly, by their `state_space`.
The state and the process noise are transformed apart, each with the other at its mean. So the noise need not be
additive, and where it is, these are the textbook filters.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._support.forms import Form
from .._support.numerics import gram, joined, matmul, padded
from .._support.roots import Deviations, stacked, triangular, widened
from .._support.spaces import Space
from .._support.trees import take
from .._support.types import ChannelMask, Inputs, ReadingVector, Row, Vector
from ..engine.system import System
from ..kernels.conditioning import Gaussian
from ..kernels.transforms import Transform, linearised
from ..readings.gaussian import Joint, Update, gaussian_innovation, joint_by, kalman_update
from ..record import Record

_FEWEST_FOR_SPARE_COLUMNS = 7


@dataclasses.dataclass(frozen=True)
class KalmanFilter:
    """The filter for one model. `n_keys` past values stand for a memory that has no finite state."""

    system: System
    transform: Transform
    n_keys: int | None

    def space(self, size: int) -> Space:
        """That of the state with the memories after it, which have `size` entries in all."""
        return self.system.space_of_states.padded(0, size - self.system.state_size)

    def prior(self) -> Gaussian:
        """Before the first row, with a square root."""
        mean, root = self.system.model.initial.checked_moments()
        noises = self.system.process_noise, self.system.measurement_noise
        if memories := [noise.state_space(jnp.int32(0), self.n_keys).first for noise in noises if not noise.white]:
            root = block_diag(root, *memories)
        return Gaussian(padded(mean, (0, len(root) - len(mean))), root)

    def start(self) -> Gaussian:
        """A long memory gets spare columns for fresh noise, so that its root is made triangular only now and then."""
        mean, root = self.prior()
        spare = not self.system.form.accelerator and self.system.has_memory and len(mean) >= _FEWEST_FOR_SPARE_COLUMNS
        return Gaussian(mean, widened(root, 2 * len(mean)) if spare else root)

    def step(
        self, state: Gaussian, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> tuple[Gaussian, Record]:
        """One row. `read` is that of `kalman_update`."""
        moved = self._move(state, row, u)
        if self.transform is not linearised and not self.system.has_memory:  # sigma points need a square root anyway
            moved = Gaussian(moved.mean, triangular(moved.root, form=self.system.form))
        joint = joint_by(self.transform, self.system, moved, self.n_keys, row, u)
        update = kalman_update(self.system, joint, y, row, u, read)
        root = _narrowed(self.system.form, update.root, joint.scales(self.system.state_size), state.root.shape[1], row)
        return Gaussian(update.mean, root), self.record(joint, update._replace(root=root), y, row, u)

    def predict(self, state: Gaussian, row: Row, u: Inputs) -> Joint:
        """The next state and its reading. The first columns of their roots are those of `state`."""
        return joint_by(self.transform, self.system, self._move(state, row, u), self.n_keys, row, u)

    @jax.named_scope("predict")
    def _move(self, state: Gaussian, row: Row, u: Inputs) -> Gaussian:
        system, size = self.system, self.system.state_size
        x, memories = take(state, slice(size)), take(state, slice(size, None))
        w, memories = self._process_noise(memories, row)
        by_state = self.transform(lambda x: system.transition(x, w.mean, row, u), x, system.space_of_states)
        by_noise = self.transform(lambda w: system.transition(x.mean, w, row, u), w, system.space_of_states)
        if system.process_noise.white:
            linear = joined([by_state.linear, by_noise.linear], 1)
        else:  # the state depends on the noise's memory, so the two share columns
            linear = widened(by_state.linear, w.root.shape[1]) + by_noise.linear
        mean = by_state.mean if by_noise.shift is None else by_state.mean + by_noise.shift
        root = joined([linear, by_state.rest, by_noise.rest], 1)
        return Gaussian(joined([mean, memories.mean]), stacked(root, memories.root))

    def _process_noise(self, memories: Gaussian, row: Row) -> tuple[Gaussian, Gaussian]:
        """This row's process noise, and both noises' memories after it."""
        noise = self.system.process_noise
        if noise.white:
            return Gaussian(*noise.law(row).checked_moments()), memories
        space = noise.state_space(row, self.n_keys)
        (own, own_root), later = take(memories, slice(len(space.carry))), take(memories, slice(len(space.carry), None))
        value = Gaussian(
            space.mean + matmul(space.output, own), joined([matmul(space.output, own_root), space.fresh], 1)
        )
        moved = joined([matmul(space.carry, own_root), space.drive], 1)
        return value, Gaussian(joined([matmul(space.carry, own), later.mean]), stacked(moved, later.root))

    def record(self, joint: Joint, update: Update, y: ReadingVector, row: Row, u: Inputs) -> Record:
        """What the user's state, without the memories, has become."""
        system, size, innovation = self.system, self.system.state_size, None
        if system.wants_status:
            innovation = gaussian_innovation(self.transform, system, joint, update.singular, y, row, u)
        mean, cov = update.mean[:size], gram(update.root[:size])
        return Record(mean, cov, update.faults, log_likelihood=update.log_likelihood, innovation=innovation)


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
