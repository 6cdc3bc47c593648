"""An online filter's state, for one run or a batch, and the compiled programs that take it through rows."""

import collections
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.calls import compiled, filter_jit
from .._support.checks import require_room_for
from .._support.clock import Clock
from .._support.forms import Form
from .._support.loops import map_in_blocks, scan_rows
from .._support.trees import repeated, row_numbers, swap_leading, take, updated, zero_row
from .._support.types import Given, Inputs, MaybeKey, Memory, Row, Tree
from ..engine.system import System
from ..estimate import Estimate
from ..health.monitor import judge, without_fill_values
from ..health.rows import Rows
from ..health.surprise import Alarms, no_alarms
from ..method import Method, SharesSamples
from ..method.abilities import is_stepwise, suited_to
from ..model import Model, needs_times
from .arguments import key_for_each_run
from .live_clock import continued, first_clock, to_keep
from .shapes import as_rows, bind_for, check_inputs, require_steps


class State(eqx.Module):
    """An online filter between two readings: a pytree of arrays, whose size does not grow."""

    steps_taken: Row
    carry: Memory
    alarms: Alarms
    method_name: str = eqx.field(static=True)
    runs: int | None = eqx.field(static=True, default=None)
    own_inputs: bool = eqx.field(static=True, default=False)  # whether each run was started with inputs of its own
    shared: bool = eqx.field(static=True, default=False)  # one ensemble for all runs; else `carry` has the runs first
    clock: Clock | None = None  # if the model needs stamps. Unless the runs share an ensemble, each has its own.


def _first_carry(method: Method, system: System, state: State, key: Given, u: Inputs) -> Memory:
    method = suited_to(system, method)
    if state.runs is None:
        return method.start(system, key, u)
    if state.shared:
        assert isinstance(method, SharesSamples)
        return method.start_batch(system, key, u, state.runs)
    key = key_for_each_run(method, key, state.runs)

    def of_run(key: MaybeKey, u: Inputs) -> Memory:
        return method.start(system.starting_at(u) if state.own_inputs else system, key, u)

    axes = 0 if key is not None and key.ndim else None, 0 if state.own_inputs else None
    return jax.vmap(of_run, axes, axis_size=state.runs)(key, u)


@filter_jit
def first_state(method: Method, model: Model, key: Given, u: Inputs, runs: int | None, own_inputs: bool) -> State:
    if needs_times(model):
        model = updated(model, _clock=updated(Clock.blank(1), start=jnp.zeros(3)))
    system = bind_for(method, model, None, take(u, 0) if own_inputs else u, probe=u is not None)
    can_share = isinstance(method, SharesSamples) and is_stepwise(method) and not own_inputs
    shared = runs is not None and can_share and key.ndim == 0
    alarms = no_alarms(system.channels_with_law, () if runs is None else (runs,))
    state = State(jnp.zeros((), jnp.int32), None, alarms, type(method).__name__, runs, own_inputs, shared)
    state = updated(state, carry=_first_carry(method, system, state, key, u))
    if needs_times(model):
        state = updated(state, clock=first_clock(method, state.carry, None if shared else runs))
    require_room_for(state, f"The state of runs={runs or 1:,}", "Use fewer runs or samples.")
    return state


