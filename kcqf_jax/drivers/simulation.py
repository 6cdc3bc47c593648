"""Draw states and readings from a model."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _paths
from .._checks import count, is_traced, optional_count, require_memory
from .._draws import Draws, Stream
from .._system import bind
from .._trees import take
from ..method import row_numbers
from ..model import Model, require_model
from ..status import FilterWarning
from .arguments import as_inputs, as_key
from .shapes import check_inputs


class Simulation(NamedTuple):
    """Row i holds x_{i+1} and its reading. Both are NaN from the step at which a run blows up."""

    states: Array
    measurements: Array
    initial: Array  # x_0

    @property
    def ok(self) -> Array:
        """Whether every state and reading is finite."""
        return jnp.isfinite(self.states).all() & jnp.isfinite(self.measurements).all()


@eqx.filter_jit
def _simulate(model: Model, steps: int, runs: int, key: Array, inputs: Any) -> Simulation:
    system = bind(model, steps, take(inputs, 0))
    size = runs * steps * (system.state_size + system.channels)
    require_memory(2 * size, f"Simulating runs={runs:,} of steps={steps:,}", "Use fewer runs or steps.")

    def advance(paths: _paths.Paths, item: tuple[Array, Any]) -> tuple[_paths.Paths, tuple[Array, Array]]:
        paths, readings = _paths.advance_measured(system, paths, *item)
        return paths, (jnp.where(paths.alive[None], paths.states, jnp.nan), readings)

    first = _paths.begin_measured(system, Draws.of(key, Stream.SIMULATION, runs))
    states, readings = lax.scan(advance, first, (row_numbers(steps), inputs))[1]
    return Simulation(
        jnp.moveaxis(states, -1, 0).reshape(runs, steps, *system.state_shape),
        jnp.moveaxis(readings, -1, 0).reshape(runs, steps, *system.measurement_shape),
        first.states.T.reshape(runs, *system.state_shape),
    )


def simulate(
    model: Model,
    steps: int,
    *,
    key: Array,
    runs: int | None = None,
    inputs: Any = None,
    per_run_inputs: bool = False,
) -> Simulation:
    """Draw `.states` and `.measurements`, with a runs axis first if `runs` is given.

    With `per_run_inputs`, `inputs` has a runs axis too. A filter that is given the same key draws other numbers.
    """
    require_model(model)
    steps, runs, inputs = count("steps", steps), optional_count("runs", runs), as_inputs(inputs)
    seed = as_key(key, "simulate")
    assert seed is not None
    if per_run_inputs and runs is not None:
        check_inputs(inputs, (runs, steps))
        one = lambda key, inputs: take(_simulate(model, steps, 1, key, inputs), 0)
        result = jax.vmap(one)(jax.random.split(seed, runs), inputs)
    else:
        check_inputs(inputs, (steps,))
        result = _simulate(model, steps, runs or 1, seed, inputs)
    if not is_traced(result) and not result.ok:
        warnings.warn(
            "The simulation blew up, and holds NaN from there on. Check the model.",
            FilterWarning,
            stacklevel=2,
        )
    return take(result, 0) if runs is None else result
