"""Follow the gradient, with a new key at each step. A step that leads to nothing finite is tried again, halved."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.calls import filter_jit
from .._support.trees import either
from .._support.types import Memory, Row, Scalar, Truth, Vector
from .objective import Objective, program, sizes_of
from .steppers import Slope, Stepper

TAIL_SHARE = 0.4


class Tail(NamedTuple):
    """Sums over the last steps, to average their noise away."""

    count: Scalar
    point: Vector
    pull: Vector  # the gradient, times the size of its parameter
    squared_pull: Vector


class Descent(NamedTuple):
    number: Row  # of the next step
    point: Vector
    state: Memory  # the stepper's
    good: Slope  # the last with a finite loss and gradient
    good_state: Memory
    share: Scalar  # of the stepper's move that is taken
    losses: Float[Array, " steps"]
    skipped: Int[Array, ""]
    felt: Bool[Array, " size"]  # which parameters have ever had a gradient
    tail: Tail

    def again_from(self, point: Vector, state: Memory) -> "Descent":
        return self._replace(point=point, state=state, good_state=state, share=np.ones((), point.dtype))


@filter_jit
def first_descent(stepper: Stepper, point: Vector, steps: int) -> Descent:
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), stepper.begin(point))
    zero, zeros = jnp.zeros(()), jnp.zeros_like(point)
    unseen, tail = Slope(point, zero + jnp.inf, zeros), Tail(zero, zeros, zeros, zeros)
    empty = Descent(
        jnp.int32(0), point, None, unseen, None, zero, jnp.zeros(steps), jnp.zeros((), int), zeros != 0, tail
    )
    return empty.again_from(point, state)


@program
def descend(objective: Objective, stepper: Stepper, descent: Descent, until: Row) -> Descent:
    """Take the steps before `until`. One beyond the last only checks where that landed."""
    steps = len(descent.losses)

    def goes_on(descent: Descent) -> Truth:
        return (descent.number < until) & ~stepper.done(descent.good_state)

    def step(last: Descent) -> Descent:
        loss_at = partial(objective.loss, number=last.number)
        tried = Slope(last.point, *jax.value_and_grad(loss_at)(last.point))
        finite = jnp.isfinite(tried.loss) & jnp.isfinite(tried.gradient).all()
        (move, state), here = stepper.step(last.state, tried, loss_at), stepper.kept(last.state, tried)
        retreated = stepper.retreat(last.good_state, last.good.point, last.point)
        good, good_state = either(finite, (here, last.state), (last.good, retreated))
        taken, counted = finite & jnp.isfinite(move).all(), last.number < steps
        point, state = either(taken, (last.point + last.share * move, state), (good.point, good_state))
        pull = here.gradient * sizes_of(here.point)
        tail = jax.tree.map(jnp.add, last.tail, Tail(jnp.ones(()), here.point, pull, pull**2))
        return Descent(
            last.number + 1,
            point,
            state,
            good,
            good_state,
            share=jnp.where(taken, jnp.minimum(1.1 * last.share, 1), last.share / 2),
            losses=jnp.where(jnp.arange(steps) >= last.number, here.loss, last.losses),
            skipped=last.skipped + (~taken & counted),
            felt=last.felt | (finite & (here.gradient != 0)),
            tail=either(finite & counted & (last.number >= (1 - TAIL_SHARE) * steps), tail, last.tail),
        )

    return lax.while_loop(goes_on, step, descent)
