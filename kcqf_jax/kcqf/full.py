"""`n_keys="all"` under white noise: the quotient of Eqs. 18-19, by adding to the log weights row by row."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..estimate import Estimate
from . import moments, quotient
from .ensemble import Frame
from .plan import Plan
from .readings import Readings
from .truncation import repeated


def begin(plan: Plan, runs: int, samples: int) -> Array:
    return jnp.full((runs, 1, samples), -math.log(plan.n_samples), float)


def sums_of(plan: Plan, log_weights: Array, frame: Frame) -> moments.Sums:
    sums = moments.of_block(log_weights + frame.prior[None, None], frame.states, frame.origin)
    return moments.across_devices(sums, plan.split.axis)


def observe(plan: Plan, log_weights: Array, frame: Frame, y: Array, row: Array, u: Any) -> tuple[Array, Estimate]:
    """Add one row, `y` of shape (runs, channels), to normalised log weights."""
    channels = jnp.arange(plan.system.channels)
    predicted = repeated(frame.predicted, len(channels)) if plan.system.noise_depends else frame.predicted[:, None]

    def of_run(y: Array) -> tuple[Array, Array]:
        keys = Readings(y, jnp.full_like(channels, row), channels, channels, ~jnp.isnan(y))
        return plan.errors.log_prob(keys, predicted, repeated(u, len(channels)))

    term, constant = jax.vmap(of_run)(y)
    updated = log_weights + term[:, None]
    sums = sums_of(plan, updated, frame)
    estimate = quotient.summarise(plan, sums, frame, ~jnp.isnan(y), lambda: updated)
    estimate = dataclasses.replace(estimate, log_likelihood=quotient.log_ratio(sums, jnp.zeros(()))[:, 0] + constant)
    # An impossible row would stay a key for ever, so it is left out.
    return jnp.where(quotient.possible(sums)[..., None], updated - sums.log_total[..., None], log_weights), estimate
