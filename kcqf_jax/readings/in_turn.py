"""Weigh a row's channels one after another, so that their order matters as little as it can.

Three or more channels are weighed twice. The first ones were weighed against a wide belief, and the Gaussian that stood
in for each fits it poorly where the others have since put the state. So each in turn is divided out again, and its
reading weighed against what is left. That is one sweep of expectation propagation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.numerics import safe_sqrt
from .._support.trees import either, row_numbers, take
from .._support.types import Channel, Memory, Scalar, Tree, Truth, Vector
from ..kernels.conditioning import Gaussian
from ..kernels.directions import Direction, length_and_direction, with_moments_along
from ..kernels.quadrature import Weighed
from .agreement import Comparison, outliers_last

# Dividing a reading out may change the variance by this factor. Beyond it, the others say too little to be heard.
_MOST_CHANGE = 20.0


class Factor(NamedTuple):
    """What a channel did to the belief. It gave new moments to one standard normal, `loadings` times the belief."""

    loadings: Vector
    centre: Scalar  # the mean and the standard deviation that it left to that product
    std: Scalar
    weighed: Weighed

    @staticmethod
    def of(loadings: Vector, after: Gaussian, weighed: Weighed) -> "Factor":
        return Factor(loadings, jnp.sum(loadings * after.mean), _seen_by(loadings, after)[0], weighed)


class Outcome(NamedTuple):
    log_density: Scalar
    unresolved: Truth
    chances: Memory = None  # of each law for each chain, given the readings


# From a belief, a channel, its item and whether it is wanted. A channel that moves two normals has no factor.
Step = Callable[[Gaussian, Channel, Tree, Truth | bool], tuple[Gaussian, Outcome, Factor | None]]


def _seen_by(loadings: Vector, belief: Gaussian) -> tuple[Scalar, Direction]:
    return length_and_direction(jnp.sum(loadings[:, None] * belief.root, 0))


def _divided_out(belief: Gaussian, factor: Factor) -> tuple[Gaussian, Scalar, Truth]:
    """The belief without the factor, what that adds to the log density, and whether it could be done."""
    log_total, mean, variance, _ = factor.weighed
    is_sound = (factor.std > 0) & (variance > 0) & (log_total > -jnp.inf)
    std, variance, log_total = either(is_sound, (factor.std, variance, log_total), (1.0, 1.0, 0.0))
    # In the belief's own standard normal t along that direction, the factor is exp(level + pull t - precision t^2 / 2).
    length, direction = _seen_by(factor.loadings, belief)
    ratio, offset = length / std, (jnp.sum(factor.loadings * belief.mean) - factor.centre) / std
    before = mean + safe_sqrt(variance) * offset
    level = log_total + (before**2 - offset**2 - jnp.log(variance)) / 2
    pull, left = ratio * (safe_sqrt(variance) * before - offset), 1 - ratio**2 * (1 - variance)
    is_sound &= (left > 1 / _MOST_CHANGE) & (left < _MOST_CHANGE)
    level, pull, left = jnp.where(is_sound, level, 0), jnp.where(is_sound, pull, 0), jnp.where(is_sound, left, 1)
    without = with_moments_along(belief, jnp.where(is_sound, direction, 0), -pull / left, 1 / left)
    return without, (pull**2 / left - jnp.log(left)) / 2 - level, is_sound


def _twice(step: Step, belief: Gaussian, items: Tree) -> tuple[Gaussian, Outcome]:
    """Both sweeps are one loop, so that the step is compiled once."""
    step = jax.jit(step)
    outcome, factor = step.eval_shape(belief, *take(items, 0), jnp.asarray(True))[1:]
    if factor is None:
        return lax.scan(lambda belief, item: step(belief, *item, jnp.asarray(True))[:2], belief, items)

    def sweep(carry: tuple, is_first: Truth) -> tuple[tuple, None]:
        def again(belief: Gaussian, item: tuple) -> tuple[Gaussian, tuple[Outcome, Factor]]:
            own, (last, factor) = item
            belief, added, is_out = _divided_out(belief, factor)
            belief, outcome, factor = step(belief, *own, is_first | is_out)
            outcome = outcome._replace(log_density=last.log_density + added + outcome.log_density)
            return belief, (either(is_first | is_out, outcome, last), factor)

        return lax.scan(again, carry[0], (items, carry[1])), None

    nothing = jax.tree.map(lambda leaf: jnp.zeros((len(items[0]), *leaf.shape), leaf.dtype), (outcome, factor))
    (belief, (outcomes, _)), _ = lax.scan(sweep, (belief, nothing), jnp.array([True, False]))
    return belief, outcomes


def over_channels(
    step: Step, belief: Gaussian, size: int, by_channel: Tree, compared: Callable[[], Comparison] | None
) -> tuple[Gaussian, Outcome]:
    """The chances come back with the channels last. `compared` is None where the order cannot matter."""
    if size == 1:
        belief, outcome, _ = step(belief, 0, take(by_channel, 0), True)
        return belief, outcome._replace(chances=take(outcome.chances, np.s_[:, None]))
    if compared is None or size == 2:  # two make no majority
        belief, each = lax.scan(
            lambda belief, item: step(belief, *item, True)[:2], belief, (row_numbers(size), by_channel)
        )
    else:
        order = outliers_last(compared())
        belief, each = _twice(step, belief, (order, take(by_channel, order)))
        each = each._replace(chances=take(each.chances, jnp.argsort(order)))
    return belief, Outcome(each.log_density.sum(), each.unresolved.any(), jax.tree.map(jnp.transpose, each.chances))
