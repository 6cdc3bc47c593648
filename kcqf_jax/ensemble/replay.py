"""Take the trajectories' last steps again, to differentiate those alone.

Along a chaotic path derivatives explode. So both KCQFs hold a trajectory fixed some steps back, and differentiate
only the steps from there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._support.derivatives import traced_once
from .._support.trees import take
from .._support.types import Inputs, NoiseRows, NoiseValues, Row, States
from ..engine.system import System

Move = Callable[[States, NoiseValues, Row, Inputs], States]


def traced_transition(system: System, states: States, noise: NoiseValues, row: Row, u: Inputs) -> Move:
    """The model's transition for arguments like these, in a form that a derivative's rule can use later."""
    return traced_once(lambda *step: system.propagate(*step)[0], states, noise, row, u)


class Transitions(NamedTuple):
    """All that goes into some consecutive steps of the ensemble, oldest first."""

    move: Move
    start: States
    noise: NoiseRows
    rows: Int[Array, " rows"]  # a negative one lies before the data, and moves nothing
    inputs: Inputs

    def replayed(self) -> Float[Array, "rows n samples"]:
        """The states after each step."""

        def step(states: States, item: tuple) -> tuple[States, States]:
            noise, row, u = item
            states = jnp.where(row >= 0, self.move(states, noise, jnp.maximum(row, 0), u), states)
            return states, states

        steps = self.noise, self.rows, self.inputs
        if len(self.rows) == 1:
            return step(self.start, take(steps, 0))[1][None]
        return lax.scan(step, self.start, steps)[1]
