"""Repeat a map until its result settles, and differentiate the point that it settles on."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .derivatives import detached, differentiated_as, traced_once
from .numerics import epsilon
from .types import Truth, Values

Improve = Callable[[Values], tuple[Values, Truth]]  # gives a better point, and whether the last was good enough


def _repeat(improve: Improve, first: Values, most: int) -> Values:
    def unfinished(state: tuple) -> Truth:
        return ~state[1] & (state[2] < most)

    return lax.while_loop(unfinished, lambda state: (*improve(state[0]), state[2] + 1), (first, jnp.asarray(False), 0))[
        0
    ]


def fixed_point(
    improve: Improve, first: Values, most: int, scale_of: Callable[[Values], Float[Array, "..."]]
) -> Values:
    """The point after at most `most` repeats. `scale_of` a point gives positive sizes to measure its entries in.

    Each entry along the leading axis may depend on the earlier ones alone.
    """
    improve = traced_once(improve, first)
    found = _repeat(detached(improve), detached(first), most)
    return differentiated_as(_implicitly, found, improve, found, scale_of(found))


def _implicitly(improve: Improve, found: Values, scale: Float[Array, "..."]) -> Values:
    """By the implicit function theorem, so the repeats are not stored and their number does not matter."""

    def residual(change: Values) -> Values:
        return change - (improve(found + scale * change)[0] - found) / scale

    def solve(linear: Callable[[Values], Values], target: Values) -> Values:
        def nearer(guess: Values) -> tuple[Values, Truth]:
            step = target - linear(guess)
            return guess + step, ~(jnp.abs(step).max() > 0.3 * epsilon() ** 0.5 * jnp.abs(guess).max())

        return _repeat(nearer, target, len(found))  # each repeat makes one more entry exact

    def solve_tangent(linear: Callable[[Values], Values], target: Values) -> Values:
        return lax.custom_linear_solve(linear, target, solve, solve)

    return found + scale * lax.custom_root(residual, jnp.zeros_like(found), lambda _, zero: zero, solve_tangent)
