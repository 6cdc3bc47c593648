"""True states, as people hold them, beside an estimate."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._support.calls import filter_jit
from .._support.derivatives import detached
from .._support.layout import Layout
from .._support.numerics import diagonal, spacing
from .._support.spaces import Space
from .._support.trees import take
from .._support.types import Given, PerStep, Scalar, Vector
from ..data import Labels, Stamps, to_array, true_states, true_values
from ..estimate import Estimate, Filtered, Variances, layout_of_estimate, space_of_estimate
from ..kernels.state_densities import gaussian_log_densities, kernel_log_density
from .simulation import Simulation

_LEAST_STD = 1e-12


def labels_of_estimate(estimate: Filtered) -> Labels:
    """Of an estimate that a user made, or whose index was changed or dropped, only the index counts."""
    labels, index = estimate._labels or Labels(), estimate.index
    first, *others = labels.stamps or [None]
    if index is None and not others and first is not None and not (first.in_a_column or first.is_default):
        return Labels()
    if index is None or not hasattr(index, "nlevels"):
        return labels
    if any(own is not None and index.equals(own.index) for own in labels.stamps):
        return labels
    return Labels((Stamps.of_index(index),))


def in_the_estimates_order(estimate: Filtered, truth: Given, name: str = "truth") -> Given:
    return to_array(name, true_values(name, truth, estimate.status.ndim, labels_of_estimate(estimate)))


def flattened_states(layout: Layout, leading: tuple[int, ...], labels: Labels, truth: Given, name: str) -> PerStep:
    """The states as vectors, behind the `leading` axes of runs and steps."""
    return true_states(name, truth.states if isinstance(truth, Simulation) else truth, layout, leading, labels)


def as_true_states(estimate: Filtered, truth: Given, name: str = "truth") -> PerStep:
    """The flattened states, behind the estimate's leading axes."""
    return flattened_states(
        layout_of_estimate(estimate), estimate.status.shape, labels_of_estimate(estimate), truth, name
    )


def errors_of(space: Space, truth: PerStep, estimates: PerStep) -> tuple[PerStep, Bool[Array, "..."]]:
    """The true states less the estimates, along the last axis, and which of those errors are known. Others are 0."""
    missing = jnp.isnan(truth)
    known = space.without_scalar_parts(space.pooled(missing.astype(float), -1), -1) == 0
    return jnp.where(known, space.errors(jnp.where(missing, detached(estimates), truth), estimates, -1), 0), known


@filter_jit
def log_densities_at(estimate: Estimate, states: PerStep, from_samples: bool) -> PerStep:
    """Each step's log density of these flattened states. It is 0 where all are NaN, and -inf for a failed estimate."""
    layout, space, leading = layout_of_estimate(estimate), space_of_estimate(estimate), estimate.status.shape
    spread = estimate._spread.values if isinstance(estimate._spread, Variances) else estimate._spread
    spread = spread[..., None] if spread.ndim == len(leading) else spread
    weighted = None
    if from_samples and estimate.posterior is not None:
        weighted = layout.pack(estimate.posterior.samples), estimate.posterior.log_weights

    def of_step(truth: Vector, mean: Vector, spread: PerStep, weighted: tuple | None) -> Scalar:
        (error, known), failed = errors_of(space, truth, mean), ~(jnp.isfinite(mean).all() & jnp.isfinite(spread).all())
        least_std = detached(4 * space.without_scalar_parts(spacing(mean)) + _LEAST_STD)
        errors = None if weighted is None else errors_of(space, truth[None], weighted[0])[0].T
        if weighted is None or errors is None:
            found = gaussian_log_densities(error[:, None], spread, least_std, known)[0]
        elif weighted[1].ndim == 1:
            found = kernel_log_density(errors, weighted[1], error, spread, least_std, known)
        else:  # each component has weights of its own
            variances = spread if spread.ndim == 1 else diagonal(spread)
            alone = take((error, variances, least_std, known), np.s_[:, None])
            found = jnp.sum(jax.vmap(kernel_log_density)(errors[:, None], weighted[1].T, *alone), where=known)
        return jnp.where(known.any(), jnp.where(failed | jnp.isnan(found), -jnp.inf, found), 0)

    for _ in leading:
        of_step = jax.vmap(of_step)
    return of_step(states, layout.pack(estimate.mean), spread, weighted)


def mean_loss(estimate: Estimate, states: PerStep, from_samples: bool = True) -> Scalar:
    """Minus the mean of `log_densities_at`, over the steps at which something is known."""
    known = jnp.sum(~jnp.isnan(states).all(-1))
    return -log_densities_at(estimate, states, from_samples).sum() / jnp.maximum(known, 1).astype(float)
