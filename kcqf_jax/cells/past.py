"""The trajectories, a few rows at a time, and what the cells may be drawn on.

A cell stands for all that its trajectories did before. So it must fix whatever decides their future: the state,
and with memory what the noise remembers.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._support.tracing import inlined
from .._support.trees import repeated, take
from .._support.types import Given, Inputs, Tree, Vector
from ..engine.system import System
from ..ensemble.paths import Paths, advance_rows, scores_so_far
from ..noise import Noise
from ..noise.bundle import entries_with_memory


class Past(NamedTuple):
    """A trajectory's last rows, newest first, as `CellKCQF(summary=)` is handed them.

    Rows before the first repeat the initial state, and have no noise.

    Attributes:
        states: the state's structure, with an axis for the depth first.
        noise: likewise, the process noise that led to each of them.
        predicted: likewise, what `measurement` gave for each.
        errors: the part of the measurement noise that is simulated with each trajectory, or None. That is a noise
            with no known density, or a noise with memory to which a white one is added.

    Example:
        >>> method = kx.CellKCQF(4096, 128, summary=lambda past: (past.states[0], past.noise[0]))
    """

    states: Tree
    noise: Tree
    predicted: Tree
    errors: Tree


Features = Float[Array, "features samples"]


class Summariser(eqx.Module):
    """Turns the ensemble's `Past`, whose samples lie last, into the coordinates that cells are drawn on."""

    depth: int

    @abc.abstractmethod
    def features(self, system: System, past: Past) -> Features: ...


class FromModel(Summariser):
    """The state; under process noise with memory the states before it, and that noise; and the keys."""

    n_keys: int

    def features(self, system: System, past: Past) -> Features:
        parts = [past.states[0]]
        if not system.process_noise.white:
            parts = [*past.states, past.noise[0][entries_with_memory(system.process_noise)]]
        if system.state_size > 1 or self.n_keys > 1:  # a scalar state fixes its own prediction as well as can be
            parts += list(past.predicted[: self.n_keys])
        if past.errors is not None:
            parts.append(past.errors[0])
        return jnp.concatenate(parts)


class FromUser(Summariser):
    """What the user's `summary` returns."""

    function: Callable[[Past], Given]

    def features(self, system: System, past: Past) -> Features:
        def of_trajectory(own: Past) -> Vector:
            result = self.function(
                Past(
                    system.state_layout.unpack(own.states),
                    system.noise_layout.unpack(own.noise),
                    system.prediction_layout.unpack(own.predicted),
                    None if own.errors is None else system.reading_layout.unpack(own.errors),
                )
            )
            if not (parts := jax.tree.leaves(result)):
                raise ValueError(f"summary must return an array, or a list of arrays, but returned {result!r}.")
            return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])

        return jax.vmap(of_trajectory, in_axes=-1, out_axes=-1)(past)


class History(NamedTuple):
    """Consecutive rows of the ensemble, oldest first. Only the initial state has a derivative; see `gradients`."""

    states: Float[Array, "rows n samples"]
    noise: Float[Array, "rows size samples"]
    errors: Float[Array, "rows channels samples"] | None
    alive: Bool[Array, "rows samples"]
    row: Int[Array, " rows"]  # negative before the first
    inputs: Inputs


def first_history(system: System, paths: Paths, draws_errors: bool, length: int, u: Inputs) -> History:
    """Before the first row, every entry holds the initial state and no noise."""
    samples = paths.draws.count
    errors = jnp.zeros((system.channels, samples)) if draws_errors else None
    one = History(paths.states, jnp.zeros((system.process_noise.size, samples)), errors, paths.alive, jnp.int32(-1), u)
    return repeated(one, length)


def extend_history(
    system: System, drawn: Noise | None, paths: Paths, history: History, rows: Int[Array, " new"], inputs: Inputs
) -> tuple[Paths, History, Float[Array, "new samples"] | None]:
    """The history with these rows added, and the scores of the discrete choices that bear on each of them."""
    before, (paths, values, states, alive) = paths, advance_rows(system, drawn, paths, rows, inputs, follow=False)
    (noise, errors, own_scores), scores = values, scores_so_far(before, values)
    if scores is not None and own_scores is not None and system.process_noise.white and (drawn is None or drawn.white):
        # A trajectory's last cell stands for its earlier choices, whose scores would only add noise.
        scores = jnp.where((rows == 0)[:, None], scores, own_scores)
    # Rows before the first take its inputs, at which the model is sure to make sense.
    older = repeated(take(inputs, 0), len(history.row))
    if history.inputs is not None:
        older = jax.tree.map(partial(jnp.where, rows[0] == 0), older, history.inputs)
    new = History(states, noise, errors, alive, rows, inputs)
    history = jax.tree.map(lambda old, added: jnp.concatenate([old, added]), history._replace(inputs=older), new)
    return paths, history, scores


@inlined
def windows_of(tree: Tree, length: int) -> Tree:
    """Every run of `length` consecutive rows, along a new second axis."""

    def slide(rows: Shaped[Array, "rows ..."]) -> Shaped[Array, "windows length ..."]:
        return jnp.stack([rows[first : len(rows) - length + 1 + first] for first in range(length)], 1)

    return jax.tree.map(slide, tree)


def past_of(system: System, window: History) -> Past:
    """The `Past` of every trajectory, from its last rows."""
    rows = window.states, jnp.maximum(window.row, 0), window.inputs
    if len(window.row) == 1:
        return Past(window.states, window.noise, system.predict(*take(rows, 0))[None], window.errors)
    predicted = jax.vmap(system.predict)(*rows)
    return jax.tree.map(lambda rows: rows[::-1], Past(window.states, window.noise, predicted, window.errors))
