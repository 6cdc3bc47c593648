"""True states, as people hold them, beside an estimate."""

import jax.numpy as jnp

from .._support.types import Given, PerStep
from ..estimate import Estimate, layout_of_estimate
from .arguments import to_array
from .channels import columns_of, leaves_end_to_end
from .labels import in_order_of, is_frame, is_pandas
from .simulation import Simulation


def in_the_estimates_order(estimate: Estimate, truth: Given) -> Given:
    return in_order_of(estimate.index, truth, "truth") if is_pandas(truth) and estimate.index is not None else truth


def as_true_states(estimate: Estimate, truth: Given) -> PerStep:
    """The flattened states, behind the estimate's leading axes."""
    layout, leading = layout_of_estimate(estimate), estimate.status.shape
    truth = truth.states if isinstance(truth, Simulation) else in_the_estimates_order(estimate, truth)
    if layout.is_array:
        states = to_array("truth", truth)
    elif is_frame(truth):
        states = columns_of(layout, truth, "truth")
    else:
        states = leaves_end_to_end(layout, truth, "truth", len(leading))
    if states.shape != leading + layout.shape:
        raise ValueError(f"truth must have the estimate's shape, {leading + layout.shape}, but has {states.shape}.")
    return jnp.asarray(states, float).reshape(*leading, layout.size)
