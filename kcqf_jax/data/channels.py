"""Match readings to the model's channels by name.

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
from .._support.trees import updated
from .._support.types import Given
from ..engine.system import System
from ..model import Model
from ..noise import LogDensity
from .arrays import as_readings, to_array
from .tables import Table


class Channels(NamedTuple):
    reading: Layout
    prediction: Layout
    fields: Layout | None  # of a reading that is a named tuple, which the model holds as one vector

    @staticmethod
    def of(system: System) -> "Channels":
        return Channels(system.reading_layout, system.prediction_layout, system.reading_fields)


def is_named_tuple(value: Given) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


def _has_names(data: Given, leading: int) -> bool:
    if is_named_tuple(data):
        return True
    if isinstance(data, list | tuple):
        return leading > 0 and any(_has_names(item, leading - 1) for item in data)
    return isinstance(data, Mapping) or (isinstance(data, Table) and data.names is not None)


def columns_of(layout: Layout, table: Table, name: str) -> np.ndarray:
    """The columns of a table, or the entries of one of its rows, that a layout names. Others are left out."""
    held: list[Given] = list(table.names or ())
    if lacking := [label for label in layout.labels if held.count(label) != 1]:
        raise ValueError(f"{name} must have one column each for {layout.labels}, but not {lacking}: it has {held}.")
    return to_array(name, table.with_columns(layout.labels))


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
        return _by_position(channels, data, name)
    # A dict of channels must find its names in a frame. Other names only count if some of them match.
    if (channels.fields or not data.needs_names) and not set(layout.labels) & set(data.names):
        return data
    return columns_of(layout, data, name)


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


def _by_position(channels: Channels, table: Table, name: str) -> Given:
    """A `Reading` whose law is one vector has no names, whatever `measurement` calls what it hands over."""
    labels, held = channels.prediction.labels, table.names or ()
    if channels.prediction.is_array or len(labels) != channels.reading.size or not set(labels) <= set(held):
        return table
    if len(labels) > 1:
        raise ValueError(
            f"{name} has the channels {labels}, but the law of kx.noise.Reading is one vector, whose order is not "
            "known. Let it return a dict of laws, or pass .to_numpy() with the columns in the law's order."
        )
    return columns_of(channels.prediction, table, name)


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
    model: Model, find: Callable[[], Channels], data: Given, leading: int, name: str
) -> tuple[Model, Given]:
    """The model to filter with, and an array of the readings, which have `leading` axes of runs and steps."""
    if isinstance(model.measurement_noise, LogDensity):
        return _in_their_own_form(model, data, leading, name)
    return model, as_readings(_in_order(find(), data, name, leading) if _has_names(data, leading) else data, name)


def is_read(label: Given, model: Model, find: Callable[[], Channels]) -> bool:
    """Whether a frame's column of that name is one of the readings."""
    if isinstance(model.measurement_noise, LogDensity):
        return True
    layout = (channels := find()).fields or channels.reading
    return layout.is_array or label in layout.labels
