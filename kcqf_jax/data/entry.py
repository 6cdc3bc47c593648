"""The one way in for a call's data, and for the true states that a result is compared with."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._support.layout import Layout
from .._support.types import External, Given, Inputs, PerStep, Tree
from ..model import Model, ignores_inputs
from ..status import warn
from .arrays import to_array
from .channels import Channels, columns_of, is_read, leaves_end_to_end, readings_by_name
from .containers import is_plain
from .inputs import Pairing, as_arrays, as_the_model_takes, channels_of, first_labels, joined_runs, paired, tables_in
from .pairing import is_labelled, shared_by
from .readings import Readings, labelled_readings, without_stamps_in
from .spacing import warn_about_stamps
from .stamps import NUMBERS, Labels, Stamps
from .tables import ONE_RUN, Axes, Table

NO_READINGS = object()


class Data(NamedTuple):
    model: Model  # which now knows the form of a reading, if it had to learn that from the data
    ys: Given  # an array, with the channels in the model's order
    inputs: Inputs
    labels: Labels  # of the readings, or without any of the inputs
    index: External  # the pandas index of the readings' steps, if they have one
    ahead: Stamps | None  # what the inputs call the steps after the readings

    @property
    def arrays(self) -> tuple[Model, Given, Inputs]:
        """What a compiled call takes."""
        return self.model, self.ys, self.inputs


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
    ahead: int = 0,
    sort: bool = False,
    channels: Channels | None = None,
    inputs_may_tell: bool = False,
) -> Data:
    """A call's readings and inputs as arrays, with their rows, runs and channels paired by label.

    Args:
        model: the system, which tells the channels' names and how it takes its inputs.
        ys: the readings, if the call has any.
        inputs: any pytree.
        axes: those of the readings.
        own_inputs: whether the inputs have the runs' axis too.
        ahead: how many more steps the inputs have than the readings.
        sort: put inputs that come without readings in the order of their stamps.
        channels: the model's, if it is bound already.
        inputs_may_tell: whether it was bound with inputs, which may hold the time step.
    """
    of_ys, of_inputs = ("ys", "inputs") if axes.steps else ("y", "u")
    own_axes = Axes(axes.runs and bool(own_inputs), axes.steps)
    if inputs is not None and ignores_inputs(model):
        warn(f"{of_inputs} is given, but this ready model never uses it. For kx.systems.linear, pass B=.")
    tables = None if inputs is None else tables_in(of_inputs, inputs, own_axes)

    def find() -> Channels:
        return channels or channels_of(
            model, of_inputs, as_the_model_takes(model, of_inputs, tables, own_axes), own_axes
        )

    if tables is None and is_plain(ys):  # an online loop comes here at every step
        return Data(*readings_by_name(model, find, ys, axes.leading, of_ys), None, Labels(), None, None)
    readings = Readings(None, [None])
    if ys is not NO_READINGS:
        readings = without_stamps_in(labelled_readings(of_ys, ys, axes), partial(is_read, model=model, find=find))
    shared = shared_by(readings.stamps)
    labels = of_data = Labels(
        tuple(readings.stamps if shared is None and any(readings.stamps) else [shared]), readings.runs
    )
    # A batch's result has an index only if it says more than the steps' numbers.
    index = None if shared is None or (axes.runs and not is_labelled(shared)) else shared.index
    later, skips_rows = None, False
    if tables is not None:
        own, runs = first_labels(tables), labels.runs or first_labels(tables, of_runs=True)
        if not _can_order(labels, own, axes):  # the inputs are then paired with the first of their own
            labels, ahead = Labels((own.in_order() if sort and own is not None and own.is_unique else own,)), 0
            of_data = Labels((own,)) if ys is NO_READINGS else of_data
        pairing = Pairing(list(labels.stamps), runs, own_axes, ys is not NO_READINGS and not axes.runs, ahead)
        tables, later, skips_rows = paired(of_inputs, tables, pairing)
    for stamps in labels.stamps:
        warn_about_stamps(stamps, inputs_may_tell or (inputs is not None and not skips_rows))
    arrays = None if tables is None else as_arrays(of_inputs, as_the_model_takes(model, of_inputs, tables, own_axes))
    if ys is NO_READINGS:
        return Data(model, None, arrays, of_data, None, None)
    return Data(*readings_by_name(model, find, readings.tree, axes.leading, of_ys), arrays, of_data, index, later)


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
