"""The likelihood of one sensor with noise in time, where the state has no noise, as in a Gaussian process's fit.

The readings are then a known curve plus the noise. So all that the model's functions do is done for every row at once,
and the loop holds only the Kalman recursion of the noise's memory. It keeps a covariance and not a root, which for m
decaying terms takes m^2 operations a row and not m^3. A covariance loses digits beside a sharp reading. That and the
state's noise are only known when the call runs, so it then chooses between this and the ordinary filter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._support.derivatives import detached, recomputed
from .._support.numerics import LOG_2PI, epsilon, gram, joined, small_matmul
from .._support.trees import row_numbers, take
from .._support.types import Inputs, Row, Scalar, Series, Square, StateVector, Vector
from ..continuous import Flow, LinearFlow
from ..distributions.structured import Known
from ..engine.system import System
from ..estimate import Estimate
from ..noise import Bias
from ..noise.in_time import Decays, LinearInTime
from ..observation import Observation
from ..observation.terms import sum_of

# The most that rounding may change a reading's predicted variance by, as a share of that.
_MOST_ROUNDING = 1e-3


def may_have_known_state(system: System) -> bool:
    """As far as the model's structure tells."""
    terms, transition = system.measurement_noise.terms, system.model.transition
    has_diffusion = isinstance(transition, LinearFlow) or (
        isinstance(transition, Flow) and transition.diffusion is not None
    )
    return (
        isinstance(system.model.initial, Known)
        and system.process_noise.white
        and not (has_diffusion or system.model.angles)
        and system.channels == 1
        and system.observation.is_gaussian
        and system.measurement_noise.period is None
        and any(isinstance(term, LinearInTime) for term in terms)
        and any(term.white for term in terms)
        and all(term.white or isinstance(term, LinearInTime | Bias) for term in terms)
    )


class _Memory(NamedTuple):
    """The terms' states, end to end. Where all only decay, `carry` and `gained` are the diagonals."""

    output: Vector
    first: Square  # the covariance
    carry: Float[Array, "steps size ..."]
    gained: Float[Array, "steps size ..."]

    @staticmethod
    def of(terms: list[LinearInTime | Bias], intervals: Float[Array, " steps"]) -> "_Memory":
        only_decays = all(isinstance(term, Decays | Bias) for term in terms)

        def of_term(term: LinearInTime | Bias, interval: Scalar) -> tuple[Array, Array]:
            if isinstance(term, Bias):
                return jnp.ones((1,) * (2 - only_decays)), jnp.zeros((1,) * (2 - only_decays))
            if isinstance(term, Decays) and only_decays:
                return term._kept(interval), term._renewed(interval)
            return term._carry(interval), gram(term._drive(interval))

        def at(interval: Scalar) -> list[Array]:
            each = zip(*(of_term(term, interval) for term in terms), strict=True)
            return [joined(parts) if only_decays else block_diag(*parts) for parts in each]

        terms = [term._channel(jnp.int32(0)) if isinstance(term, LinearInTime) else term for term in terms]
        outputs = [term.std.reshape(1) * (1 if isinstance(term, Bias) else term._output()) for term in terms]
        first = block_diag(*(jnp.ones((1, 1)) if isinstance(term, Bias) else gram(term._first()) for term in terms))
        return _Memory(joined(outputs), first, *jax.vmap(at)(intervals))


def _innovations(system: System, memory: _Memory, errors: Vector, white: Vector) -> tuple[Vector, Vector]:
    """Each error less its prediction, and the variance of that. An error that was not read has a `white` of inf."""
    output, size = memory.output, len(memory.output)

    def step(belief: tuple[Vector, Square], row: tuple) -> tuple[tuple[Vector, Square], Vector]:
        (mean, cov), (carry, gained, error, white) = belief, row
        if carry.ndim == 1:
            mean, cov = carry * mean, carry[:, None] * cov * carry[None] + jnp.eye(size) * gained[None]
        else:
            mean, cov = jnp.sum(carry * mean[None], 1), small_matmul(small_matmul(carry, cov), carry.T) + gained
        cross = jnp.sum(cov * output[None], 1)
        residual, variance = error - jnp.sum(output * mean), jnp.sum(output * cross) + white
        gain = cross / variance
        return (mean + gain * residual, cov - gain[:, None] * cross[None]), jnp.stack([residual, variance])

    found = system.scan_rows(step, (jnp.zeros(size), memory.first), (memory.carry, memory.gained, errors, white))
    return found[:, 0], found[:, 1]


def likelihood_of(system: System, ys: Series, inputs: Inputs, ordinary: Callable[[], Estimate]) -> Estimate:
    """The estimates without their checks. `ordinary` gives them where this way does not hold."""
    rows, terms, clock = row_numbers(len(ys)), system.measurement_noise.terms, system._clock
    lasting = [term for term in terms if isinstance(term, LinearInTime | Bias)]
    of_white, process = sum_of([term for term in terms if term.white]), system.process_noise
    assert clock is not None and clock.intervals is not None and of_white is not None
    intervals = clock.intervals[: len(ys)]

    def move(x: StateVector, item: tuple[Row, Inputs]) -> tuple[StateVector, StateVector]:
        x = system._moved_at_mean(x, process.mean(item[0]), *item)
        return x, x

    def reading(x: StateVector, row: Row, u: Inputs) -> tuple[Scalar, Scalar]:
        law, origin = Observation(of_white).law_at(system.measurement(x, row, u), row, u)
        return take((origin + law.channel_means(), law.channel_variances()), 0)

    states = system.scan_rows(move, system.model.initial.channel_means(), (rows, inputs))
    expected, white = jax.vmap(reading)(states, rows, inputs)
    widest = sum(term.channel_stds(rows[-1])[0] ** 2 for term in lasting)

    def quickly() -> Estimate:
        read = ~jnp.isnan(ys[:, 0])
        # The derivative of a division squares the variance, which in the sensor's own units may leave float32's range.
        unit, memory = detached(jnp.sqrt(widest + white.min())), _Memory.of(lasting, intervals)
        errors = jnp.where(read, ys[:, 0] - expected, 0) / unit
        residuals, variances = _innovations(
            system, memory._replace(output=memory.output / unit), errors, jnp.where(read, white / unit**2, jnp.inf)
        )
        variances = jnp.where(read, variances, 1)
        terms = jnp.where(read, -(residuals**2 / variances + jnp.log(variances) + LOG_2PI) / 2 - jnp.log(unit), 0)
        return Estimate(states, jnp.zeros((*states.shape, states.shape[1])), jnp.zeros_like(rows), log_likelihood=terms)

    has_no_noise = (jax.vmap(process.channel_stds)(rows) == 0).all()
    holds = has_no_noise & (epsilon() * widest < _MOST_ROUNDING * white.min())
    return lax.cond(detached(holds), quickly, recomputed(ordinary))
