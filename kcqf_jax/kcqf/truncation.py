"""Gradients that follow each trajectory back only h steps.

Along a chaotic path derivatives explode. So each row takes its derivative from a replay of the last h
transitions, from a state that is held fixed. The state and all its keys share that one cut, so the result
is the gradient of a proper likelihood: that of a model whose parameters changed h steps ago.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._system import System
from .plan import Plan


class Tape(NamedTuple):
    """What went into the last h transitions, newest first."""

    states: Array
    noise: Array
    errors: Array | None
    inputs: Any


def repeated(tree: Any, times: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (times, *jnp.shape(leaf))), tree)


def begin(plan: Plan, states: Array, u: Any) -> Tape | None:
    if plan.gradient_steps is None:
        return None
    system, samples = plan.system, states.shape[-1]
    errors = None if plan.errors.drawn is None else jnp.zeros((system.channels, samples))
    return repeated(Tape(states, jnp.zeros((system.process_noise.size, samples)), errors, u), plan.gradient_steps)


def record(tape: Tape, states: Array, noise: Array, errors: Array | None, row: Array, u: Any) -> Tape:
    if tape.inputs is None:  # an online filter that was started without an example of u
        tape = tape._replace(inputs=repeated(u, len(tape.states)))

    # The first row fills the tape, so that the replay's idle steps are evaluated at harmless values.
    def write(ring: Array, new: Array) -> Array:
        fresh = (jnp.arange(len(ring)) == 0) | (row == 0)
        return jnp.where(fresh.reshape(-1, *[1] * new.ndim), new[None], lax.optimization_barrier(jnp.roll(ring, 1, 0)))

    return jax.tree.map(write, tape, Tape(states, noise, errors, u))


@eqx.filter_checkpoint
def replay(system: System, tape: Tape, row: Array) -> tuple[Array, Array]:
    """This row's states, and the predictions of the last h rows, newest first."""

    def step(states: Array, item: tuple[Array, Tape]) -> tuple[Array, Array]:
        lag, entry = item
        past_row = jnp.maximum(row - lag, 0)
        moved, _ = system.propagate(states, entry.noise, past_row, entry.inputs)
        predicted = system.predict(moved, past_row, entry.inputs)
        return jnp.where(lag <= row, moved, states), predicted if entry.errors is None else predicted + entry.errors

    lags = jnp.arange(len(tape.states), dtype=jnp.int32)
    return lax.scan(step, tape.states[-1], (lags, tape), reverse=True)
