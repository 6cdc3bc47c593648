"""Make a `Table` of a frame, a series, an xarray object or a record array.

Narwhals reads the columns of pandas, Polars, Arrow and their kin. Only pandas' index and xarray's dimensions need
code of their own. None of those libraries is imported here.
"""

import dataclasses
import numbers
import sys
from collections.abc import Mapping
from types import ModuleType

import jax
import numpy as np

from .._support.types import External, Given
from ..status import warn
from .dates import from_objects
from .spacing import level_of_runs
from .stamps import NAMES_OF_TIME, NUMBERS, Stamps, is_blank
from .tables import Axes, Runs, Table

_NAMES_OF_STEPS = (*NAMES_OF_TIME, "t", "step", "steps", "row")
_NAMES_OF_RUNS = ("run", "runs", "member", "realization", "realisation", "trial", "batch", "sequence", "sample")
_PLAIN = (numbers.Number, np.ndarray, np.generic, jax.Array, list, tuple, dict, range, str, type(None), Table, Runs)


def _narwhals() -> ModuleType:
    """It is imported on the first frame, so that a program on arrays never waits for it."""
    import narwhals.stable.v2

    return narwhals.stable.v2


def _library_of(value: Given) -> str:
    return type(value).__module__.partition(".")[0]


def is_plain(value: Given) -> bool:
    """Whether this is a number or an array, and so has no labels."""
    return isinstance(value, float | jax.Array) or (
        isinstance(value, np.ndarray | np.generic) and not value.dtype.names
    )


def _is_pandas(value: Given) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def _wrapped(value: Given) -> External:
    """As an eager Narwhals frame or series, or None for anything else."""
    if isinstance(value, _PLAIN) or _library_of(value) == "xarray":
        return None
    if _library_of(value) == "pyarrow" and type(value).__name__ == "RecordBatch":
        value = sys.modules["pyarrow"].table(value)
    if _is_pandas(value) and value.ndim == 2:  # Narwhals wants names that differ
        value = value.set_axis(range(value.shape[1]), axis=1)
    nw = _narwhals()
    found = nw.from_native(value, pass_through=True, allow_series=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def _values_of(series: External) -> tuple[np.ndarray, bool]:
    """Also whether they are dates that had a time zone."""
    nw, dtype = _narwhals(), series.dtype
    if has_zone := getattr(dtype, "time_zone", None) is not None:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    elif dtype == nw.Decimal:
        series = series.cast(nw.Float64)
    return np.asarray(series.to_numpy()), has_zone


def _require_split(name: str, label: Given, beside: list[np.ndarray]) -> None:
    """A file that was split at the wrong character has that character in its header, and in its text."""
    for separator in ";\t" if isinstance(label, str) else "":
        if separator in label and any(separator in str(first) for values in beside for first in values[:1]):
            raise ValueError(
                f"{name} has the column {label!r}, so its file was not split at {separator!r}. Read it again, as with "
                f"read_csv(..., sep={separator!r}), and with decimal=',' if its numbers have commas."
            )


def _holds_dates(column: np.ndarray) -> bool:
    if column.ndim != 1 or column.dtype.kind not in "OUT":
        return column.ndim == 1 and column.dtype.kind == "M"
    first = next((value for value in column if not is_blank(value)), None)
    return from_objects([first]) is not None


def _is_for_stamps(column: Stamps) -> bool:
    """For a model that needs some. A day or a year that does not rise is more likely an input."""
    is_time = str(column.name).lower() in ("time", "timestamp")
    return column.kind == NUMBERS and (is_time or bool((np.diff(column.values) >= 0).all()))


def _with_stamps_from_a_column(table: Table, zoned: list[bool], timed: bool) -> Table:
    """A column of dates is taken out of the numbers. Any other counts only if it is named for time."""
    names, of_index = table.names or (), table.stamps
    if not names or (of_index is not None and any(level.is_dated for level in of_index.levels or [of_index])):
        return table
    named = [i for i, name in enumerate(names) if str(name).lower() in NAMES_OF_TIME and table.columns[i].ndim == 1]
    dated = [i for i, column in enumerate(table.columns) if _holds_dates(column)]
    named = sorted(named, key=lambda i: NAMES_OF_TIME.index(str(names[i]).lower())) if timed else named
    numbered = named if of_index is None or (of_index.kind == NUMBERS and not of_index.tells_time) else []
    for i in [*sorted(dated, key=lambda i: i not in named), *numbered]:
        stamps = Stamps.of_array(table.columns[i], names[i], zoned[i])
        stamps = dataclasses.replace(stamps, index=None if of_index is None else of_index.index)
        if stamps.is_dated or (timed and _is_for_stamps(stamps)):
            others = table.columns[:i] + table.columns[i + 1 :], names[:i] + names[i + 1 :]
            return Table(*others, stamps)
        if stamps.kind == NUMBERS and stamps.is_unique:  # it may be meant as a number too, and so stays
            return dataclasses.replace(table, stamps=stamps)
    return table


def _by_run(table: Table, index: External, level: int) -> Runs:
    """From a pandas object whose MultiIndex tells its runs apart."""
    codes, labels = index.get_level_values(level).factorize()
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes + 1))[:-1])[1:]
    times = Stamps.of_index(index.droplevel(level))
    each = (dataclasses.replace(table.taken(own, 0), stamps=times[own]) for own in rows)
    return Runs(tuple(each), Stamps.of_index(labels))


