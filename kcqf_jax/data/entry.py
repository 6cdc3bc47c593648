"""The one way in for a call's data, and for the true states and inputs that go with a result."""

from functools import partial

import jax
import jax.numpy as jnp

from .._support.layout import Layout
from .._support.types import External, Given, Inputs, PerStep, Tree
from ..model import Model, ignores_inputs, needs_times
from ..status import warn
from .arrays import to_array
from .channels import Channels, columns_of, is_read, leaves_end_to_end, readings_by_name
from .containers import is_plain
from .each_run import differs_by_run, schedule_of_each_run
from .gathered import Data
from .inputs import Pairing, as_arrays, as_the_model_takes, channels_of, first_labels, joined_runs, paired, tables_in
from .pairing import is_labelled, shared_by
from .readings import Readings, labelled_readings, without_stamps_in
from .scheduling import Schedule, Wanted, schedule_of
from .stamps import NUMBERS, Labels, Stamps
from .tables import ONE_RUN, Axes, Table
from .timed import on_schedule, times_of, warn_about_spacing
from .timeline import as_tables, held_at, with_own_stamps
from .times import read_times

NO_READINGS = object()


def _can_order(labels: Labels, of_inputs: Stamps | None, axes: Axes) -> bool:
    """Whether the readings' labels say which row of the inputs is whose. A single run's row numbers can, as after a
    shuffle."""
    is_numbered = of_inputs is not None and of_inputs.kind == NUMBERS and not of_inputs.tells_time
    return any(map(is_labelled, labels.stamps)) or (is_numbered and not axes.runs and any(labels.stamps))


def gather(
    model: Model,
    ys: Given = NO_READINGS,
    inputs: Inputs = None,
    axes: Axes = ONE_RUN,
    *,
    own_inputs: bool = False,
    times: Given = None,
    at: Given = None,
    ahead: int = 0,
    sort: bool = False,
    channels: Channels | None = None,
    inputs_may_tell: bool = False,
    no_stamps: bool = False,
) -> Data:
    """A call's readings and inputs as arrays, with their rows, runs and channels paired by label.

    Args:
        model: the system, which tells the channels' names and how it takes its inputs.
        ys: the readings, if the call has any.
        inputs: any pytree.
        axes: those of the readings.
        own_inputs: whether the inputs have the runs' axis too.
        times: the readings' stamps. A model that needs some and gets none takes those of the labels.
        at: the times that a result is wanted at, as `read_times` gives them.
        ahead: how many more steps the inputs have than the readings.
        sort: put inputs that come without readings in the order of their stamps.
        channels: the model's, if it is bound already.
        inputs_may_tell: whether it was bound with inputs, which may hold the time step.
        no_stamps: whether the call can do without them, whatever the model.
    """
    of_ys, of_inputs, of_times = ("ys", "inputs", "times") if axes.steps else ("y", "u", "time")
    has_times = times is not None or at is not None or (not no_stamps and needs_times(model))
    axes = Axes(*axes[:2], timed=needs_times(model)) if has_times or no_stamps else axes
    own_axes = Axes(axes.runs and bool(own_inputs), axes.steps, axes.timed)
    if inputs is not None and ignores_inputs(model):
        warn(f"{of_inputs} is given, but this ready model never uses it. For kx.systems.linear, pass B=.")
    tables = None if inputs is None else tables_in(of_inputs, inputs, own_axes)

    def find() -> Channels:
        return channels or channels_of(
            model, of_inputs, as_the_model_takes(model, of_inputs, as_tables(tables), own_axes), own_axes
        )

    if tables is None and is_plain(ys) and not has_times:  # an online loop comes here at every step
        model, array = readings_by_name(model, find, ys, axes.leading, of_ys)
        return Data(model, array, None, Labels(), None, (), Schedule(None, None, ahead=ahead), axes.runs, own_axes.runs)
    readings = Readings(None, [None])
    if ys is not NO_READINGS:
        readings = labelled_readings(of_ys, ys, axes)
        readings = readings if axes.timed else without_stamps_in(readings, partial(is_read, model=model, find=find))
    shared = shared_by(readings.stamps)
    labels = of_data = Labels(
        tuple(readings.stamps if shared is None and any(readings.stamps) else [shared]), readings.runs
    )
    # A batch's result has an index only if it says more than the steps' numbers.
    index = None if shared is None or (axes.runs and not is_labelled(shared)) else shared.index
    if has_times:
        times, tables = times_of(model, of_times, times, labels, tables, axes, ys is NO_READINGS)
    later, skips_rows = (), False
    if tables is not None:
        own, runs = first_labels(tables), labels.runs or first_labels(tables, of_runs=True)
        wanted_ahead = ahead
        if not _can_order(labels, own, axes):  # the inputs are then paired with the first of their own
            labels = Labels((own.in_order() if sort and own is not None and own.is_unique else own,))
            of_data, wanted_ahead = Labels((own,)) if ys is NO_READINGS else of_data, 0
        strict = ys is not NO_READINGS and not axes.runs
        tables, later, skips_rows = paired(
            of_inputs, tables, Pairing(list(labels.stamps), runs, own_axes, strict, wanted_ahead)
        )
    if not has_times:
        warn_about_spacing(model, labels.stamps, inputs_may_tell or (inputs is not None and not skips_rows))
    array = None
    if ys is not NO_READINGS:
        model, array = readings_by_name(model, find, readings.tree, axes.leading, of_ys)
    schedule = Schedule(None, tables, ahead=ahead)
    if times is not None:
        sizes = (
            None if array is None or array.ndim < axes.leading else (*array.shape[: axes.leading], 1)[: 1 + axes.runs]
        )
        wanted = Wanted(at, ahead, later)
        if sizes is not None and axes.runs and differs_by_run(times, wanted):
            schedule = schedule_of_each_run(of_inputs, model, times, sizes, tables, int(own_axes.runs), wanted)
        else:
            schedule = schedule_of(of_inputs, model, times, sizes, tables, int(own_axes.runs), wanted)
    tables = schedule.inputs
    arrays = None if tables is None else as_arrays(of_inputs, as_the_model_takes(model, of_inputs, tables, own_axes))
    data = Data(model, array, arrays, of_data, index, later, schedule._replace(inputs=None), axes.runs, own_axes.runs)
    return on_schedule(data, own_axes.leading, inputs_may_tell) if has_times else data


