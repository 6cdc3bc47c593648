"""Any other filter: an unknown gets a wide Gaussian prior at the row that first reads it.

The prior is centred where that reading puts it, and is far wider than the reading's error. So it does not depend on
the units, and it is no wider than it need be, which spares the digits of float32.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._support.derivatives import detached
from ..._support.numerics import epsilon, joined, matmul, padded, safe_sqrt
from ..._support.roots import triangular, widened
from ..._support.trees import take, updated
from ..._support.types import Inputs, ReadingVector, Row, Scalar, StateVector, Truth
from ...engine.system import System
from ...estimate import Estimate, changed, with_infinite_variances
from ...kernels.conditioning import Gaussian
from ...readings.by_own_law import rough_moments_given
from ...readings.gaussian import space_of_readings
from ..recursion import KalmanFilter
from .carry import Carry, not_compared, slopes_of_transition
from .evidence import Equations, product_without_rounding, with_equations

_WIDENING = 30.0  # the prior then weighs a thousandth as much as the reading
_WIDENING_IF_CURVED = 10.0  # of the step to the centre, which is then rough
_SHARES_OF_THE_STEP = 2.0 ** -np.arange(24)
_FAR = 1e3  # along a direction that is still free, where a bend is looked for


def least_slope_to_widen() -> float:
    """A weaker slope would make the prior too wide for the floats: 8e-4 of its terms in float32, 9e-8 in float64."""
    return epsilon() ** 0.45


class Widened(NamedTuple):
    """What the unknowns add to one row's estimate."""

    log_width: Scalar  # the log of how much too thin the prior is, beside the diffuse one
    fixes_any: Truth
    unknown: Bool[Array, " n"]

    def added_to(self, estimate: Estimate) -> Estimate:
        assert estimate.log_likelihood is not None
        innovation = not_compared(estimate.innovation, self.fixes_any)
        estimate = changed(estimate, log_likelihood=estimate.log_likelihood + self.log_width, innovation=innovation)
        return with_infinite_variances(estimate, self.unknown)


def mean_and_std(system: System, row: Row, u: Inputs, x: StateVector) -> Float[Array, "2 channels"]:
    """Of a reading, given the state."""
    mean, variance = rough_moments_given(system, row, u, x)
    return jnp.stack([mean, safe_sqrt(variance)])


def _with_wide_priors(
    kalman: KalmanFilter, y: ReadingVector, row: Row, u: Inputs, carry: Carry
) -> tuple[Carry, Widened]:
    """The carry has its Gaussian before the row, and its slopes after it."""
    system, known, size, tolerance = kalman.system, carry.known, kalman.system.state_size, least_slope_to_widen()
    predicted, read = take(kalman.move(known, row, u), slice(size)), ~jnp.isnan(y)
    transition = slopes_of_transition(system, known.mean[:size], row, u)
    moved = product_without_rounding(transition, carry.slopes[:size], tolerance)
    moments = partial(mean_and_std, system, row, u)
    (mean, std), (of_mean, of_std) = detached(moments(predicted.mean)), jax.jacfwd(moments)(predicted.mean)
    space = space_of_readings(system, predicted.mean, row, u)
    residuals = space.wrapped(jnp.where(read, y - mean, 0))
    # A reading whose mean says nothing of the state, such as a return, may tell of it by its size.
    by_size = kalman.by_density & (of_mean == 0).all(1)
    sensor = jnp.where(read[:, None], jnp.where(by_size[:, None], of_std, of_mean), 0)
    residuals = jnp.where(by_size & read, jnp.abs(residuals) - std, residuals)
    stds = jnp.hypot(std, jnp.linalg.norm(detached(matmul(sensor, predicted.root)), axis=1))
    stds = jnp.where(read & (stds > 0), stds, jnp.where(residuals == 0, 1, jnp.abs(residuals)))
    slopes, magnitudes = matmul(sensor, moved), matmul(jnp.abs(sensor), jnp.abs(moved))
    equations = Equations(slopes, *detached((magnitudes, residuals, stds)))
    evidence = with_equations(carry.evidence, equations, tolerance)[0]
    solution, is_new = evidence.solved(tolerance), carry.evidence.free & ~evidence.free

    def change(share: Scalar) -> ReadingVector:
        there = moments(predicted.mean + share * matmul(moved, solution.mean))
        return jnp.where(read, jnp.where(by_size, there[1] - std, space.difference(there[0], mean)), 0)

    # A whole step along the slopes would overshoot where the reading's mean is curved, as under a log link.
    shares = jnp.asarray(_SHARES_OF_THE_STEP, float)
    changes = detached(jax.vmap(change)(shares))
    best = jnp.argmin(jnp.nan_to_num(jnp.abs((residuals[None] - changes) / stds[None]).sum(1), nan=jnp.inf))
    steps = shares[best] * evidence.means
    is_curved = jnp.any(jnp.abs(changes[best] - shares[best] * matmul(slopes, solution.mean)) > 0.1 * stds)
    widths = detached(jnp.hypot(_WIDENING * evidence.stds, is_curved * _WIDENING_IF_CURVED * steps))
    shift, prior = matmul(solution.directions, detached(steps)), solution.directions * widths[None]

    root = triangular(joined([known.root, matmul(carry.slopes, prior)], 1))
    known = known._replace(mean=known.mean + matmul(carry.slopes, shift), root=widened(root, known.root.shape[1]))
    free, log_volume = product_without_rounding(moved, solution.free, tolerance), solution.log_volume()
    after = Carry(
        known,
        padded(free, (0, len(known.mean) - size), (0, 0)),
        carry.changes,
        evidence._replace(means=jnp.zeros_like(steps), stds=jnp.zeros_like(steps)),
        carry.centre + shift,
        carry.prior + prior,
        log_volume,
    )
    log_width = jnp.log(jnp.where(is_new, widths, 1)).sum() - (log_volume - carry.log_volume)
    return after, Widened(log_width, is_new.any(), (free != 0).any(1))


def with_wide_priors(
    kalman: KalmanFilter, carry: Carry, y: ReadingVector, row: Row, u: Inputs
) -> tuple[Carry, Widened]:
    """Ready the Gaussian for the filter's own step."""

    def unchanged(carry: Carry) -> tuple[Carry, Widened]:
        return carry, Widened(jnp.zeros(()), jnp.asarray(False), jnp.zeros(kalman.system.state_size, bool))

    widen = partial(_with_wide_priors, kalman, y, row, u)
    return (
        widen(carry) if kalman.system.form.accelerator else lax.cond(carry.evidence.free.any(), widen, unchanged, carry)
    )


def with_bends_of_the_free(
    kalman: KalmanFilter, before: Carry, after: Carry, estimate: Estimate, row: Row, u: Inputs
) -> Estimate:
    """The filter takes a free unknown at its centre. That is wrong if a function bends with it."""
    if (innovation := estimate.innovation) is None or innovation.bends is None:
        return estimate
    size, free = kalman.system.state_size, after.evidence.free[None]
    first, last = (Gaussian(own.known.mean[:size], _FAR * free * own.slopes[:size]) for own in (before, after))
    bends = kalman.bends([first, last, last], innovation.moments, row, u)
    assert bends is not None
    bends = jnp.maximum(innovation.bends, jnp.where((first.root != 0).any(), bends[:1], 0))
    return changed(estimate, innovation=updated(innovation, bends=bends))