def _as_a_batch(name: str, table: Table, rows: Stamps | None, names: Stamps | None) -> Table | Runs:
    """A frame with a row for each run and a column for each step, unless its index has both."""
    if rows is not None and len(rows.levels) == 2 and (level := level_of_runs(rows)) is not None:
        return _by_run(table, rows.index, level)
    if names is None:
        return dataclasses.replace(table, runs=rows)
    if any(map(_holds_dates, table.columns)):
        raise ValueError(
            f"{name} has dates down a column, but a batch has a run in each row. Pass a list with a frame for each "
            "run, or a pandas object indexed by run and time."
        )
    if rows is not None and rows.is_dated and not names.is_dated and names.kind != NUMBERS:
        warn(
            f"{name} has dates down its rows, but a batch has a run in each row. Pass {name}.T if each column is a run."
        )
    values = np.stack(table.columns, -1) if table.columns else np.empty((0, 0))
    return Table((values,), None, names if names.is_dated else None, rows)


def _laid_out(name: str, table: Table, zoned: list[bool], axes: Axes, frame: Given = None) -> Table | Runs:
    """Say what the rows of a frame or a series are. `frame` is the pandas object, if there is one."""
    rows = None if frame is None else Stamps.of_index(frame.index)
    labels = [] if rows is None else [level.values for level in rows.levels or [rows]]
    for label in table.names or [getattr(frame, "name", None)]:
        _require_split(name, label, [*labels, *table.columns])
    if axes.leading == 2:
        if table.names is None:
            return _as_a_batch(name, table, rows, None)
        names = Stamps.of_array(np.array(table.names, object)) if frame is None else Stamps.of_index(frame.columns)
        return _as_a_batch(name, table, rows, names)
    if axes.steps:
        return _with_stamps_from_a_column(dataclasses.replace(table, stamps=rows), zoned, axes.timed)
    if axes.runs:
        return dataclasses.replace(table, runs=rows)
    if table.names is not None:  # a whole frame for one step is a matrix
        return Table((np.stack(table.columns, -1),))
    return table if frame is None else _of_a_row(list(table.columns[0]), tuple(frame.index))


def _of_a_row(values: list[Given], names: tuple[Given, ...]) -> Table:
    """A row's date is left out, as a frame's column of dates is."""
    columns = [np.asarray(value) for value in values]
    kept = [i for i, column in enumerate(columns) if not _holds_dates(column[None])]
    return Table(tuple(columns[i] for i in kept), tuple(names[i] for i in kept))


def _from_xarray(array: External, axes: Axes) -> Table:
    """Time is the dimension that has dates, or else a name for time. Without either, the order of the axes counts."""
    labels = {name: Stamps.of_index(array.get_index(name)) for name in array.dims}
    dated = [name for name in array.dims if labels[name].is_dated]
    named = [name for name in dated or array.dims if str(name).lower() in _NAMES_OF_STEPS]
    dims = sorted(array.dims, key=lambda name: not (axes.runs and str(name).lower() in _NAMES_OF_RUNS))
    if axes.steps and (time := next(iter(named or dated), None)) is not None:
        dims.remove(time)
        dims.insert(axes.runs, time)
    values, along = np.asarray(array.transpose(*dims)), [labels[name] for name in dims] + [None, None]
    stamps, runs = along[axes.runs] if axes.steps else None, along[0] if axes.runs else None
    if values.ndim != axes.leading + 1:
        return Table((values,), None, stamps, runs)
    columns = tuple(values[..., i] for i in range(values.shape[-1]))
    return Table(columns, tuple(array.get_index(dims[-1])), stamps, runs, needs_names=False)


def _is_a_record_array(value: Given) -> bool:
    return isinstance(value, np.ndarray | np.void) and bool(value.dtype.names)


def _from_records(records: Given, axes: Axes) -> Table:
    names = records.dtype.names
    if axes.leading == 0:
        return _of_a_row([records[name] for name in names], names)
    table = Table(tuple(np.asanyarray(records[name]) for name in names), names)
    return _with_stamps_from_a_column(table, [False] * len(names), axes.timed) if not axes.runs else table


def as_table(name: str, data: Given, axes: Axes) -> Given:
    """A `Table` or `Runs` for a container with labels, and a dict of them for a Dataset. All else is left as it is."""
    if _is_a_record_array(data):
        return _from_records(data, axes)
    if _library_of(data) == "xarray":
        if isinstance(data, Mapping):
            return {label: _from_xarray(part, axes) for label, part in data.items()}
        return _from_xarray(data, axes) if hasattr(data, "get_index") else data
    if (found := _wrapped(data)) is None:
        return data
    frame: External = data if _is_pandas(data) else None
    if not hasattr(found, "columns"):
        return _laid_out(name, Table((_values_of(found)[0],)), [], axes, frame)
    read = [_values_of(found.get_column(label)) for label in found.columns]
    table = Table(tuple(values for values, _ in read), tuple((found if frame is None else frame).columns))
    return _laid_out(name, table, [has_zone for _, has_zone in read], axes, frame)


def frame_like(frame: Given, columns: dict[str, Given]) -> External:
    """These columns in a frame of the same library, order and index. None unless `frame` is one that has them all."""
    if (found := _wrapped(frame)) is None or not hasattr(found, "columns"):
        return None
    held = list((frame if _is_pandas(frame) else found).columns)
    if not set(columns) <= set(held):
        return None
    ordered = {label: np.asarray(columns[label]) for label in held if label in columns}
    made = _narwhals().from_dict(ordered, backend=found.implementation).to_native()
    return made.set_axis(frame.index) if _is_pandas(frame) else made
