"""`Status.COARSE`: floating point swallows part of the problem."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support.numerics import epsilon, safe_sqrt, spacing
from .._support.roots import definite_cholesky
from .._support.types import Inputs, Prediction, ReadingVector, Row, StateVector, Truth, Values
from ..engine.system import System
from ..estimate import Estimate
from ..method import Method, row_numbers
from ..noise.autoregressive import AR
from ..noise.bundle import draws_keys

# A spread of fewer floats than this is mostly rounding, and a step that is added to it is rounded away.
_FLOATS_IN_A_SPREAD = 8
# A prediction is off by about two floats, which is 0.03 of a noise that spans this many.
_FLOATS_IN_A_NOISE = 64


def _noise_variance(system: System, predicted: Prediction, row: Row, u: Inputs) -> ReadingVector:
    return system.reading_law(predicted, row, u)[0].channel_variances()


def doubt_from_rounding(rounding: Values) -> Values:
    """The log of how many times too coarse `Innovation.rounding` is, or 0 if it is fine."""
    return jnp.log(jnp.fmax(_FLOATS_IN_A_NOISE * rounding, 1))


def coarse_reading(system: System, y: ReadingVector, row: Row, u: Inputs) -> Truth:
    """Whether one float exceeds a reading's noise.

    This is the floor for what no innovation covers: wild values, readings that are no key, and methods that give none.
    """
    reading = jnp.nan_to_num(y)
    predicted = reading if system.predicts_readings else system.measurement(system.model.initial.moments()[0], row, u)
    variance = _noise_variance(system, predicted, row, u)
    return jnp.any((reading != 0) & (variance > 0) & (spacing(reading) ** 2 > variance))


def _own_spread(system: System, u: Inputs) -> StateVector:
    """Each component's standard deviation from one step of noise, or failing that at the start.

    The step is taken from 0, where nothing is rounded away.
    """
    at_start = jnp.linalg.norm(system.model.initial.moments()[1], axis=1)
    if draws_keys(system.process_noise):
        return at_start
    row, start = jnp.int32(system.model.initial_is_measured), jnp.zeros(system.state_size)
    mean, std = system.process_noise.mean(row), safe_sqrt(jnp.diag(system.process_noise.covariance(row, row)))
    moved = jax.vmap(lambda w: system.transition(start, w, row, u))(mean[None] + jnp.diag(std, -1)[:, :-1])
    step = jnp.linalg.norm(moved[1:] - moved[:1], axis=0)
    return jnp.where(step > 0, step, at_start)


def coarse_state(system: System, estimate: Estimate, u: Inputs) -> Bool[Array, "..."]:
    """Steps where a component lies so far from 0 that its spread is lost. One that is known exactly is fine."""
    row = jnp.int32(0)
    variance = jnp.diagonal(estimate.cov, axis1=-2, axis2=-1)
    floor = (_FLOATS_IN_A_SPREAD * spacing(estimate.mean)) ** 2
    own = jnp.broadcast_to(_own_spread(system, u) ** 2, floor.shape)
    # A variance can also be next to 0 because a sensor has no noise, or because one sample has all the weight.
    noisy = (_noise_variance(system, jnp.ones(system.prediction_size), row, u) != 0).all()
    real = noisy & (variance > (0 if estimate.ess is None else 1e-4 * floor))
    lost = (variance < floor) & (real | ((own > 0) & (own < floor)))
    if (whole := system.state_layout.whole).any():  # those are exact, for as long as floats count in ones
        lost = jnp.where(jnp.broadcast_to(whole, lost.shape), spacing(estimate.mean) > 1, lost)
    return lost.any(-1)


def coarse_memory(method: Method, system: System) -> Truth:
    """Whether a row of Gaussian measurement noise follows from the rows before to within rounding.

    That harms only a method that factors the noise's covariance.
    """
    noise = system.measurement_noise
    if noise.white or not noise.gaussian or (noise.finite_state and not method.shares_samples):
        return jnp.asarray(False)
    cov = noise.covariance_matrix(row_numbers(min(system.length or 3, 3)))
    fresh = jnp.diag(definite_cholesky(cov)) ** 2
    if isinstance(noise, AR):  # it knows, where the pivots would be mostly rounding
        fresh = jnp.tile(noise.innovation.channel_variances(), len(cov) // noise.size)
    return jnp.any(fresh < 200 * epsilon() * jnp.diag(cov))
