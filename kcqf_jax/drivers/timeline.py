"""Check that the labels of the rows describe one history in even steps, which is what a filter takes them to be."""

import contextlib
import warnings

import numpy as np

from .._support.checks import import_extra
from .._support.types import External
from ..status import warn
from .tables import is_dated, is_unlabelled

_PARTS_OF_A_DATE = ("year", "quarter", "month", "week", "day", "hour", "minute", "second", "time", "date")
_MOST_JITTER = 1.45  # the longest step that still counts as the usual one


def _frequency_of(index: External) -> External:
    with warnings.catch_warnings(action="ignore"):  # that it will be an offset and not a string; either will do
        return index.freq or index.inferred_freq


def following(index: External, steps: int) -> External:
    """The next labels of a regular index of dates, or else None."""
    if not is_dated(index) or not index.is_monotonic_increasing or not index.is_unique:
        return None
    pandas = import_extra("pandas", "tables")
    if isinstance(index, pandas.PeriodIndex):
        both = pandas.period_range(index[0], periods=len(index) + steps, freq=index.freq, name=index.name)
    elif isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex) and (frequency := _frequency_of(index)):
        make = pandas.date_range if isinstance(index, pandas.DatetimeIndex) else pandas.timedelta_range
        both = make(index[0], periods=len(index) + steps, freq=frequency, name=index.name, unit=index.unit)
    else:
        return None
    return both[len(index) :] if both[: len(index)].equals(index) else None


def _counts_repeats(index: External) -> bool:
    """Whether the second level only numbers the rows that share a time, as `cumcount` does."""
    times, numbers = (index.get_level_values(level) for level in (0, 1))
    return index.nlevels == 2 and np.array_equal(times.to_series().groupby(times).cumcount(), numbers)


def level_of_runs(index: External) -> int | None:
    """The level of a MultiIndex that tells several histories apart, if there is one."""
    if getattr(index, "nlevels", 1) < 2:
        return None
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    dated = [i for i, level in enumerate(levels) if is_dated(level)]
    named = [i for i, name in enumerate(index.names) if str(name).lower() in _PARTS_OF_A_DATE]
    time = (dated or named[-1:] or [len(levels) - 1])[0]
    if levels[time].is_unique or (time == 0 and _counts_repeats(index) and index.names[1] is None):
        return None
    others = (i for i, level in enumerate(levels) if i not in (time, *dated, *named) and level.nunique() > 1)
    return next(others, None)


def _on_a_line(labels: External) -> np.ndarray | None:
    """Each label as a number, in units in which a regular calendar has about even steps."""
    if type(labels).__name__ == "PeriodIndex":
        return labels.asi8.astype(float)
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)
    values = np.asarray(labels)
    if values.dtype == object and len(values) and hasattr(values[0], "isoformat") and hasattr(values[0], "year"):
        with contextlib.suppress(ValueError, AttributeError), warnings.catch_warnings(action="ignore"):
            values = np.array([value.isoformat() for value in values], "datetime64[us]")  # not in every calendar
    if values.dtype.kind not in "mMiuf":
        return None
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")
        # Working days are one step apart over a weekend too.
        if (days == values).all() and np.is_busday(days).all() and (np.diff(days).astype(int) == 1).any():
            return np.busday_count(days[0], days).astype(float)
    return (values - values.min()).astype(float)


def _warn_about_spacing(labels: External, steps: np.ndarray, inputs_may_tell: bool) -> None:
    forward = np.sort(steps[steps > 0])
    if (steps == 0).any() and not inputs_may_tell:
        warn(
            f"The label {labels[int(np.argmax(steps == 0))]} appears twice in the data, and is filtered as two steps. "
            "Drop or average the repeats, make them channels, or give the model its time step through inputs."
        )
    if inputs_may_tell or len(forward) < 2:
        return
    usual = forward[(len(forward) - 1) // 2]
    uneven = np.flatnonzero((steps > _MOST_JITTER * usual) | ((steps > 0) & (steps < usual / _MOST_JITTER**2)))
    if len(uneven):
        first = int(uneven[0])
        warn(
            f"The data have a gap or an uneven step between {labels[first]} and {labels[first + 1]}"
            + f", and {len(uneven) - 1:,} more" * (len(uneven) > 1)
            + ", but are filtered as if all rows were one step apart. Fill a gap with rows of NaN, as .asfreq() and "
            ".reindex() do, or give the model its time step through inputs."
        )


def warn_about_labels(labels: External, inputs_may_tell: bool) -> None:
    """For a pandas index, or an array of dates. If `inputs_may_tell` the time step, uneven steps are no fault."""
    if labels is None or is_unlabelled(labels) or len(labels) < 2:
        return
    if (level := level_of_runs(labels)) is not None:
        warn(
            f"The data have a MultiIndex whose level {labels.names[level] or level!r} tells several histories apart, "
            "but they are filtered as one. Pass them to kx.run_batch, or unstack that level to make channels of it."
        )
        return
    if getattr(labels, "nlevels", 1) > 1:
        labels = next((own for own in map(labels.get_level_values, range(labels.nlevels)) if is_dated(own)), None)
    if labels is None or (places := _on_a_line(labels)) is None:
        return
    if ((steps := np.diff(places)) < 0).any():
        if np.asarray(labels).dtype.kind not in "iuf":  # numbers that are out of order need not be times
            warn(
                "The dates of the data run backwards or out of order, and are filtered as they stand. "
                "Use .sort_index()."
            )
    elif not (type(labels).__name__ in ("DatetimeIndex", "TimedeltaIndex") and _frequency_of(labels)):
        _warn_about_spacing(labels, steps, inputs_may_tell)
