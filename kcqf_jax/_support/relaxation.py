"""Take damped steps until they vanish, and differentiate the point where they do.

The share of each step that is taken follows Aitken's rule, which compares the step with the one before. Steps that
swing back and forth are shortened, and steps that agree are taken whole.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from .derivatives import detached, differentiated_as, traced_once
from .numerics import epsilon, safe_divide
from .trees import either
from .types import Scalar, Tree, Vector

_LEAST_SHARE = 0.1


class Proposal(NamedTuple):
    """Where to go from a point."""

    step: Tree  # shaped as the point
    change: Float[Array, "..."]  # what that step would do, in units in which 1 is much
    scale: Tree  # shaped as the point too: positive sizes to measure its entries in


class _Progress(NamedTuple):
    point: Tree
    proposal: Proposal  # from that point
    share: Scalar
    count: Int[Array, ""]

    @property
    def next_point(self) -> Tree:
        return jax.tree.map(lambda at, step: at + self.share * step, self.point, self.proposal.step)


def tolerance() -> float:
    """The change below which a point has settled: about 0.002 in float32, and 5e-7 in float64."""
    return epsilon() ** 0.4


def _relaxed(propose: Callable[[Tree], Proposal], first: Tree, most: int, share: float) -> _Progress:
    def unfinished(last: _Progress) -> Array:
        return (last.count == 0) | ((jnp.abs(last.proposal.change).max() > tolerance()) & (last.count < most))

    def advance(last: _Progress) -> _Progress:
        proposal, is_first = propose(point := last.next_point), last.count == 0
        before, turn = last.proposal.change, proposal.change - last.proposal.change
        better = jnp.clip(-last.share * safe_divide(jnp.sum(before * turn), jnp.sum(turn**2)), _LEAST_SHARE, 1)
        moved = _Progress(point, proposal, jnp.where(is_first, share, better), last.count + 1)
        # A step that made the model blow up is taken again, shorter.
        shortened = last._replace(share=last.share / 4, count=last.count + 1)
        return either(is_first | jnp.isfinite(jnp.sum(proposal.change**2)), moved, shortened)

    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(propose, first))
    return lax.while_loop(unfinished, advance, _Progress(first, nothing, jnp.asarray(share, float), jnp.int32(0)))


def settled(
    propose: Callable[[Tree], Proposal], first: Tree, most: int, share: float
) -> tuple[Tree, Float[Array, "..."]]:
    """The point after at most `most` proposals, and the last one's change. The first step takes that `share`."""
    propose, first = traced_once(propose, first), detached(first)
    last = _relaxed(detached(propose), first, most, share)
    # A last step that is still long has not been tried, and may blow up.
    found = either(jnp.abs(last.proposal.change).max() < 1, last.next_point, last.point)
    point = differentiated_as(partial(_implicitly, most=most, share=share), found, propose, found, last.proposal.scale)
    return point, last.proposal.change


def _implicitly(propose: Callable[[Tree], Proposal], found: Tree, scale: Tree, most: int, share: float) -> Tree:
    """By the implicit function theorem, so the steps are not stored and their number does not matter."""

    # One vector, since JAX cannot transpose a solve some of whose leaves have no derivative.
    (centre, unflatten), sizes = ravel_pytree(found), ravel_pytree(scale)[0]

    def residual(offset: Vector) -> Vector:
        return -ravel_pytree(propose(unflatten(centre + sizes * offset)).step)[0] / sizes

    def solve(linear: Callable[[Vector], Vector], target: Vector) -> Vector:
        def nearer(guess: Vector) -> Proposal:
            step = target - linear(guess)
            return Proposal(step, safe_divide(step, jnp.abs(target).max()), None)

        return _relaxed(jax.jit(nearer), target, 2 * most, share).next_point

    def solve_tangent(linear: Callable[[Vector], Vector], target: Vector) -> Vector:
        return lax.custom_linear_solve(linear, target, solve, solve)

    offset = lax.custom_root(residual, jnp.zeros_like(centre), lambda _, zero: zero, solve_tangent)
    return unflatten(centre + sizes * offset)
