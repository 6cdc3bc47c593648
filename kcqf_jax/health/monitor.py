"""Complete the status of a method's estimates, for all rows at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support.derivatives import detached
from .._support.numerics import largest_value
from .._support.tracing import inlined
from .._support.types import Values
from ..distributions.diffuse import Diffuse
from ..distributions.structured import holds
from ..engine.system import System
from ..estimate import Estimate, changed
from ..method import Method
from ..noise.base import least_span
from ..record import Faults, with_faults
from ..status import Status
from .precision import coarse_memory, coarse_readings, coarse_state, stalled_updates
from .residuals import residuals_of
from .rows import Rows
from .surprise import Alarms, no_alarms, raise_alarms

_FILL_VALUE = 1e29


@inlined
def without_fill_values(ys: Values) -> tuple[Values, Bool[Array, "..."]]:
    """The readings with infinities and fill values made gaps, and which rows had any."""
    bad = jnp.abs(ys) >= min(largest_value(), _FILL_VALUE)
    return jnp.where(bad, jnp.nan, ys), bad.any(-1)


@jax.named_scope("check")
def judge(
    method: Method,
    system: System,
    estimate: Estimate,
    rows: Rows,
    bad_readings: Bool[Array, "..."],
    alarms: Alarms | None = None,
    smoothed: bool = False,
) -> tuple[Estimate, Alarms | None]:
    """The estimates with their whole status, and what later rows must know of these.

    `alarms` is what earlier rows left. A `smoothed` estimate is also flagged before a surprising reading.
    """
    faults, clock = Faults(bad_reading=bad_readings), system._clock
    if clock is not None:
        shape = estimate.status.shape
        bad_time = jnp.broadcast_to(clock.is_bad(rows.numbers), shape)
        faults = faults._replace(bad_time=bad_time, coarse=jnp.broadcast_to(clock.is_coarse(), shape))
        if isinstance(estimate, Estimate) and estimate.log_likelihood is not None:  # under `jit` it has no status
            estimate = changed(estimate, log_likelihood=jnp.where(bad_time, -jnp.inf, estimate.log_likelihood))
    if isinstance(estimate, Estimate):  # any other result has no moments to check
        if system.steps is None and system.length is not None:
            estimate = _ended(estimate, jnp.broadcast_to(rows.numbers >= system.length, estimate.status.shape))
        estimate = _checked_for_nan(estimate, holds(system.model.initial, Diffuse))
        if not system.wants_status:
            return estimate, alarms
        found, alarms = _faults_in_moments(method, *detached((system, estimate, rows)), alarms, smoothed)
        faults = faults.joined(found)
    span = least_span(system.process_noise, system.measurement_noise)
    beyond_span = None if span is None else jnp.broadcast_to(rows.numbers >= span, estimate.status.shape)
    return with_faults(estimate, faults._replace(beyond_span=beyond_span)), alarms


def _faults_in_moments(
    method: Method, system: System, estimate: Estimate, rows: Rows, alarms: Alarms | None, smoothed: bool
) -> tuple[Faults, Alarms | None]:
    coarse = coarse_readings(system, rows) | coarse_state(system, estimate, rows.first_inputs)
    for also in (coarse_memory(method, system, rows.numbers), stalled_updates(system, estimate, rows.numbers)):
        coarse = coarse if also is None else coarse | jnp.broadcast_to(also, coarse.shape)
    if estimate.innovation is None:
        return Faults(coarse=coarse), alarms
    alarms = no_alarms(system.channels, rows.ys.shape[:-2]) if alarms is None else alarms
    residuals = residuals_of(system, estimate, rows)
    alarms, raised = raise_alarms(system.form, alarms, residuals, smoothed, method.parallel_in_time)
    assert raised.surprised is not None
    # An impossible reading was ignored, and has a flag of its own.
    surprised = (estimate.status & int(Status.IMPOSSIBLE) == 0) & raised.surprised
    return Faults(coarse=coarse).joined(raised._replace(surprised=surprised)), alarms


def _ended(estimate: Estimate, past_end: Bool[Array, "..."]) -> Estimate:
    """A live stream can outrun a noise of fixed length."""
    mean, cov = jax.tree.map(
        lambda values: jnp.where(jnp.expand_dims(past_end, range(past_end.ndim, values.ndim)), jnp.nan, values),
        (estimate.mean, estimate._spread),
    )
    return with_faults(changed(estimate, mean=mean, cov=cov), Faults(past_end=past_end))


@inlined
def _checked_for_nan(estimate: Estimate, may_be_unknown: bool) -> Estimate:
    """Where an estimate is not finite it is flagged, and its term of the likelihood is -inf.

    With `may_be_unknown`, an infinite variance is no fault.
    """
    (spread,) = jax.tree.leaves(estimate._spread)
    spread = jnp.where(spread == jnp.inf, 0, spread) if may_be_unknown else spread
    finite = jnp.isfinite(estimate.mean).all(-1) & jnp.isfinite(spread).all(range(estimate.status.ndim, spread.ndim))
    if (terms := estimate.log_likelihood) is not None:
        finite &= ~jnp.isnan(terms)
        estimate = changed(estimate, log_likelihood=jnp.where(finite, terms, -jnp.inf))
    return with_faults(estimate, Faults(not_finite=~finite))