def _require_own_state(method: Method, system: System, state: State, u: Inputs) -> None:
    """Raise if the state has other shapes than this method and model would give it. `u` is one run's."""

    def shapes(tree: Tree) -> list[tuple[int, ...]]:
        return [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    def at_start() -> Tree:
        key = jax.random.key(0) if method.random else None
        carry = _first_carry(method, system, updated(state, own_inputs=False), key, u)
        return carry, no_alarms(system.channels_with_law, () if state.runs is None else (state.runs,))

    held, wanted = shapes((state.carry, state.alarms)), shapes(eqx.filter_eval_shape(at_start))
    # Any other method's carry may change its form, and a state that was started with no example holds no inputs yet.
    if held == wanted or not is_stepwise(method):
        return
    spare, lacking = (collections.Counter(a) - collections.Counter(b) for a, b in ((held, wanted), (wanted, held)))
    if not (spare and lacking) and len(lacking) <= len(jax.tree.leaves(u)) * 2:
        return
    raise ValueError(
        f"state must come from kx.start or kx.step with this model and these settings of {type(method).__name__}, but "
        f"its arrays have other shapes. The model's state has shape {system.state_shape}, and its readings "
        f"{system.measurement_shape}. Call kx.start again."
    )


def _on_the_streams_clock(model: Model, state: State) -> Model:
    """The model with the new stamps after those that the state has kept. One that needs none has none."""
    if (state.clock is not None) != needs_times(model):
        raise ValueError(
            "state must come from kx.start or kx.step with this model, but only one of the two needs stamps. Call "
            "kx.start again."
        )
    if state.clock is None or model._clock is None:
        return updated(model, _clock=None)
    return updated(model, _clock=continued(state.clock, model._clock, state.steps_taken))


def _after(method: Method, system: System, state: State, steps: int, carry: Memory, alarms: Alarms | None) -> State:
    clock = state.clock and system._clock and to_keep(method, carry, system._clock, state.clock)
    return updated(state, steps_taken=state.steps_taken + steps, carry=carry, alarms=alarms, clock=clock)


@compiled
def take_step(
    form: Form, method: Method, model: Model, state: State, y: Float[Array, "..."] | None, u: Inputs
) -> tuple[State, Estimate]:
    """One row of one run."""
    system = bind_for(method, _on_the_streams_clock(model, state), None, u)
    _require_own_state(method, system, state, u)
    y = jnp.full(system.channels, jnp.nan) if y is None else as_rows(system, y, 0)
    system, row = updated(system, form=form), state.steps_taken
    ys, bad_readings = without_fill_values(y[None])
    carry, estimate = suited_to(system, method).step(system, state.carry, ys[0], row, u)
    rows = Rows(ys, row[None], repeated(u, 1))
    estimate, alarms = judge(method, system, repeated(estimate, 1), rows, bad_readings, state.alarms)
    state = _after(method, system, state, 1, carry, alarms)
    return state, take(estimate, 0).in_users_shapes(system.state_layout, system.model.angles)


@compiled
def take_rows(
    form: Form,
    method: Method,
    model: Model,
    state: State,
    ys: Float[Array, "..."] | None,
    inputs: Inputs,
    own_inputs: bool,
) -> tuple[State, Estimate]:
    """Many rows, of one run or a batch. For `ys`, None is one unread row of each run."""
    leading = () if state.runs is None else (state.runs,)
    steps = 1 if ys is None else require_steps(ys, len(leading) + 1)
    if ys is not None and ys.shape[: len(leading)] != leading:
        raise ValueError(f"ys must hold the state's {state.runs} runs along its first axis, but has shape {ys.shape}.")
    note = "If each run has its own, pass per_run_inputs=True." if leading and not own_inputs else ""
    check_inputs(inputs, (*leading, steps) if own_inputs else (steps,), note)
    arguments = form, method, model, state, ys, inputs, own_inputs
    if state.clock is not None and state.clock.of_each_run:
        return _take_rows_of_each(*arguments, steps)
    if state.clock is not None and model._clock is not None and model._clock.of_each_run:
        raise ValueError(
            "times must be the same for all runs of this state, since they share one ensemble. For stamps of each "
            "run's own, make the state with kx.start(..., runs=, per_run_inputs=True)."
        )
    return _take_rows(*arguments, steps)


def _take_rows_of_each(
    form: Form, method: Method, model: Model, state: State, ys: Given, inputs: Inputs, own_inputs: bool, steps: int
) -> tuple[State, Estimate]:
    """Each run on its own clock, as a stream of its own."""
    clocks, runs = model._clock, state.runs or 1
    clocks = clocks if clocks is None or clocks.of_each_run else repeated(clocks, runs)
    system = bind_for(method, updated(model, _clock=None), None, zero_row(inputs, 1 + own_inputs))

    def of_run(run: Tree) -> Tree:
        kept, clock, ys, own = run
        alone = updated(state, **kept, runs=None, own_inputs=False)
        arguments = updated(model, _clock=clock), alone, ys, own if own_inputs else inputs
        alone, estimate = _take_rows(form, method, *arguments, False, steps)
        return {name: getattr(alone, name) for name in kept}, estimate

    def moved(alarms: Alarms, source: int, destination: int) -> Alarms:  # they have the runs last
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, source, destination), alarms)

    kept = {"carry": state.carry, "alarms": moved(state.alarms, -1, 0), "clock": state.clock}
    each = kept, clocks, ys, inputs if own_inputs else None
    kept, estimate = map_in_blocks(jax.vmap(of_run), each, method.runs_at_once(updated(system, form=form)))
    kept["alarms"] = moved(kept["alarms"], 0, -1)
    return updated(state, **kept, steps_taken=state.steps_taken + steps), estimate


