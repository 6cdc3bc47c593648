"""Turn numbers as people hold them into arrays."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np

from .._support.checks import is_traced
from .._support.types import Given
from ..status import warn
from .containers import as_table
from .stamps import is_missing
from .tables import ONE_RUN, Table, with_like_columns

_NATIVE_FLOATS = np.dtype(np.float32), np.dtype(np.float64)


def _not_numbers(name: str, what: str) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers, but {what}. Pass only the numeric columns, with the dates in one column or "
        "in the index. Numbers that were read as text need converting, as by read_csv's decimal=',' or na_values=."
    )


def _first_stranger(column: np.ndarray) -> Given:
    """The first entry that is neither a number nor a gap, or None. Text that is no number either comes first."""
    if column.dtype.kind not in "OUST":
        return next(column.flat, None) if column.dtype.kind in "mM" else None
    strangers = [
        value for value in column.flat if not (is_missing(value) or isinstance(value, numbers.Real | np.bool_))
    ]
    wordy = (value for value in strangers if not str(value).strip().lstrip("+-").replace(".", "", 1).isdigit())
    return next(wordy, next(iter(strangers), None))


def holds_numbers(column: np.ndarray) -> bool:
    return _first_stranger(column) is None


def _from_table(name: str, table: Table) -> np.ndarray:
    for label, column in zip(table.names or [None], table.columns, strict=False):
        if (stranger := _first_stranger(column)) is not None:
            holder = "it" if table.names is None else f"its column {label!r}"
            raise _not_numbers(name, f"{holder} holds text or dates, such as {str(stranger)!r}")
    arrays = [to_array(name, column.item() if column.ndim == 0 else column) for column in table.columns]
    if table.names is None:
        return arrays[0]
    if not arrays:
        raise _not_numbers(name, "has no column of them")
    if len({array.shape for array in arrays}) > 1:
        raise _not_numbers(name, f"some of its columns {list(table.names)} hold arrays")
    return np.stack(arrays, -1)


def _from_list(name: str, items: Given) -> Given:
    if all(isinstance(item, int | float) for item in items):
        return np.asarray(items)
    rows = [None if item is None else to_array(name, item) for item in with_like_columns(list(items))]
    shapes = {row.shape for row in rows if row is not None}
    if len(shapes) > 1:
        raise ValueError(f"{name} must have entries of one shape, but has {sorted(shapes)}. Pad shorter ones with NaN.")
    gap = np.full(shapes.pop() if shapes else (), np.nan)
    return (jnp if is_traced(rows) else np).stack([gap if row is None else row for row in rows])


def to_array(name: str, data: Given) -> Given:
    """A JAX array, or a NumPy one of real numbers, with NaN for whatever was missing."""
    if isinstance(data, jax.Array):
        if jnp.iscomplexobj(data):
            raise _not_numbers(name, f"has dtype {data.dtype}")
        return data
    if isinstance(data, float) or (type(data) is np.ndarray and data.dtype in _NATIVE_FLOATS):
        return np.asarray(data)  # an online loop comes here at every step
    if isinstance(data, list | tuple):
        return _from_list(name, data)
    if is_missing(data):
        return np.asarray(np.nan)
    if isinstance(data, Table) or isinstance(data := as_table(name, data, ONE_RUN), Table):
        return _from_table(name, data)
    array = np.asanyarray(data)
    if array.dtype == object and array.ndim:
        return _from_list(name, array.tolist())
    if array.dtype.kind not in "biuf" and jnp.issubdtype(array.dtype, jnp.floating):  # bfloat16 and its kin
        array = array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        what = f"is of type {type(data).__name__}" if array.dtype == object else "holds text or dates"
        raise _not_numbers(name, f"{what} (dtype {array.dtype})")
    if isinstance(array, np.ma.MaskedArray):
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    return np.asarray(array, array.dtype.newbyteorder("="))


def as_readings(ys: Given, name: str = "ys") -> Given:
    """An array of the floats in use, with NaN for gaps."""
    if ys is None and name == "ys":
        raise TypeError("ys must be an array of readings, but got None.")
    array, floats = to_array(name, ys), jax.dtypes.canonicalize_dtype(np.float64)
    if array.dtype == floats:
        return array
    with np.errstate(over="ignore"):  # what overflows float32 is a fill value, and is flagged as one
        return array.astype(floats)


def _check_rounding(name: str, values: np.ndarray) -> None:
    """Speak up if float32 would change an input by much of what it changes from one row to the next."""
    if values.dtype != np.float64 or values.size == 0 or jnp.result_type(float) != jnp.float32:
        return
    with np.errstate(over="ignore"):
        rounding, largest = np.abs(values.astype(np.float32) - values).max(), np.abs(values).max()
    changes = [np.abs(np.diff(values, axis=axis)).ravel() for axis in range(min(values.ndim, 2))]
    steps = [np.median(change[change > 0]) for change in changes if change.any()]
    step = min(steps, default=1.0 if 1e9 < largest < 4e9 else np.inf)  # a lone value in that range is a Unix time
    message = (
        f"{name} reaches {largest:.6g}, where float32 rounds it by {rounding:.3g}, beside changes of {step:.3g}. "
        "Subtract an origin, pass differences, or use float64: jax.config.update('jax_enable_x64', True)."
    )
    if steps and largest > 2**24 and rounding > step / 4:
        raise ValueError(message)
    if rounding > step / 50 and step > 1e-12 * largest:
        warn(message)


def as_input(name: str, leaf: Given) -> Given:
    """One leaf of the inputs, which keeps its type."""
    array = to_array(name, leaf)
    if isinstance(array, np.ndarray):
        if not np.isfinite(array).all():
            raise ValueError(
                f"{name} must be finite, but holds NaN, inf or a gap. The model is evaluated at every "
                "step, read or not, so fill them with any harmless value."
            )
        _check_rounding(name, array)
        if array.dtype.kind in "iu" and np.any(array != array.astype(jnp.result_type(int))):
            raise ValueError(
                f"{name} must fit in {jnp.result_type(int)}, but reaches {np.abs(array).max()}. Subtract an origin."
            )
    return array
