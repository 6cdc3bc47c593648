"""Recognise the containers of pandas, Polars and xarray without importing those, and find their time labels."""

from collections.abc import Mapping

import numpy as np

from .._support.types import External, Given

_TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "step", "steps", "day", "year", "row")
_RUN_NAMES = ("run", "runs", "member", "realization", "realisation", "trial", "batch", "sequence", "sample")


def is_pandas(value: Given) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def is_polars(value: Given) -> bool:
    return type(value).__module__.startswith("polars.") and hasattr(value, "to_numpy")


def is_xarray(value: Given) -> bool:
    return type(value).__module__.startswith("xarray.")


def is_frame(value: Given) -> bool:
    return (is_pandas(value) or is_polars(value)) and len(value.shape) == 2


def is_named_tuple(value: Given) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


def is_dated(index: External) -> bool:
    return type(index).__name__ in ("DatetimeIndex", "PeriodIndex", "TimedeltaIndex", "CFTimeIndex")


def is_unlabelled(index: External) -> bool:
    """Whether these are only the row numbers that pandas gives by default."""
    return type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1


def time_dimension(array: External) -> str | None:
    """Of a DataArray: the dimension that has dates, or else a name for time."""
    dated = [name for name in array.dims if is_dated(array.indexes.get(name))]
    named = [name for name in dated or array.dims if str(name).lower() in _TIME_NAMES]
    return next(iter(named or dated or array.dims[: array.ndim == 1]), None)


def with_rows_first(data: Given, runs: bool = False) -> Given:
    """Turn xarray's objects, in a dict too, so that time comes first, or with `runs` second."""
    if isinstance(data, Mapping) and (is_xarray(data) or any(map(is_xarray, data.values()))):
        return {name: with_rows_first(part, runs) for name, part in data.items()}
    return _time_first(data, runs) if is_xarray(data) else data


def _time_first(data: External, runs: bool) -> External:
    if (time := time_dimension(data)) is None:
        return data
    others = sorted((name for name in data.dims if name != time), key=lambda name: name not in _RUN_NAMES)
    return data.transpose(*others[:runs], time, *others[runs:])


def row_labels(table: Given, axis: int = 0) -> External:
    """The pandas index along that axis, or None if there is none."""
    if is_pandas(table):
        return table.axes[axis] if axis < table.ndim else None
    return table.get_index(table.dims[axis]) if is_xarray(table) and axis < table.ndim else None


def rows_at(table: External, places: np.ndarray, axis: int = 0) -> External:
    return table.take(places, axis=axis) if is_pandas(table) else table.isel({table.dims[axis]: places})


def reindexed(table: External, index: External, axis: int = 0) -> External:
    """With a row for each of these labels, and NaN in those that it lacks."""
    return table.reindex(index, axis=axis) if is_pandas(table) else table.reindex({table.dims[axis]: index})


def column_labels(table: Given, leading: int) -> list | None:
    """The names along the last axis, for data with `leading` axes of runs and steps before it."""
    if is_polars(table):
        return table.columns if leading == 1 and is_frame(table) else None
    if not (is_pandas(table) or is_xarray(table)) or getattr(table, "ndim", None) != leading + 1:
        return None
    return list(row_labels(table, leading))


def column(table: External, label: Given) -> External:
    return table.sel({table.dims[-1]: label}) if is_xarray(table) else table[label]


def dates_in_a_column(table: Given) -> np.ndarray | None:
    """The dates of a frame that keeps them in one column, and not in an index."""
    if not is_frame(table):
        return None
    kinds = [str(dtype).lower() for dtype in table.dtypes]
    dated = [name for name, kind in zip(table.columns, kinds, strict=True) if kind.startswith("date")]
    if len(dated) != 1:
        return None
    return table[dated[0]].to_numpy("datetime64[us]") if is_pandas(table) else table[dated[0]].to_numpy()
