"""The readings as jointly Gaussian with the state, and the Kalman update that follows.

The Gaussian filters have one such Gaussian, and the mixture filter one for each mode.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import epsilon, joined, matmul, safe_sqrt
from .._support.roots import Deviations, stacked, widened
from .._support.spaces import Space
from .._support.tracing import inlined
from .._support.trees import take
from .._support.types import ChannelMask, Inputs, Memory, ReadingVector, Row, Scalar, StateVector, Truth, Vector
from ..engine.system import System
from ..kernels.conditioning import Conditioned, Gaussian, condition, condition_on_many, rounding_of
from ..kernels.transforms import Transform, VectorMap
from ..noise import Noise
from ..noise.state_space import StateSpace
from ..record import Faults, Innovation
from .moments import Expected, reading_moments


class Joint(NamedTuple):
    """The state and the reading before an update, with matching columns of their roots.

    The memories of the noises follow the user's state, and that of the measurement noise comes last.
    """

    mean: Float[Array, " whole"]
    states: Float[Array, "whole _"]
    expected: ReadingVector
    readings: Float[Array, "channels width"]
    magnitudes: Float[Array, "channels width"]  # whose rounding is in `readings`
    fresh: Float[Array, "channels _"]  # the last columns of `readings`: the noise that is new at this row
    space: Space  # of the readings
    stds: ReadingVector | None = None  # of the noise of many independent channels, which then has no columns

    @inlined
    def reading_moments(self) -> Expected:
        expected, readings, fresh = detached((self.expected, self.readings, self.fresh))
        from_state = readings[:, : readings.shape[1] - fresh.shape[1]]
        noise = jnp.sum(fresh**2, 1) if self.stds is None else detached(self.stds) ** 2
        return Expected(expected, jnp.sum(from_state**2, 1), noise, self.space)

    def state(self, state_size: int) -> Gaussian:
        """The user's state, without the memories."""
        return Gaussian(self.mean[:state_size], self.states[:state_size])

    def with_rows(self, others: Gaussian) -> "Joint":
        """With further numbers below the state, which an update then changes along with it."""
        return self._replace(mean=joined([self.mean, others.mean]), states=stacked(self.states, others.root))

    def scales(self, state_size: int) -> Vector | None:
        """A memory may be known to within rounding. The state may have a wide prior, so none of it is dropped."""
        if len(self.mean) == state_size:
            return None
        return jnp.abs(self.states).max(1).at[:state_size].set(0)


class Update(NamedTuple):
    """The result of a Kalman update."""

    mean: Float[Array, " whole"]
    root: Float[Array, "whole _"]
    log_likelihood: Scalar
    faults: Faults
    singular: Truth  # whether some reading had no variance of its own
    regimes: Memory = None  # the chances of a noise's regimes at the next row, if the update follows those


def next_noise(noise: Noise, n_keys: int | None, memories: Gaussian, row: Row) -> tuple[Gaussian, Gaussian]:
    """This row's process noise, and both noises' memories after it."""
    if noise.white:
        return Gaussian(*noise.law(row).checked_moments()), memories
    space = noise.state_space(row, n_keys)
    (own, own_root), later = take(memories, slice(len(space.carry))), take(memories, slice(len(space.carry), None))
    value = Gaussian(space.mean + matmul(space.output, own), joined([matmul(space.output, own_root), space.fresh], 1))
    moved = joined([matmul(space.carry, own_root), space.drive], 1)
    return value, Gaussian(joined([matmul(space.carry, own), later.mean]), stacked(moved, later.root))


def expected_reading(system: System, x: StateVector, row: Row, u: Inputs) -> ReadingVector:
    """The mean of the reading, given the state."""
    law, origin = system.reading_law(system.measurement(x, row, u), row, u)
    return origin + law.channel_means()


def space_of_readings(system: System, x: StateVector, row: Row, u: Inputs) -> Space:
    """For a model whose noise may depend on the prediction."""
    law = system.reading_law(system.measurement(x, row, u), row, u)[0] if system.observation.depends else None
    return system.space_of_readings(law)


def joint_by(transform: Transform, system: System, prior: Gaussian, n_keys: int | None, row: Row, u: Inputs) -> Joint:
    """Pass the state, which is the first part of `prior`, through the measurement."""
    state = take(prior, slice(system.state_size))
    space = space_of_readings(system, state.mean, row, u)
    reading, magnitudes = reading_by(transform, partial(expected_reading, system, row=row, u=u), state, space)
    return with_noise(system, prior, reading, magnitudes, space, n_keys, row, u)


def reading_by(transform: Transform, function: VectorMap, state: Gaussian, space: Space) -> tuple[Gaussian, Deviations]:
    """The function's result, and the magnitudes whose rounding is in its root."""
    reading = transform(function, state, space)
    # A Jacobian is no difference of values, so it does not carry their rounding.
    magnitudes = jnp.abs(detached(reading.root)) if reading.shift is None else rounding_of(reading.root, reading.mean)
    return Gaussian(reading.mean, reading.root), magnitudes


def with_noise(
    system: System,
    prior: Gaussian,
    reading: Gaussian,
    magnitudes: Deviations,
    space: Space,
    n_keys: int | None,
    row: Row,
    u: Inputs,
) -> Joint:
    """Add the measurement noise to a reading that has only its mean so far, and move its memory on."""
    (expected, readings), observation = reading, system.observation
    predicted = system.measurement(prior.mean[: system.state_size], row, u) if observation.depends else expected
    if not observation.noise.white:
        return with_memory(prior, reading, magnitudes, space, observation.state_space(row, n_keys, predicted, u))
    law, _ = system.reading_law(predicted, row, u)
    if observation.has_many_channels and system.channels > readings.shape[1]:
        stds = law.channel_stds() + jnp.where(law.finite_variance(), 0, jnp.nan)
        return Joint(*prior, *reading, magnitudes, readings[:, :0], space, stds)
    return _with_fresh(prior, reading, magnitudes, law.checked_moments()[1], space)


