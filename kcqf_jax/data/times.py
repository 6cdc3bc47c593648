"""The times of a call's rows: read them, check them, and make the `Clock` that a compiled call takes."""

import dataclasses
import datetime
import math
import sys
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._support.checks import is_traced
from .._support.clock import Clock
from .._support.derivatives import detached
from .._support.numerics import spacing
from .._support.types import Given
from ..status import warn
from .containers import as_table
from .stamps import NUMBERS, TEXT, Stamps
from .tables import ONE_RUN, Axes, Table

# The stamps that all runs share, or those of each run; or an array of them that is traced; or a finished clock.
Times = tuple[Stamps, ...] | jax.Array | Clock

_MOST_ROW_NUMBER = 10**8


def _column(name: str, given: Given) -> Stamps:
    """One run's."""
    if hasattr(given, "iloc") and given.ndim == 1:
        given = sys.modules["pandas"].Index(given)
    if hasattr(given, "nlevels"):
        return Stamps.of_index(given)
    has_zone = getattr(getattr(given, "dtype", None), "time_zone", None) is not None
    if isinstance(table := as_table(name, given, ONE_RUN), Table) and table.names is None:
        given = table.columns[0]
    values = np.asarray(given)
    if values.ndim != 1:
        raise ValueError(f"{name} must have one stamp for each row, but has shape {values.shape}.")
    if values.dtype == object and all(isinstance(value, datetime.timedelta) for value in values):
        values = np.array([getattr(value, "asm8", value) for value in values], "timedelta64[ns]")
    return Stamps.of_array(values, "time", has_zone)


def as_times(name: str, stamps: Stamps) -> Stamps:
    """These labels as numbers, dates or durations."""
    if stamps.levels:  # the other levels may number the repeats
        stamps = next((level for level in stamps.levels if level.tells_time), stamps.levels[0])
    if hasattr(stamps.labels, "to_timestamp"):
        dates = Stamps.of_index(stamps.labels.to_timestamp())
        return dataclasses.replace(stamps, values=dates.values, kind=dates.kind)
    if stamps.kind.endswith("calendar"):
        return dataclasses.replace(stamps, values=stamps.values.astype("datetime64[us]"))
    if stamps.kind == TEXT or stamps.values.dtype.kind not in "iufmM":
        raise TypeError(f"{name} must be numbers, dates or durations, but holds {stamps.labels[0]!r}.")
    return stamps


def read_times(name: str, given: Given, axes: Axes) -> Times:
    """The argument `times`, `at` or `time`. Where the axes have no steps, one is added."""
    if isinstance(given, Clock):
        return given
    if is_traced(given):
        array = jnp.asarray(given) if axes.steps else jnp.asarray(given)[..., None]
        if array.ndim not in (1, 1 + axes.runs):
            raise ValueError(f"{name} must have one stamp for each row, but has shape {jnp.shape(given)}.")
        return array
    if not axes.steps:
        given = [[own] for own in given] if axes.runs and np.ndim(given) == 1 else [given]
    elif not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0 or isinstance(given, str):
        given = [given]
    if len(given) == 0:
        raise ValueError(f"{name} must hold at least one stamp, but is empty.")
    is_nested = len(getattr(given, "shape", ())) == 2 or (isinstance(given, list | tuple) and np.ndim(given[0]) == 1)
    each = (given if isinstance(given, list | tuple) else np.asarray(given)) if axes.runs and is_nested else [given]
    times = tuple(as_times(name, _column(name, own)) for own in each)
    shape_of(times, name)  # it refuses runs of different lengths
    return times


def from_labels(labels: tuple[Stamps | None, ...]) -> tuple[Stamps, ...] | None:
    """The times that a container's index or time column gives, if it gives any."""
    known = [own for own in labels if own is not None and own.kind != TEXT and not own.is_default]
    if len(known) < len(labels):
        return None
    times = tuple(as_times("The data's labels", own) for own in known)
    first = times[0]
    is_whole = first.kind == NUMBERS and first.values.dtype.kind in "iu"
    if is_whole and first.name is None and first.values.max(initial=0) < _MOST_ROW_NUMBER:
        warn(
            f"The data's index, {first.span}, is taken as their times, but it may only number the rows. Pass "
            "times=, or name the index 'time'."
        )
    if first.is_ambiguous:
        warn(
            f"The data's dates are text, in which the day may come before the month or after. {first.labels[-1]!r} is "
            f"taken as {first.values[-1].astype('datetime64[D]')}. Parse them, as read_csv(parse_dates=) does."
        )
    return times


def require_known(name: str, stamps: Stamps) -> None:
    lacking = stamps.missing | (np.isinf(stamps.values) if stamps.values.dtype.kind == "f" else False)
    if lacking.any():
        row = int(np.argmax(lacking))
        raise ValueError(
            f"{name} must have a stamp for each row, but that of row {row} is missing: {stamps.labels[row]}. Fill it "
            "in, or drop the row."
        )


