"""True states, as people hold them, beside an estimate."""

import jax.numpy as jnp

from .._support.types import Given, PerStep
from ..estimate import Estimate, layout_of_estimate
from .arguments import to_array
from .channels import columns_of, leaves_end_to_end
from .labels import each_in_order_of, turned_inputs
from .simulation import Simulation
from .tables import column_labels


def in_the_estimates_order(estimate: Estimate, truth: Given) -> Given:
    runs = estimate.status.ndim > 1
    truth = turned_inputs(truth, runs)
    return truth if estimate.index is None else each_in_order_of(estimate.index, truth, "truth", int(runs))


def as_true_states(estimate: Estimate, truth: Given) -> PerStep:
    """The flattened states, behind the estimate's leading axes."""
    layout, leading = layout_of_estimate(estimate), estimate.status.shape
    truth = truth.states if isinstance(truth, Simulation) else in_the_estimates_order(estimate, truth)
    if layout.is_array:
        states = to_array("truth", truth)
    elif column_labels(truth, len(leading)) is not None:
        states = columns_of(layout, truth, "truth", len(leading))
    else:
        states = leaves_end_to_end(layout, truth, "truth", len(leading))
    if states.shape != leading + layout.shape:
        raise ValueError(f"truth must have the estimate's shape, {leading + layout.shape}, but has {states.shape}.")
    return jnp.asarray(states, float).reshape(*leading, layout.size)
