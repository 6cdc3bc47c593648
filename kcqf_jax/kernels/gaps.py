"""Runs that have their gaps at the same places can share much of their work."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax

from .._support.types import Batch, Truth

T = TypeVar("T")


def have_same_gaps(ys: Batch) -> Truth:
    return jnp.all(jnp.isnan(ys) == jnp.isnan(ys[:1]))


def by_patterns(compute: Callable[[int], T], ys: Batch) -> T:
    """compute(1) if all runs have their gaps at the same places, and else compute(number of runs)."""
    if len(ys) == 1:
        return compute(1)
    return lax.cond(have_same_gaps(ys), lambda: compute(1), lambda: compute(len(ys)))
