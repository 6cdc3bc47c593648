"""Turn data as people hold it into arrays, before anything is traced."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from .._support.checks import is_traced
from .._support.draws import is_key
from .._support.types import Given, Inputs
from ..method import Method, is_built_in
from ..model import FromInputs, Model, require_model
from ..status import warn
from .tables import is_pandas, is_polars

_NATIVE_FLOATS = np.dtype(np.float32), np.dtype(np.float64)


def _not_numbers(name: str, what: str) -> TypeError:
    return TypeError(
        f"{name} must hold real numbers, but {what}. Pass only the numeric columns. "
        "Dates belong in the index, or as a time step in inputs."
    )


def _from_pandas(name: str, table: Given) -> np.ndarray:
    if table.ndim == 2:
        columns = [_from_pandas(name, table.iloc[:, i]) for i in range(table.shape[1])]
        return np.stack(columns, -1) if columns else np.empty(table.shape)
    if table.dtype.kind in "biuf":
        return table.to_numpy() if isinstance(table.dtype, np.dtype) else table.to_numpy(float, na_value=np.nan)
    if not all(isinstance(value, numbers.Real) for value in table.dropna()):
        raise _not_numbers(name, f"its column {table.name!r} holds text or dates (dtype {table.dtype})")
    return table.astype(object).where(table.notna(), np.nan).to_numpy(float)


def _from_polars(name: str, table: Given) -> np.ndarray:
    if len(table.shape) == 2:
        return np.stack([_from_polars(name, column) for column in table], -1) if table.width else np.empty(table.shape)
    if not (table.dtype.is_numeric() or str(table.dtype) in ("Boolean", "Null")):
        raise _not_numbers(name, f"its column {table.name!r} holds text or dates (dtype {table.dtype})")
    return (table.cast(float) if table.null_count() or table.dtype.is_decimal() else table).to_numpy()


def _from_list(name: str, items: Given) -> Given:
    if all(isinstance(item, int | float) for item in items):
        return np.asarray(items)
    rows = [None if item is None else to_array(name, item) for item in items]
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
    if is_pandas(data):
        return _from_pandas(name, data)
    if is_polars(data):
        return _from_polars(name, data)
    if isinstance(data, list | tuple):
        return _from_list(name, data)
    if data is None or type(data).__name__ == "NAType":
        return np.asarray(np.nan)
    array = np.asanyarray(data)
    if array.dtype == object and array.ndim:
        return _from_list(name, array.tolist())
    if array.dtype.kind not in "biuf" and jnp.issubdtype(array.dtype, jnp.floating):  # bfloat16 and its kin
        array = array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        raise _not_numbers(name, f"holds text, dates or objects (dtype {array.dtype})")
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


def as_inputs(inputs: Inputs, name: str = "inputs") -> Given:
    """Any pytree. A list of numbers, or of such lists, is one array."""

    def is_table(node: Given) -> bool:
        return isinstance(node, list) and all(
            item is None or isinstance(item, numbers.Real) or is_table(item) for item in node
        )

    def convert(path: tuple, leaf: Given) -> Given:
        array = to_array(name, leaf)
        if isinstance(array, np.ndarray):
            if not np.isfinite(array).all():
                raise ValueError(
                    f"{name} must be finite, but holds NaN, inf or a gap. The model is evaluated at every "
                    "step, read or not, so fill them with any harmless value."
                )
            _check_rounding(name + jax.tree_util.keystr(path), array)
            if array.dtype.kind in "iu" and np.any(array != array.astype(jnp.result_type(int))):
                raise ValueError(
                    f"{name} must fit in {jnp.result_type(int)}, but reaches {np.abs(array).max()}. Subtract an origin."
                )
        return array

    return jax.tree.map_with_path(convert, inputs, is_leaf=is_table)


def checked_key(key: Given, needed_by: str | None, runs: int | None = None) -> Key[Array, "..."] | None:
    """A typed key, or with `runs` perhaps one for each. Nothing if nobody needs it."""
    if needed_by is None:
        return None
    if key is None:
        raise ValueError(f"key is missing, and {needed_by} draws random numbers. Pass key=jax.random.key(0).")
    if isinstance(key, np.ndarray | jax.Array) and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not is_key(key):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), but got {key!r}.")
    if key.shape not in ((), (runs,)):
        wanted = "a single key" if runs is None else f"a single key, or one for each of {runs} runs"
        raise ValueError(f"key must be {wanted}, but has shape {key.shape}.")
    return key


def check_pair(method: Given, model: Model) -> None:
    """Raise unless these are a filter and a model that it can take."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be a filter, such as kx.KCQF(n_samples=1024, n_keys=3) or kx.EKF(), and comes before "
            f"the model, but got {method if isinstance(method, type) else type(method).__name__}."
        )
    require_model(model)
    if is_built_in(method) or not isinstance(model.initial, FromInputs):  # see also `shapes.bind_for`
        method.check(model)


def key_for(method: Method, key: Given, runs: int | None = None) -> Given:
    """The checked random key, or None for a method that draws nothing."""
    return checked_key(key, type(method).__name__ if method.random else None, runs)