def _take_rows(
    form: Form, method: Method, model: Model, state: State, ys: Given, inputs: Inputs, own_inputs: bool, steps: int
) -> tuple[State, Estimate]:
    leading, model = () if state.runs is None else (state.runs,), _on_the_streams_clock(model, state)
    system = bind_for(method, model, None, u := zero_row(inputs, 1 + own_inputs))
    _require_own_state(method, system, state, u)
    ys = jnp.full((*leading, 1, system.channels), jnp.nan) if ys is None else as_rows(system, ys, len(leading) + 1)
    system, (ys, bad_readings) = updated(system, form=form), without_fill_values(ys)
    rows = Rows(ys, state.steps_taken + row_numbers(steps), inputs, own_inputs)
    with jax.named_scope("filter"):
        carry, estimate = _filtered(method, system, state, rows)
    estimate, alarms = judge(method, system, estimate, rows, bad_readings, state.alarms)
    state = _after(method, system, state, steps, carry, alarms)
    result = state, estimate.in_users_shapes(system.state_layout, system.model.angles)
    require_room_for(result, f"The state, with the estimates of {steps:,} steps,", "Advance by fewer steps at a time.")
    return result


def _filtered(method: Method, system: System, state: State, rows: Rows) -> tuple[Memory, Estimate]:
    may_change_form = rows.inputs is not None or not is_stepwise(method)

    def through(step: Callable[..., Tree], carry: Memory, ys: Array, inputs: Inputs, copies: int) -> Tree:
        return _scanned(
            lambda carry, row: step(carry, *row), carry, (ys, rows.numbers, inputs), copies, may_change_form
        )

    def of_run(run: tuple[Memory, Array, Inputs]) -> tuple[Memory, Estimate]:
        carry, ys, own = run
        inputs = own if rows.own_inputs else rows.inputs
        return through(partial(suited_to(system, method).step, system), carry, ys, inputs, state.runs or 1)

    if state.runs is None:
        return of_run((state.carry, rows.ys, None))
    if not state.shared:
        each = state.carry, rows.ys, rows.inputs if rows.own_inputs else None
        return map_in_blocks(jax.vmap(of_run), each, method.runs_at_once(system))
    assert isinstance(method, SharesSamples)
    step = partial(method.step_batch, system)
    carry, estimate = through(step, state.carry, swap_leading(rows.ys), rows.inputs, 1)
    return carry, swap_leading(estimate)


def _scanned(step: Callable[..., Tree], carry: Memory, rows: Tree, copies: int, may_change_form: bool) -> Tree:
    """A scan. Its first row goes alone if that changes the carry's form, as by adding inputs that `start` lacked."""

    def form(tree: Tree) -> Tree:
        return jax.tree.structure(tree), [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in jax.tree.leaves(tree)]

    if not may_change_form or form(jax.eval_shape(step, carry, take(rows, 0))[0]) == form(carry):
        return scan_rows(step, carry, rows, copies=copies, with_carry=True)
    carry, first = step(carry, take(rows, 0))
    carry, rest = scan_rows(step, carry, take(rows, slice(1, None)), copies=copies, with_carry=True)
    return carry, jax.tree.map(lambda one, others: jnp.concatenate([one[None], others]), first, rest)
