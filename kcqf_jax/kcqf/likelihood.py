"""log p(y_k | earlier keys), as the quotient of two sample means."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics import with_derivative_of
from ..estimate import Estimate
from . import quotient, selection
from .ensemble import Frame
from .moments import Sums
from .plan import Plan
from .readings import Readings, Table

_TRUSTED_ESS = 100


def joint_terms(plan: Plan, candidates: Readings, keys: Readings, row: Array) -> tuple[Readings, Readings]:
    """The row's readings, and as their conditions those of its keys that are older."""
    latest = jax.tree.map(lambda field: field[:, None, : plan.system.channels], candidates)
    return latest._replace(used=latest.used & (latest.row == row)), keys._replace(used=keys.used & (keys.row < row))


def channel_terms(
    plan: Plan, candidates: Readings, row: Array, scores_for: Callable[[Array], Array], frame: Frame
) -> tuple[Readings, Readings]:
    """Each channel's reading, and the d - 1 before it that say most about it: the chain rule.

    In many dimensions no sample fits a whole row at once.
    """
    channels = jnp.arange(plan.system.channels)
    latest = jax.tree.map(lambda field: field[:, : len(channels), None], candidates)
    before = (candidates.row < row)[:, None] | (candidates.channel[:, None] < channels[None, :, None])
    scores = jnp.where(before & (plan.n_keys > 1), scores_for(frame.predicted).mT, -1)
    earlier = selection.best(candidates, scores, max(plan.n_keys - 1, 1))
    return latest._replace(used=latest.used & (latest.row == row)), earlier


def _debiased(plan: Plan, terms: Array, sums: Sums, given: Sums) -> Array:
    """Terms whose gradient has less of the bias that comes from taking the log of a sample mean.

    That log is too low by about 1 / (2 ESS), which a fit cures by widening the measurement noise. So add
    it back. Where few samples fit the earlier keys the correction fails, and such terms count for less.
    Their weight does not depend on the new reading, so it biases nothing itself.
    """
    corrected = terms + 0.5 / jnp.maximum(sums.ess, 1) - 0.5 / jnp.maximum(given.ess, 1)
    support = jax.lax.stop_gradient(given.ess) / min(_TRUSTED_ESS, plan.n_samples / 20)
    return corrected * support**2 / (1 + support**2)


def estimate(plan: Plan, table: Table, new: Readings, earlier: Readings, frame: Frame, read: Array) -> Estimate:
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b], -1), earlier, new)
    sums, constant = quotient.weigh(plan, table, both, frame, moments_too=False)
    given, given_constant = quotient.weigh(plan, table, earlier, frame, moments_too=False)
    # Where the earlier keys are impossible, an earlier term has already said so.
    log_given = jnp.where(given.peak > -jnp.inf, given.log_total, 0)
    terms = quotient.log_ratio(sums, log_given) + constant - given_constant
    if plan.debias:
        terms = with_derivative_of(terms, _debiased(plan, terms, sums, given))
    runs, size = len(read), len(frame.states)
    return Estimate(
        mean=jnp.zeros((runs, size)),
        cov=jnp.zeros((runs, size, size)),
        status=quotient.status_of(plan, sums, frame, read),
        log_likelihood=jnp.where(new.used.any(-1), terms, 0).sum(-1),
    )