def with_memory(prior: Gaussian, reading: Gaussian, magnitudes: Deviations, space: Space, memory: StateSpace) -> Joint:
    """`with_noise`, for a noise that is this linear system. The reading has its mean already."""
    (mean, states), (expected, readings) = prior, reading
    states, first = widened(states, readings.shape[1]), len(mean) - len(memory.carry)
    if len(memory.carry):
        expected += matmul(memory.output, mean[first:])
        readings += matmul(memory.output, states[first:])
        magnitudes += matmul(jnp.abs(memory.output), jnp.abs(states[first:]))
        mean = joined([mean[:first], matmul(memory.carry, mean[first:])])
        states = stacked(states[:first], joined([matmul(memory.carry, states[first:]), memory.drive], 1))
    return _with_fresh(Gaussian(mean, states), Gaussian(expected, readings), magnitudes, memory.fresh, space)


def _with_fresh(prior: Gaussian, reading: Gaussian, magnitudes: Deviations, fresh: Deviations, space: Space) -> Joint:
    readings, magnitudes = joined([reading.root, fresh], 1), joined([magnitudes, jnp.abs(detached(fresh))], 1)
    return Joint(*prior, reading.mean, readings, magnitudes, fresh, space)


def with_more_noise(joint: Joint, stds: ReadingVector) -> Joint:
    """With a further independent noise on each channel."""
    if joint.stds is not None:
        return joint._replace(stds=safe_sqrt(joint.stds**2 + stds**2))
    added = jnp.diag(stds)
    readings, magnitudes = joined([joint.readings, added], 1), joined([joint.magnitudes, detached(added)], 1)
    return joint._replace(readings=readings, magnitudes=magnitudes, fresh=joined([joint.fresh, added], 1))


@jax.named_scope("update")
def kalman_update(
    system: System, joint: Joint, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
) -> Update:
    """The posterior, and log p(y). `read` says which channels are not NaN, where many runs share that."""
    read = ~jnp.isnan(y) if read is None else read
    readings, residual = _where_read(joint, y, read)
    if joint.stds is None:
        result = condition(joint.states, readings, residual, joint.magnitudes, system.form)
        update = _update_from(joint, result, y, read)
    else:
        shifts, root, log_density, *_ = condition_on_many(joint.states, readings, residual, joint.stds, read)
        faults, singular = Faults(impossible=jnp.asarray(False)), (joint.stds == 0).any()
        update = Update(joint.mean + shifts[:, 0], root, log_density, faults, singular)
    if not (system.observation.depends and system.wants_status):
        return update
    state = joint.state(system.state_size)
    unused = jnp.any(read & _changes_only_the_spread(system, detached(state), row, u))
    return update._replace(faults=update.faults._replace(unused_reading=unused))


@inlined
def _where_read(joint: Joint, y: ReadingVector, read: ChannelMask) -> tuple[Deviations, Float[Array, "channels 1"]]:
    """The readings' rows and residuals, with zeros for the channels that were not read."""
    residual = joint.space.wrapped(jnp.where(read, y - joint.expected, 0))
    return jnp.where(read[:, None], joint.readings, 0), residual[:, None]


@inlined
def _update_from(joint: Joint, result: Conditioned, y: ReadingVector, read: ChannelMask) -> Update:
    """A reading with no variance of its own is impossible unless it has its one value, to within rounding."""
    y, expected, readings, misfit = detached((y, joint.expected, joint.readings, result.misfits[:, 0]))
    fixed, size = read & result.fixed, jnp.abs(y) + jnp.abs(expected) + jnp.abs(readings).max(-1)
    impossible = jnp.any(fixed & (jnp.abs(misfit) > 1000 * epsilon() * size))
    log_likelihood = jnp.where(impossible, -jnp.inf, result.log_density)
    return Update(joint.mean + result.shifts[:, 0], result.remainder, log_likelihood, Faults(impossible), fixed.any())


def _changes_only_the_spread(system: System, state: Gaussian, row: Row, u: Inputs) -> ChannelMask:
    """The channels whose variance depends on the state, while their mean does not."""
    # Uneven steps, so that no symmetry of the measurement hides a dependence.
    step = jnp.linalg.norm(state.root, axis=1) * jnp.cos(jnp.arange(len(state.mean)) + 0.5)
    law_at = partial(system.reading_law, row=row, u=u)
    here, there = (reading_moments(law_at, system.measurement(x, row, u)) for x in (state.mean, state.mean + step))
    return (here[0] == there[0]) & (here[1] != there[1])


def gaussian_innovation(
    transform: Transform, system: System, joint: Joint, singular: Truth, y: ReadingVector, row: Row, u: Inputs
) -> Innovation:
    """For the Kalman update of one Gaussian."""
    measured = None
    if not system.measurement_noise.gaussian:
        state = detached(joint.state(system.state_size))
        image = transform(partial(system.measurement, row=row, u=u), state, system.space_of_readings())
        measured = detached((image.mean, jnp.linalg.norm(image.root, axis=1)))
    return Innovation(joint.reading_moments().against(y), reliable=~singular, measured=measured, only_moments=True)
