"""The one way from labelled data to rows and channels: match readings to channels by name, and pair rows by label.

Names are known only once the model has been traced. That trace is cached, and data without names skip it.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.checks import is_traced
from .._support.layout import Layout
from .._support.tracing import filter_jit
from .._support.trees import updated
from .._support.types import External, Given, Inputs
from ..engine.binding import bind
from ..engine.system import System
from ..model import Model
from ..noise import LogDensity
from .arguments import as_inputs, as_readings, to_array
from .labels import aligned, index_of, many_histories, one_history, turned_inputs
from .tables import column, column_labels, is_named_tuple, is_xarray


class Data(NamedTuple):
    model: Model  # which now knows the form of a reading, if it had to learn that from the data
    ys: Given  # an array, with the channels in the model's order
    inputs: Inputs
    index: External = None


class Channels(NamedTuple):
    reading: Layout
    prediction: Layout
    fields: Layout | None  # of a reading that is a named tuple, which the model holds as one vector

    @staticmethod
    def of(system: System) -> "Channels":
        return Channels(system.reading_layout, system.prediction_layout, system.reading_fields)


def _has_names(data: Given, leading: int) -> bool:
    if is_named_tuple(data):
        return True
    if isinstance(data, list | tuple):
        return leading > 0 and any(_has_names(item, leading - 1) for item in data)
    return isinstance(data, Mapping) or column_labels(data, leading) is not None


def columns_of(layout: Layout, table: External, name: str, leading: int = 1) -> np.ndarray:
    """The columns of a table, or the entries of one of its rows, that a layout names. Others are left out."""
    held = column_labels(table, leading) or []
    if lacking := [label for label in layout.labels if held.count(label) != 1]:
        raise ValueError(f"{name} must have one column each for {layout.labels}, but not {lacking}: it has {held}.")
    return np.stack([to_array(f"{name}[{label!r}]", column(table, label)) for label in layout.labels], -1)


def leaves_end_to_end(layout: Layout, tree: Given, name: str, leading: int) -> Given:
    """As `Layout.pack`, for data as people hold them. In a single row, None is a leaf that was not read."""
    leaves, extents = [], {}
    found = zip(layout.names(name), layout.shapes, layout.sizes, layout.leaves_of(name, tree, name), strict=True)
    for leaf_name, shape, size, leaf in found:
        array = np.full(shape, np.nan) if leaf is None and leading == 0 else to_array(leaf_name, leaf)
        if array.ndim < leading or array.shape[leading:] not in (shape, *[(), (1,)] * (size == 1)):
            wanted = ", ".join(map(str, ["runs", "steps"][2 - leading :] + list(shape)))
            raise ValueError(f"{leaf_name} must have shape ({wanted}), but has shape {array.shape}.")
        extents[leaf_name] = array.shape[:leading]
        leaves.append(array.reshape(*array.shape[:leading], size))
    if len(set(extents.values())) > 1:
        raise ValueError(f"The leaves of {name} must have one length, but have {extents}. Pad with NaN.")
    return (jnp if is_traced(leaves) else np).concatenate(leaves, -1)


def _top_names(layout: Layout) -> list[Given]:
    return list(dict.fromkeys(getattr(path[0], "name", None) or path[0].key for path in layout.paths))


def _in_order(channels: Channels, data: Given, name: str, leading: int) -> Given:
    if not _has_names(data, leading):
        return data
    layout = channels.fields or channels.reading
    if is_named_tuple(data):  # with other names than the model's, it is a plain sequence
        if layout.is_array or not set(names := _top_names(layout)) <= set(data._fields):
            return _in_order(channels, list(data), name, leading)
        data = {field: getattr(data, field) for field in names}
    if isinstance(data, list | tuple):
        return [_in_order(channels, item, name, leading - 1) for item in data]
    if isinstance(data, Mapping):
        return _from_a_dict(layout, channels.fields is not None, data, name, leading)
    if layout.is_array:
        return _by_position(channels, data, name, leading)
    # A dict of channels must find its names in a frame. Other names only count if some of them match.
    if (channels.fields or is_xarray(data)) and not set(layout.labels) & set(column_labels(data, leading) or []):
        return data
    return columns_of(layout, data, name, leading)


def _from_a_dict(layout: Layout, is_tuple: bool, data: Mapping, name: str, leading: int) -> Given:
    if layout.is_array or (is_tuple and layout.size == 1):
        if len(data) > 1 or layout.size > 1:
            raise ValueError(
                f"{name} has the channels {list(data)}, but the model's have no names. Let measurement return a "
                "dict, or under kx.noise.Reading let the law be one. Or pass an array."
            )
        return next(iter(data.values()))
    unread = layout.structure.unflatten([None] * len(layout.paths))
    if not is_tuple:
        return leaves_end_to_end(layout, {**unread, **data} if leading == 0 else dict(data), name, leading)
    if not set(data) <= set(unread._fields) or (leading and len(data) < len(unread)):
        raise ValueError(f"{name} must have the channels {list(unread._fields)}, but has {list(data)}.")
    return leaves_end_to_end(layout, unread._replace(**data), name, leading)


def _by_position(channels: Channels, table: External, name: str, leading: int) -> External:
    """A `Reading` whose law is one vector has no names, whatever `measurement` calls what it hands over."""
    labels, held = channels.prediction.labels, column_labels(table, leading) or []
    if channels.prediction.is_array or len(labels) != channels.reading.size or not set(labels) <= set(held):
        return table
    if len(labels) > 1:
        raise ValueError(
            f"{name} has the channels {labels}, but the law of kx.noise.Reading is one vector, whose order is not "
            "known. Let it return a dict of laws, or pass .to_numpy() with the columns in the law's order."
        )
    return columns_of(channels.prediction, table, name, leading)


def _in_their_own_form(model: Model, data: Given, leading: int, name: str) -> tuple[Model, Given]:
    """A `LogDensity` takes readings in whatever form they come."""
    if is_named := isinstance(data, Mapping) or is_named_tuple(data):
        data = dict(data) if isinstance(data, Mapping) else data
        data = jax.tree.map(partial(to_array, name), data, is_leaf=lambda node: isinstance(node, list))
    else:
        data = as_readings(data, name)
    layout = Layout.of_arrays(data, leading).as_floats()
    ys = as_readings(leaves_end_to_end(layout, data, name, leading), name) if is_named else data
    return updated(model, measurement_noise=updated(model.measurement_noise, layout=layout)), ys


def readings_by_name(
    model: Model, find: Callable[[], Channels], data: Given, leading: int, name: str = "ys"
) -> tuple[Model, Given]:
    """The model to filter with, and an array of the readings, which have `leading` axes of runs and steps."""
    if isinstance(model.measurement_noise, LogDensity):
        return _in_their_own_form(model, data, leading, name)
    return model, as_readings(_in_order(find(), data, name, leading) if _has_names(data, leading) else data, name)


@filter_jit
def _channels_at(model: Model, u: Inputs, steps: int | None) -> Channels:
    return Channels.of(bind(model, steps, u))


def channels_of_model(model: Model, inputs: Inputs, axes: int, steps: int | None = 1) -> Channels:
    """`inputs` has that many axes before a row's own. Their lengths do not matter, so a new one compiles nothing."""
    return _channels_at(model, jax.tree.map(lambda leaf: np.zeros(leaf.shape[axes:], leaf.dtype), inputs), steps)


def one_sequence(model: Model, ys: Given, inputs: Inputs) -> Data:
    """Readings and inputs as arrays, with their rows paired by label."""
    ys = one_history(ys, inputs is not None)
    inputs = as_inputs(aligned(index_of(ys), turned_inputs(inputs)))
    return Data(*readings_by_name(model, partial(channels_of_model, model, inputs, 1), ys, 1), inputs, index_of(ys))


def many_sequences(model: Model, ys: Given, inputs: Inputs, own_inputs: bool) -> Data:
    """A batch's readings and inputs as arrays, with their steps paired by label."""
    ys, index = many_histories(ys, inputs is not None)
    inputs = turned_inputs(inputs, runs=own_inputs)
    if index is not None or not own_inputs:
        inputs = aligned(index, inputs, axis=int(own_inputs), strict=False)
    inputs = as_inputs(inputs)
    find = partial(channels_of_model, model, inputs, 1 + bool(own_inputs))
    return Data(*readings_by_name(model, find, ys, 2), inputs, index)
