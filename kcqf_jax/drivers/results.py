"""On the way out: add the flags that every method shares, and restore the user's shapes."""

import dataclasses

import jax.numpy as jnp

from .._support.derivatives import detached
from .._support.layout import Layout
from .._support.types import Inputs, StatusBits
from ..engine.system import System
from ..estimate import Estimate
from ..method import Method
from ..posterior import Posterior
from ..status import Status, flag
from .precision import coarse_memory, coarse_state
from .surprise import Watch, first_watch, watch_over


def finish(
    method: Method,
    system: System,
    estimate: Estimate,
    status: StatusBits,
    u: Inputs,
    watch: Watch | None = None,
    smoothed: bool = False,
) -> tuple[Estimate, Watch]:
    """For an estimate with a steps axis. `u` is one row of inputs, and `watch` is what earlier rows left."""
    status |= estimate.status
    watch = first_watch(system.channels, status.shape[:-1]) if watch is None else watch
    coarse = False
    if estimate.innovation is not None:
        watch, (surprised, coarse) = watch_over(watch, estimate.innovation, both_ways=smoothed)
        # An impossible reading was ignored, and has a flag of its own.
        status |= flag(Status.SURPRISED, surprised & (status & int(Status.IMPOSSIBLE) == 0))
    has_spread = status & int(Status.COLLAPSED | Status.IMPOSSIBLE | Status.BLOWN_UP) == 0
    lost_spread = has_spread & coarse_state(*detached((system, estimate, u)))
    status |= flag(Status.COARSE, coarse | lost_spread | coarse_memory(method, system))

    finite = jnp.isfinite(estimate.mean).all(-1) & jnp.isfinite(estimate.cov).all((-2, -1))
    if (terms := estimate.log_likelihood) is not None:
        finite &= ~jnp.isnan(terms)
        terms = jnp.where(finite, terms, -jnp.inf)
    status |= flag(Status.NOT_FINITE, ~finite)
    estimate = dataclasses.replace(estimate, status=status, log_likelihood=terms, innovation=None)
    return _as_the_user_wrote_it(system.state_layout, estimate), watch


def _as_the_user_wrote_it(layout: Layout, estimate: Estimate) -> Estimate:
    posterior, scalar = estimate.posterior, layout.shape == ()
    if posterior is not None:
        posterior = Posterior(layout.unpack(posterior.samples), posterior.log_weights, scalar, layout)
    mean, cov = layout.as_floats().unpack(estimate.mean), estimate.cov[..., 0, 0] if scalar else estimate.cov
    return dataclasses.replace(estimate, mean=mean, cov=cov, posterior=posterior)