def inputs_of_result(model: Model, inputs: Inputs, axes: Axes, labels: Labels, index: External) -> Inputs:
    """Those that the model had at each step of a result with these labels and this index."""
    tables = tables_in("inputs", inputs, axes := axes._replace(timed=needs_times(model)))
    if model.timed and index is not None and isinstance(times := read_times("index", index, ONE_RUN), tuple):
        tables = held_at(
            with_own_stamps("inputs", tables, times[0], shared_by(labels.stamps)), times[0], int(axes.runs)
        )
    tables = paired("inputs", tables, Pairing(list(labels.stamps), labels.runs, axes, strict=True))[0]
    return as_arrays("inputs", as_the_model_takes(model, "inputs", tables, axes))


def true_values(name: str, truth: Tree, leading: int, labels: Labels) -> Tree:
    """The leaves of `truth` in the order of the data that these labels came from."""
    axes = Axes(leading > 1, leading > 0)
    pairing = Pairing(list(labels.stamps), labels.runs, axes, strict=True)
    tree = paired(name, tables_in(name, truth, axes), pairing)[0]
    return jax.tree.map(partial(joined_runs, name), tree)


def true_states(name: str, truth: Tree, layout: Layout, leading: tuple[int, ...], labels: Labels) -> PerStep:
    """The states as vectors, behind the `leading` axes of runs and steps."""
    truth = true_values(name, truth, len(leading), labels)
    if layout.is_array:
        states = to_array(name, truth)
        if isinstance(truth, Table) and layout.shape == () and states.shape == (*leading, 1):
            states = states[..., 0]  # a frame of one column
    elif isinstance(truth, Table) and truth.names is not None:
        states = columns_of(layout, truth, name)
    else:
        states = leaves_end_to_end(layout, truth, name, len(leading))
    if states.shape != leading + layout.shape:
        raise ValueError(f"{name} must have the estimate's shape, {leading + layout.shape}, but has {states.shape}.")
    return jnp.asarray(states, float).reshape(*leading, layout.size)
