"""Filter a live stream, a reading at a time or in pieces."""

import weakref
from typing import NamedTuple

import jax
import numpy as np

from .._support.checks import is_traced, optional_count
from .._support.types import Given, Inputs
from ..data import Axes, gather
from ..estimate import Estimate
from ..method import Method
from ..model import FromInputs, Model
from ..noise.base import shortest
from ..status import Status
from .arguments import check_pair, key_for
from .report import deliver, warn_about
from .shapes import require_steps
from .streams import State, first_state, take_rows, take_step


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


def _require_state(method: Method, state: Given) -> None:
    if not isinstance(state, State) or state.method_name != type(method).__name__:
        origin = state.method_name + "'s state" if isinstance(state, State) else type(state).__name__
        raise TypeError(
            f"state must come from kx.start or kx.step with this {type(method).__name__}, but got {origin}."
        )


def _require_room(state: State, length: int | None, steps: int) -> None:
    if length is not None and not is_traced(state.steps_taken) and (taken := int(state.steps_taken)) + steps > length:
        progress = f"all {length}" if taken >= length else f"{taken}, and cannot take {steps} more, of the {length}"
        raise ValueError(
            f"state has taken {progress} steps that the model's noise has. Build the noise with more "
            "steps, or use one of no fixed length, such as AR."
        )


def _require_later(name: str, times: Given, before: State, estimate: Estimate) -> None:
    """Only the state knows the last stamp, so this shows in the status first."""
    if before.clock is None or is_traced((times, estimate.status)):
        return
    if np.any(np.asarray(estimate.status) & int(Status.BAD_TIME)):
        raise ValueError(
            f"{name} must not run backwards, but row {int(before.steps_taken)} is earlier than the row before it, or "
            "only one of them is a date. For a reading that comes late, filter again from an older state."
        )


def start(
    method: Method,
    model: Model,
    *,
    key: Given = None,
    u: Inputs = None,
    runs: int | None = None,
    per_run_inputs: bool = False,
) -> State:
    """Begin to filter a live stream. With the same seed, `step` and `advance` give what `run` or `run_batch` gives.

    Args:
        method: a filter.
        model: the system.
        key: a random seed from `jax.random.key`, for the methods that sample; or one for each run.
        u: an example of one step's inputs. Give it if the state must keep its structure, as in `lax.scan`, and
            under noise that depends on the inputs. If the model's `initial` is a function, this is what it gets.
        runs: make the state of a batch of that many runs.
        per_run_inputs: each run has inputs of its own, so `u` and all later inputs have a runs axis first.
            Either KCQF needs this too if the runs have their own stamps.

    Returns:
        The filter's state before its first reading. It is a pytree of arrays, whose size does not grow.

    Example:
        >>> state = kx.start(kx.EKF(), model)
    """
    check_pair(method, model)
    runs = optional_count("runs", runs)
    u = gather(
        model, inputs=u, axes=Axes(runs is not None, steps=False), own_inputs=per_run_inputs, no_stamps=True
    ).inputs
    if per_run_inputs and runs is None:
        raise ValueError("per_run_inputs applies to a batch, but runs is None. Pass the number of runs.")
    for leaf in jax.tree.leaves(u) if per_run_inputs else []:
        if leaf.shape[:1] != (runs,):
            raise ValueError(f"u must have an entry for each of {runs} runs, but holds shape {leaf.shape}.")
    return first_state(method, model, key_for(method, key, runs), u, runs, bool(per_run_inputs))


def step(
    method: Method, model: Model, state: State, y: Given, u: Inputs = None, *, time: Given = None
) -> tuple[State, Estimate]:
    """Take one reading of a live stream.

    Past the end of a noise of fixed length this raises, or under `jit` gives NaN with `Status.PAST_END`.

    Args:
        method: the filter that `start` was given.
        model: the system.
        state: from `start`, or from the last step.
        y: a scalar, an array with NaN for unread channels, a dict of those that were read, or None if none was. For
            a batch's state it has a runs axis first.
        u: this step's inputs.
        time: this step's stamp, as a number or a date, if the model needs stamps. A batch may have one for each run.

    Returns:
        The next state, and an `Estimate` with no leading axes, or for a batch with (runs,).

    Example:
        >>> state, latest = kx.step(kx.EKF(), model, kx.start(kx.EKF(), model), 1120.0)
        >>> latest.mean.shape
        ()
    """
    length = _checked_length(method, model)
    _require_state(method, state)
    _require_room(state, length, 1)
    readings = {} if y is None else {"ys": y}
    axes = Axes(state.runs is not None, steps=False)
    model, y, u = gather(model, **readings, inputs=u, axes=axes, own_inputs=state.own_inputs, times=time).arrays
    later, estimate = (take_step if state.runs is None else _step_runs)(method, model, state, y, u)
    _require_later("time", time, state, estimate)
    warn_about(estimate.status)
    return later, estimate


def _step_runs(method: Method, model: Model, state: State, y: Given, u: Inputs) -> tuple[State, Estimate]:
    if y is not None and y.shape[:1] != (state.runs,):
        raise ValueError(f"y must hold a reading for each of the state's {state.runs} runs, but has shape {y.shape}.")
    inputs = jax.tree.map(lambda leaf: leaf[:, None] if state.own_inputs and leaf.ndim else leaf[None], u)
    state, estimate = take_rows(method, model, state, None if y is None else y[:, None], inputs, state.own_inputs)
    return state, estimate[:, 0]


def advance(
    method: Method,
    model: Model,
    state: State,
    ys: Given,
    *,
    inputs: Inputs = None,
    times: Given = None,
    per_run_inputs: bool | None = None,
) -> tuple[State, Estimate]:
    """Take many readings of a live stream at once. A log that is filtered in pieces gives what the whole gives.

    Gradients flow back through `state` into earlier pieces. To cut them there, pass `jax.lax.stop_gradient(state)`.

    Args:
        method: the filter that `start` was given.
        model: the system.
        state: from `start`, `step` or `advance`.
        ys: the next readings, as for `run`; or for a batch's state, as for `run_batch`.
        inputs: with a row for each of those readings.
        times: their stamps, as for `run` or `run_batch`.
        per_run_inputs: `inputs` has a runs axis first. By default it is what `start` was told.

    Returns:
        The next state, and an `Estimate` with the leading axes (steps,) or (runs, steps).

    Example:
        >>> state, early = kx.advance(kx.EKF(), model, kx.start(kx.EKF(), model), flow[:60])
        >>> state, late = kx.advance(kx.EKF(), model, state, flow[60:])
        >>> print(f"{early.log_likelihood.sum() + late.log_likelihood.sum():.1f}")
        -638.8
    """
    check_pair(method, model)
    _require_state(method, state)
    own_inputs = state.own_inputs if per_run_inputs is None else bool(per_run_inputs)
    starts_alike = state.shared or (isinstance(model.initial, FromInputs) and not state.own_inputs)
    if own_inputs and (state.runs is None or starts_alike):
        raise ValueError(
            "per_run_inputs needs a state in which each run started on its own, but this one is not. Make it with "
            "kx.start(..., runs=, per_run_inputs=True)."
        )
    data = gather(model, ys, inputs, Axes(state.runs is not None), own_inputs=own_inputs, times=times)
    _require_room(state, shortest(*model.noises.values()), require_steps(data.ys, 1 + (state.runs is not None)))
    later, estimate = take_rows(method, data.model, state, data.ys, data.inputs, own_inputs)
    _require_later("times", times, state, estimate)
    return later, deliver(estimate, data)
