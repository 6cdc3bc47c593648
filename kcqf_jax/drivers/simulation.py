"""Draw states and readings from a model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._support.calls import filter_jit
from .._support.checks import is_traced, optional_count, require, require_memory
from .._support.clock import Clock
from .._support.draws import Draws, Stream
from .._support.trees import row_numbers, take, updated
from .._support.types import Given, Inputs, Predicted, RandomKey, Row, Scalar, States, Tree, Truth
from ..data import Axes, gather
from ..distributions.bounded import Bounded
from ..engine.binding import bind
from ..ensemble.paths import Paths, advance_measured, begin_measured
from ..model import FromInputs, Model, require_model
from ..noise import Dependent
from ..noise.log_density import require_distribution
from ..status import warn
from .arguments import checked_key
from .shapes import check_inputs


class Simulation(NamedTuple):
    """What `simulate` drew. Floats are NaN from the step at which a run blows up, or a traced stamp is bad.

    Attributes:
        states: the state's structure, with the axes (steps,) or (runs, steps) first. Row i holds x_{i+1}.
        measurements: their readings, with the same axes first, in a form that every filter takes.
        initial: x_0.

    Example:
        >>> states, measurements, initial = kx.simulate(model, 100, runs=8, key=key)
    """

    states: Tree
    measurements: Tree
    initial: Tree

    @property
    def ok(self) -> Truth:
        """Whether every state and reading is finite."""
        return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self[:2])]).all()


def _at_bounds(share: Scalar, laws: Tree) -> Tree:
    """With that share in every `Bounded`, also in those that a function returns."""

    def of_node(node: Given) -> Given:
        if isinstance(node, FromInputs | Dependent):
            return updated(node, function=jax.tree_util.Partial(_returning_at_bounds, share, node.function))
        return updated(node, _at_bounds=share) if isinstance(node, Bounded) else node

    return jax.tree.map(of_node, laws, is_leaf=lambda node: isinstance(node, Bounded | FromInputs | Dependent))


def _returning_at_bounds(share: Scalar, function: Given, *arguments: Given) -> Tree:
    return _at_bounds(share, function(*arguments))


@filter_jit
def _simulate(model: Model, steps: int, runs: int, key: RandomKey, inputs: Inputs, copies: int = 1) -> Simulation:
    """`copies` tells how many such calls run side by side."""
    system = bind(model, steps, take(inputs, 0))
    size = copies * runs * steps * (system.state_size + system.channels)
    require_memory(2 * size, f"Simulating runs={copies * runs:,} of steps={steps:,}", "Use fewer runs or steps.")

    def advance(paths: Paths, item: tuple[Row, Inputs]) -> tuple[Paths, tuple[States, Predicted]]:
        if system._clock is not None:  # a simulation has no status
            paths = paths._replace(alive=paths.alive & ~system._clock.is_bad(item[0][None]))
        paths, readings = advance_measured(system, paths, *item)
        return paths, (jnp.where(paths.alive[None], paths.states, jnp.nan), readings)

    first = begin_measured(system, Draws.of(key, Stream.SIMULATION, runs))
    states, readings = lax.scan(advance, first, (row_numbers(steps), inputs))[1]
    return Simulation(
        system.state_layout.unpack(jnp.moveaxis(states, -1, 0)),
        system.reading_layout.unpack(jnp.moveaxis(readings, -1, 0)),
        system.state_layout.unpack(system.space_of_states.wrapped(first.states).T),
    )


def simulate(
    model: Model,
    steps: int | None = None,
    *,
    key: Given,
    runs: int | None = None,
    inputs: Inputs = None,
    times: Given = None,
    per_run_inputs: bool = False,
    at_bounds: float = 0.0,
) -> Simulation:
    """Draw states and readings from a model.

    Args:
        model: the system.
        steps: how many rows to draw; by default one for each stamp.
        key: a random seed from `jax.random.key`. A filter that is given the same one draws other numbers.
        runs: how many independent runs to draw. By default there is one, and no axis for it.
        inputs: as for `run`.
        times: as for `run`, or with `runs` as for `run_batch`.
        per_run_inputs: `inputs` has a runs axis first.
        at_bounds: the share of each `Bounded`'s draws that lie at one of its bounds, or that move by all its `change`.
            The others are uniform between them.

    Returns:
        A `Simulation` with the leading axes (steps,) or (runs, steps).

    Example:
        >>> kx.simulate(model, 100, runs=8, key=key).measurements.shape
        (8, 100)
    """
    require_model(model)
    require_distribution("simulate", model.measurement_noise)
    runs = optional_count("runs", runs)
    require("at_bounds", at_bounds, lambda share: (share >= 0) & (share <= 1), "a share, from 0 to 1")
    if is_traced(at_bounds) or at_bounds:
        parts = _at_bounds(jnp.asarray(at_bounds, float), {"initial": model.initial} | model.noises)
        model = updated(model, **parts)
    own_inputs = bool(per_run_inputs) and runs is not None
    data = gather(model, inputs=inputs, axes=Axes(runs is not None), own_inputs=own_inputs, times=times)
    (model, _, inputs), seed = data.arrays, checked_key(key, "simulate")
    assert seed is not None
    steps, clock = data.schedule.rows_for(steps, runs), model._clock
    check_inputs(inputs, (runs or 1, steps) if own_inputs else (steps,))
    own_stamps = clock is not None and clock.of_each_run
    if runs is not None and (own_inputs or own_stamps):

        def of_run(key: RandomKey, inputs: Inputs, clock: Clock | None) -> Simulation:
            return take(_simulate(updated(model, _clock=clock), steps, 1, key, inputs, runs), 0)

        axes = 0, 0 if own_inputs else None, 0 if own_stamps else None
        result = jax.vmap(of_run, axes)(jax.random.split(seed, runs), inputs, clock)
    else:
        result = _simulate(model, steps, runs or 1, seed, inputs)
    if (rows := data.schedule.readings) is not None:  # the inputs may have added rows
        result = Simulation(*take(result[:2], (slice(None), rows)), result.initial)
    if not is_traced(result) and not result.ok:
        warn("The simulation blew up, and holds NaN from there on. Check the model.")
    return take(result, 0) if runs is None else result
