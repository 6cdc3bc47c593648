"""True states, as people hold them, beside an estimate."""

import jax
import jax.numpy as jnp
import numpy as np

from .._support.derivatives import detached
from .._support.layout import Layout
from .._support.numerics import diagonal, spacing
from .._support.tracing import filter_jit
from .._support.trees import take
from .._support.types import External, Given, PerStep, Scalar, Vector
from ..estimate import Estimate, Variances, layout_of_estimate, space_of_estimate
from ..kernels.state_densities import gaussian_log_densities, kernel_log_density
from .arguments import to_array
from .channels import columns_of, leaves_end_to_end
from .labels import each_in_order_of, turned_inputs
from .simulation import Simulation
from .tables import column_labels

_LEAST_STD = 1e-12


def in_the_estimates_order(estimate: Estimate, truth: Given) -> Given:
    return _in_order_of(estimate.index, truth, estimate.status.ndim > 1, "truth")


def _in_order_of(index: External, truth: Given, runs: bool, name: str) -> Given:
    truth = turned_inputs(truth, runs)
    return truth if index is None else each_in_order_of(index, truth, name, int(runs))


def flattened_states(layout: Layout, leading: tuple[int, ...], index: External, truth: Given, name: str) -> PerStep:
    """The states as vectors, behind the `leading` axes of runs and steps. `index` labels the steps."""
    truth = truth.states if isinstance(truth, Simulation) else _in_order_of(index, truth, len(leading) > 1, name)
    if layout.is_array:
        states = to_array(name, truth)
    elif column_labels(truth, len(leading)) is not None:
        states = columns_of(layout, truth, name, len(leading))
    else:
        states = leaves_end_to_end(layout, truth, name, len(leading))
    if states.shape != leading + layout.shape:
        raise ValueError(f"{name} must have the estimate's shape, {leading + layout.shape}, but has {states.shape}.")
    return jnp.asarray(states, float).reshape(*leading, layout.size)


def as_true_states(estimate: Estimate, truth: Given, name: str = "truth") -> PerStep:
    """The flattened states, behind the estimate's leading axes."""
    return flattened_states(layout_of_estimate(estimate), estimate.status.shape, estimate.index, truth, name)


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
        known, failed = ~jnp.isnan(truth), ~(jnp.isfinite(mean).all() & jnp.isfinite(spread).all())
        truth, least_std = jnp.where(known, truth, 0), detached(4 * spacing(mean) + _LEAST_STD)
        error = space.difference(truth, mean)
        if weighted is None:
            found = gaussian_log_densities(error[:, None], spread, least_std, known)[0]
        elif weighted[1].ndim == 1:
            errors = space.difference(truth[:, None], weighted[0].T)
            found = kernel_log_density(errors, weighted[1], error, spread, least_std, known)
        else:  # each component has weights of its own
            errors, variances = (
                space.difference(truth[:, None], weighted[0].T),
                spread if spread.ndim == 1 else diagonal(spread),
            )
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