def require_in_order(name: str, times: tuple[Stamps, ...]) -> None:
    for run, stamps in enumerate(times):
        own = f"{name} of run {run}" if len(times) > 1 else name
        require_known(own, stamps)
        if (backwards := stamps.values[1:] < stamps.values[:-1]).any():
            row = int(np.argmax(backwards)) + 1
            raise ValueError(
                f"{own} must not run backwards, but row {row} is at {stamps.labels[row]}, after row {row - 1} at "
                f"{stamps.labels[row - 1]}. Sort the rows by time."
            )


def _nanoseconds_in(unit: str) -> Fraction:
    finer = {"ps": 10**3, "fs": 10**6, "as": 10**9}
    if unit in finer:
        return Fraction(1, finer[unit])
    return Fraction(int(np.timedelta64(1, unit).astype("timedelta64[ns]").astype(np.int64)))


def _whole_and_rest(values: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Integers and floats that add up to the values in that unit, with nothing rounded away."""
    if values.dtype.kind == "f":
        return np.zeros(values.shape, np.int64), values.astype(float)
    if values.dtype.kind in "iu":
        return values.astype(np.int64), np.zeros(values.shape)
    if values.dtype.kind == "M" and np.datetime_data(values.dtype)[0] in "YM":
        values = values.astype("datetime64[D]")
    own, multiple = np.datetime_data(values.dtype)
    ticks, ratio = values.astype(np.int64), multiple * _nanoseconds_in(own) / _nanoseconds_in(unit)
    if ratio.numerator > 1 and int(np.abs(ticks).max()) * ratio.numerator >= 2**62:
        return np.zeros(values.shape, np.int64), ticks * float(ratio)
    whole, rest = np.divmod(ticks * ratio.numerator, ratio.denominator)
    return whole, rest / ratio.denominator


def in_parts(values: np.ndarray, unit: str) -> np.ndarray:
    """As `Clock.stamps` holds them."""
    (whole, rest), floats = _whole_and_rest(values, unit), jax.dtypes.canonicalize_dtype(np.float64)
    large = (whole + rest).astype(floats)
    if values.dtype.kind == "f":
        left = rest - large
    else:
        of_large = np.rint(large.astype(float))
        left = (whole - of_large.astype(np.int64)) + ((of_large - large) + rest)
    middle = left.astype(floats)
    return np.stack([large, middle, (left - middle).astype(floats)], -1)


def _rounding(values: Given, xp: Given, gaps: Given) -> Given:
    """Half the gap between floats at the largest stamp, unless all are whole numbers that floats hold exactly."""
    is_exact = ((values == xp.round(values)) & (gaps <= 1)).all(-1)
    return xp.where(is_exact, 0, gaps.max(-1) / 2)


def _traced_clock(times: jax.Array) -> Clock:
    """A stamp that is missing or runs backwards cannot raise, and is replaced by the latest good one."""
    is_float = jnp.issubdtype(times.dtype, jnp.floating)
    known = jnp.isfinite(times)
    first = jnp.take_along_axis(jnp.where(known, times, 0), jnp.argmax(known, -1)[..., None], -1)
    latest = lax.cummax(detached(jnp.where(known, times, first)), times.ndim - 1)
    bad = ~known | (times < latest)
    times = jnp.where(bad, latest, times)
    if is_float:
        large, left = times.astype(float), jnp.zeros(times.shape)
        rounding = _rounding(latest, jnp, spacing(latest)).astype(float)
    else:
        left = times % 4096
        large, left, rounding = (times - left).astype(float), left.astype(float), jnp.zeros(times.shape[:-1])
    stamps = jnp.stack([large, left, jnp.zeros_like(left)], -1)
    return Clock(stamps, jnp.zeros(times.shape[:-1], bool), bad, rounding)


def clock_of(times: Times, unit: str, with_bound: bool = False) -> Clock:
    """For stamps that have been checked, if they are known."""
    if not isinstance(times, tuple):
        return times if isinstance(times, Clock) else _traced_clock(times)
    values = times[0].values if len(times) == 1 else np.stack([own.values for own in times])
    stamps, runs, longest = in_parts(values, unit), values.shape[:-1], None
    rounding = _rounding(values, np, np.spacing(np.abs(values))) if values.dtype.kind == "f" else np.zeros(runs)
    if with_bound and values.shape[-1] > 1:
        largest = np.diff(stamps.astype(float), axis=-2).sum(-1).max()
        longest = 2.0 ** math.ceil(math.log2(1.001 * largest)) if largest > 0 else None
    dated, bad = np.full(runs, values.dtype.kind == "M"), np.zeros(values.shape, bool)
    return Clock(stamps, dated, bad, np.asarray(rounding, stamps.dtype), longest)


def shape_of(times: Times, name: str = "times") -> tuple[int, ...]:
    """(rows,), or (runs, rows)."""
    if not isinstance(times, tuple):
        return times.stamps.shape[:-1] if isinstance(times, Clock) else times.shape
    if len(lengths := {len(own) for own in times}) > 1:
        raise ValueError(
            f"{name} must have one length for all runs, but has {sorted(lengths)}. Pad the shorter runs with their "
            "last stamp, and any readings with NaN."
        )
    return (len(times[0]),) if len(times) == 1 else (len(times), len(times[0]))
