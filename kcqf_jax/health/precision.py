"""`Status.COARSE`: floating point swallows part of the problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._support.numerics import diagonal, epsilon, spacing
from .._support.roots import definite_cholesky, triangular
from .._support.tracing import inlined
from .._support.trees import row_numbers
from .._support.types import Inputs, ReadingVector, Row, StateVector, Truth, Values
from ..distributions.foreign import with_rough_moments
from ..engine.system import System
from ..estimate import Estimate, Variances, changed, variances_in
from ..method import Method, SharesSamples
from ..noise import Noise
from ..noise.bundle import draws_keys
from ..noise.in_time import needs_stamps
from ..noise.white import White
from ..observation.regression import is_known_as_a_root
from ..status import Status
from .rows import Rows

# A spread of fewer floats than this is mostly rounding, and a step that is added to it is rounded away.
_FLOATS_IN_A_SPREAD = 8
# A prediction is off by about two floats, which is 0.03 of a noise that spans this many.
_FLOATS_IN_A_NOISE = 64
_MOST_NUDGED_ALONE = 128


def log_error_from_rounding(rounding: Values) -> Values:
    """The log of how many times too coarse `Residuals.rounding` is, or 0 if it is fine."""
    times = _FLOATS_IN_A_NOISE * rounding
    return jnp.log(jnp.where(times > 1, times, 1))


def coarse_readings(system: System, rows: Rows) -> Bool[Array, "..."]:
    """The rows in which one float exceeds a reading's noise.

    This covers what no innovation does: wild values, readings that are no key, and methods that predict none.
    """

    def noise_variance(row: Row, u: Inputs, y: ReadingVector) -> ReadingVector:
        if not system.predicts_readings:
            y = system.measurement(system.model.initial.channel_means(), row, u)
        law = system.reading_law(jnp.nan_to_num(y) if system.observation.depends else y, row, u)[0]
        return with_rough_moments(law).channel_variances()

    if not system.observation.has_law:
        return jnp.zeros(rows.ys.shape[:-1], bool)
    if isinstance(noise := system.measurement_noise, White):  # every row has the same
        return _swallows_noise(rows.ys, jnp.broadcast_to(noise.distribution.channel_variances(), rows.ys.shape))
    return _swallows_noise(rows.ys, rows.map(noise_variance, rows.ys))


@inlined
def _swallows_noise(ys: Values, variance: Values) -> Bool[Array, "..."]:
    return jnp.any((jnp.abs(ys) > 0) & (variance > 0) & (spacing(ys) ** 2 > variance), -1)


def _pooled(system: System, estimate: Estimate) -> Estimate:
    if not system.state_layout.rotations:
        return estimate
    return changed(estimate, cov=Variances(system.space_of_states.pooled(variances_in(estimate._spread), -1)))


def coarse_state(system: System, estimate: Estimate, u: Inputs) -> Bool[Array, "..."]:
    """Steps where a component lies so far from 0 that its spread is lost. One that is known exactly is fine."""
    noisy = system._every_channel_has_noise(u)
    own_variance = system.space_of_states.pooled(_own_variance(system, u))
    return _spread_is_lost(_pooled(system, estimate), own_variance, noisy, system.state_layout.whole)


def stalled_updates(system: System, estimate: Estimate, numbers: Int[Array, " steps"]) -> Bool[Array, "..."] | None:
    """Steps where each reading moves the estimate by less than a float, although all of them together should move it.

    A reading whose variance has the share s from the state moves the mean by about sqrt(s) of its standard
    deviation, and narrows that by s / 2 of itself. Only filters that add such steps up can lose them.
    """
    if estimate.ess is not None or estimate.innovation is None:
        return None
    return _is_stalled(_pooled(system, estimate), numbers, system.state_layout.whole)


@inlined
def _is_stalled(estimate: Estimate, numbers: Int[Array, " steps"], whole: Bool[np.ndarray, " n"]) -> Bool[Array, "..."]:
    residual, signal, noise = jnp.unstack(estimate.innovation.moments, axis=-2)
    share = jnp.where(jnp.isnan(residual), 0, signal / (signal + noise)).sum(-1)
    variance, gap = variances_in(estimate._spread), spacing(estimate.mean)
    step = variance * (share**2 if estimate.innovation.repeats_rounding else 4 * share)[..., None]
    is_lost = (variance > 0) & (step < gap**2) & jnp.broadcast_to(~whole, gap.shape)
    return is_lost.any(-1) & (share < 0.1) & (share * jnp.broadcast_to(numbers, share.shape) > 0.3)


def _own_variance(system: System, u: Inputs) -> StateVector:
    """Each component's variance from one step of noise, or failing that at the start.

    The step is taken from 0, where nothing is rounded away.
    """
    at_start, noise = system.model.initial.channel_variances(), system.process_noise
    if draws_keys(noise):
        return at_start
    row, start = jnp.int32(system.model.initial_is_measured or system.model.timed), jnp.zeros(system.state_size)
    nudges = jnp.eye(noise.size + 1, noise.size) if noise.size <= _MOST_NUDGED_ALONE else _random_nudges(noise.size)
    nudged = noise.mean(row)[None] + noise.channel_stds(row)[None] * nudges
    moved = jax.vmap(lambda w: system.transition(start, w, row, u))(nudged)
    of_step = jnp.sum(system.space_of_states.difference(moved[:-1], moved[-1:], axis=1) ** 2, 0)
    return jnp.where(of_step > 0, of_step, at_start)


def _random_nudges(size: int) -> np.ndarray:
    """A few that move every entry, whose squared effects add up to about the same; and last none."""
    return np.vstack([np.random.default_rng(0).choice([-0.5, 0.5], (4, size)), np.zeros(size)])


@inlined
def _spread_is_lost(
    estimate: Estimate, own_variance: StateVector, noisy: Truth, whole: Bool[np.ndarray, " n"]
) -> Bool[Array, "..."]:
    variance, gap = variances_in(estimate._spread), spacing(estimate.mean)
    floor = (_FLOATS_IN_A_SPREAD * gap) ** 2
    own = jnp.broadcast_to(own_variance, floor.shape)
    # A variance can also be next to 0 because a sensor has no noise, or because one sample has all the weight.
    real = noisy & (variance > (0 if estimate.ess is None else 1e-4 * floor))
    lost = (variance < floor) & (real | ((own > 0) & (own < floor)))
    if whole.any():  # those are exact, for as long as floats count in ones
        lost = jnp.where(jnp.broadcast_to(whole, lost.shape), gap > 1, lost)
    return lost.any(-1) & (estimate.status & int(Status.COLLAPSED | Status.IMPOSSIBLE | Status.BLOWN_UP) == 0)


def coarse_memory(method: Method, system: System, numbers: Int[Array, " steps"]) -> Bool[Array, "..."] | None:
    """Whether a row of Gaussian measurement noise follows from the rows before to within rounding.

    That harms only a method that factors the noise's covariance. One whose runs share their samples does, and any
    other if the noise has no finite state. A noise that knows a root of its covariance keeps twice the digits.
    """
    noise = system.measurement_noise
    if noise.white or not noise.gaussian or (noise.finite_state and not isinstance(method, SharesSamples)):
        return None
    if not needs_stamps(noise):
        return _is_lost_to_rounding(noise, row_numbers(min(system.length or 3, 3)), 0)
    clock, earlier = system._clock, row_numbers(3)[::-1]
    assert clock is not None

    def at(row: Row) -> Truth:
        """A row with the stamp of the one before repeats its noise exactly, as it should."""
        is_lost = _is_lost_to_rounding(noise, jnp.maximum(row - earlier, 0), 2 * noise.size)
        return is_lost & (clock.interval(row) > 0)

    return jax.vmap(at)(numbers)


def _is_lost_to_rounding(noise: Noise, rows: Int[Array, " rows"], first: int) -> Truth:
    """Of the values at these rows, from the `first` on."""
    if is_known_as_a_root(noise):
        root = noise.root_between(jnp.repeat(rows, noise.size), jnp.tile(row_numbers(noise.size), len(rows)))
        return jnp.any((diagonal(triangular(root)) < 200 * epsilon() * jnp.linalg.norm(root, axis=1))[first:])
    cov = noise.covariance_matrix(rows)
    return jnp.any((diagonal(definite_cholesky(cov)) ** 2 < 200 * epsilon() * diagonal(cov))[first:])
