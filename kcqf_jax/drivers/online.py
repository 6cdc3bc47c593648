"""Filter a live stream, one reading at a time."""

import collections
import weakref
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import is_traced
from .._support.forms import Form, in_form_of_platform
from .._support.tracing import compiled, filter_jit
from .._support.trees import repeated, take, updated
from .._support.types import Given, Inputs, MaybeKey, Memory, ReadingVector, Row, Tree
from ..engine.binding import bind
from ..engine.system import System
from ..estimate import Estimate
from ..health.monitor import judge, without_fill_values
from ..health.rows import Rows
from ..health.surprise import Alarms, no_alarms
from ..method import Method, is_built_in
from ..model import Model
from ..noise.base import shortest
from .arguments import as_inputs, check_pair, key_for
from .channels import channels_of_model, readings_by_name
from .pipeline import in_users_shapes
from .report import deliver
from .shapes import as_rows


class State(eqx.Module):
    """An online filter between two readings: a pytree of arrays, whose size does not grow."""

    steps_taken: Row
    carry: Memory
    alarms: Alarms
    method_name: str = eqx.field(static=True)


@filter_jit
def _start(method: Method, model: Model, key: MaybeKey, u: Inputs) -> State:
    system = bind(model, None, u, probe=u is not None)
    return State(
        jnp.zeros((), jnp.int32), method.start(system, key, u), no_alarms(system.channels), type(method).__name__
    )


def _require_own_state(method: Method, system: System, state: State, u: Inputs) -> None:
    """Raise if the state has other shapes than this method and model would give it."""

    def shapes(tree: Tree) -> list[tuple[int, ...]]:
        return [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]

    def shapes_at_start(example: Inputs) -> list[tuple[int, ...]]:
        key = jax.random.key(0) if method.random else None
        return shapes(eqx.filter_eval_shape(lambda: (method.start(system, key, example), no_alarms(system.channels))))

    held, wanted = shapes((state.carry, state.alarms)), shapes_at_start(u)
    # A custom method's carry may change its form, and a state that was started with no example holds no inputs yet.
    if held == wanted or not is_built_in(method):
        return
    spare, lacking = (collections.Counter(a) - collections.Counter(b) for a, b in ((held, wanted), (wanted, held)))
    if not (spare and lacking) and len(lacking) <= len(jax.tree.leaves(u)) * 2:
        return
    raise ValueError(
        f"state must come from kx.start or kx.step with this model and these settings of {type(method).__name__}, but "
        f"its arrays have other shapes. The model's state has shape {system.state_shape}, and its readings "
        f"{system.measurement_shape}. Call kx.start again."
    )


@compiled
def _step(
    method: Method, model: Model, state: State, y: Float[Array, "..."] | None, u: Inputs
) -> tuple[State, Estimate]:
    system = bind(model, None, u)
    _require_own_state(method, system, state, u)
    y = jnp.full(system.channels, jnp.nan) if y is None else as_rows(y, system.channels, 0)
    return in_form_of_platform(_step_in_one_form, method, system, state, y, u)


def _step_in_one_form(
    form: Form, method: Method, system: System, state: State, y: ReadingVector, u: Inputs
) -> tuple[State, Estimate]:
    system, row = updated(system, form=form), state.steps_taken
    ys, bad_readings = without_fill_values(y[None])
    carry, estimate = method.step(system, state.carry, ys[0], row, u)
    rows = Rows(ys, row[None], repeated(u, 1))
    estimate, alarms = judge(method, system, repeated(estimate, 1), rows, bad_readings, state.alarms)
    assert alarms is not None
    return State(row + 1, carry, alarms, state.method_name), in_users_shapes(system, take(estimate, 0))


class _Checked(NamedTuple):
    """A filter and a model that suit each other. A loop hands over the same two at every step."""

    method: weakref.ref
    model: weakref.ref
    length: int | None


_checked_by_id: dict[tuple[int, int], _Checked] = {}


def _checked_length(method: Method, model: Model) -> int | None:
    """How many steps the model's noise has. The pair is checked the first time that it is seen."""
    pair = id(method), id(model)
    if pair not in _checked_by_id:
        check_pair(method, model)
        # When either is collected its id may be used again, so the entry goes with it.
        references = (weakref.ref(part, lambda _: _checked_by_id.pop(pair, None)) for part in (method, model))
        _checked_by_id[pair] = _Checked(*references, length=shortest(*model.noises.values()))
    return _checked_by_id[pair].length


def start(method: Method, model: Model, *, key: Given = None, u: Inputs = None) -> State:
    """Begin to filter a live stream. With the same key, stepping gives what `run` gives.

    Args:
        method: a filter.
        model: the system.
        key: a JAX key, for the methods that sample.
        u: an example of one step's inputs. Give it if the state must keep its structure, as in `lax.scan`, and
            under noise that depends on the inputs.

    Returns:
        The filter's state before its first reading: a pytree of arrays, whose size does not grow.

    Example:
        >>> state = kx.start(kx.EKF(), model)
    """
    check_pair(method, model)
    return _start(method, model, key_for(method, key), as_inputs(u, "u"))


def step(method: Method, model: Model, state: State, y: Given, u: Inputs = None) -> tuple[State, Estimate]:
    """Take one reading of a live stream.

    Past the end of a noise of fixed length this raises, or under `jit` gives NaN with `Status.PAST_END`.

    Args:
        method: the filter that `start` was given.
        model: the system.
        state: from `start`, or from the last step.
        y: a scalar, a vector with NaN for unread channels, a dict of those that were read, or None if none was.
        u: this step's inputs.

    Returns:
        The next state, and an `Estimate` with no leading axes.

    Example:
        >>> state, latest = kx.step(kx.EKF(), model, kx.start(kx.EKF(), model), 1120.0)
        >>> latest.mean.shape
        ()
    """
    length = _checked_length(method, model)
    if not isinstance(state, State) or state.method_name != type(method).__name__:
        origin = state.method_name + "'s state" if isinstance(state, State) else type(state).__name__
        raise TypeError(
            f"state must come from kx.start or kx.step with this {type(method).__name__}, but got {origin}."
        )
    if length is not None and not is_traced(state.steps_taken) and int(state.steps_taken) >= length:
        raise ValueError(
            f"state has taken all {length} steps that the model's noise has. Build the noise with more "
            "steps, or use one of no fixed length, such as AR."
        )
    u = None if u is None else as_inputs(u, "u")
    y = None if y is None else readings_by_name(partial(channels_of_model, model, u, 0, None), y, 0, "y")
    state, estimate = _step(method, model, state, y, u)
    return state, deliver(estimate)
