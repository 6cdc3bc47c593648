"""Check that the stamps describe one history in even steps, which is what a filter takes the rows to be."""

import warnings

import numpy as np

from .._support.checks import import_extra
from .._support.types import External
from ..status import warn
from .stamps import TEXT, Stamps

_PARTS_OF_A_DATE = ("year", "quarter", "month", "week", "day", "hour", "minute", "second", "time", "date")
_MOST_JITTER = 1.45  # the longest step that still counts as the usual one


def _frequency_of(index: External) -> External:
    """pandas knows calendars, such as business hours, whose steps are uneven by the clock."""
    if type(index).__name__ not in ("DatetimeIndex", "TimedeltaIndex", "PeriodIndex"):
        return None
    with warnings.catch_warnings(action="ignore"):  # that it will be an offset and not a string; either will do
        return index.freq or index.inferred_freq


def following(index: External, steps: int) -> External:
    """The next labels of a regular index of dates, or else None."""
    if not (frequency := _frequency_of(index)) or not index.is_monotonic_increasing or not index.is_unique:
        return None
    pandas, extent = import_extra("pandas", "tables"), {"periods": len(index) + steps, "freq": frequency}
    if isinstance(index, pandas.PeriodIndex):
        both = pandas.period_range(index[0], **extent, name=index.name)
    else:
        make = pandas.date_range if isinstance(index, pandas.DatetimeIndex) else pandas.timedelta_range
        both = make(index[0], **extent, name=index.name, unit=index.unit)
    return both[len(index) :] if both[: len(index)].equals(index) else None


def _counts_repeats(index: External) -> bool:
    """Whether the second level only numbers the rows that share a time, as `cumcount` does."""
    times, numbers = (index.get_level_values(level) for level in (0, 1))
    return index.nlevels == 2 and np.array_equal(times.to_series().groupby(times).cumcount(), numbers)


def level_of_runs(stamps: Stamps) -> int | None:
    """The level of a MultiIndex that tells several histories apart, if there is one."""
    if not (levels := stamps.levels):
        return None
    dated = [i for i, level in enumerate(levels) if level.is_dated]
    named = [i for i, level in enumerate(levels) if str(level.name).lower() in _PARTS_OF_A_DATE]
    time = (dated or named[-1:] or [len(levels) - 1])[0]
    if levels[time].is_unique or (time == 0 and _counts_repeats(stamps.index) and levels[1].name is None):
        return None
    others = (i for i, level in enumerate(levels) if i not in (time, *dated, *named) and level.index.nunique() > 1)
    return next(others, None)


def _steps_between(stamps: Stamps) -> np.ndarray:
    """In units in which a regular calendar has about even steps."""
    values = stamps.values
    if values.dtype.kind == "M":
        days = values.astype("datetime64[D]")
        # Working days are one step apart over a weekend too.
        if (days == values).all() and np.is_busday(days).all() and (np.diff(days).astype(int) == 1).any():
            values = np.busday_count(days[0], days)
    return np.diff(values.astype(np.int64) if values.dtype.kind in "bu" else values).astype(float)


def uneven_steps(stamps: Stamps) -> np.ndarray:
    """The rows after which a step forward is much longer or shorter than most."""
    if stamps.kind == TEXT or stamps.levels or stamps.missing.any():
        return np.zeros(0, int)
    steps = _steps_between(stamps)
    forward = np.sort(steps[steps > 0])
    if len(forward) < 2 or (stamps.values.dtype.kind in "mM" and _frequency_of(stamps.labels)):
        return np.zeros(0, int)
    usual = forward[(len(forward) - 1) // 2]
    return np.flatnonzero((steps > _MOST_JITTER * usual) | ((steps > 0) & (steps < usual / _MOST_JITTER**2)))


def first_uneven(stamps: Stamps) -> int | None:
    """The first row after which the step is uneven, or is none at all."""
    if stamps.is_default or stamps.kind == TEXT or stamps.levels or stamps.missing.any() or len(stamps) < 2:
        return None
    if ((steps := _steps_between(stamps)) < 0).any():
        return None
    return min(map(int, [*uneven_steps(stamps)[:1], *np.flatnonzero(steps == 0)[:1]]), default=None)


def is_even(stamps: Stamps) -> bool:
    """Whether all steps are equal, but for rounding."""
    steps = np.diff(stamps.values).astype(float)
    return steps.min() > 0 and np.ptp(steps) <= 1e-3 * steps.min()


def _warn_about_spacing(stamps: Stamps, steps: np.ndarray) -> None:
    if (steps == 0).any():
        warn(
            f"The label {stamps.labels[int(np.argmax(steps == 0))]} appears twice in the data, and is filtered as two "
            "steps. Drop or average the repeats, make them channels, or give the model timed=True."
        )
    if len(uneven := uneven_steps(stamps)):
        first = int(uneven[0])
        warn(
            f"The data have a gap or an uneven step between {stamps.labels[first]} and {stamps.labels[first + 1]}"
            + f", and {len(uneven) - 1:,} more" * (len(uneven) > 1)
            + ", but are filtered as if all rows were one step apart. Fill a gap with rows of NaN, as .asfreq() and "
            ".reindex() do, or give the model timed=True and use when.interval."
        )


def warn_about_stamps(stamps: Stamps | None, inputs_may_tell: bool) -> None:
    """If `inputs_may_tell` the time step, uneven steps are no fault."""
    if stamps is None or stamps.is_default or len(stamps) < 2:
        return
    if (level := level_of_runs(stamps)) is not None:
        warn(
            f"The data have a MultiIndex whose level {stamps.levels[level].name or level!r} tells several histories "
            "apart, but they are filtered as one. Pass them to kx.run_batch, or unstack that level to make channels."
        )
        return
    if stamps.missing.any():
        warn(
            f"The stamp of row {np.argmax(stamps.missing)} of the data is missing, so its place in time is not known. "
            "The rows are filtered as they stand. Fill in the stamp, or drop the row."
        )
        stamps, inputs_may_tell = stamps[~stamps.missing], True
    timed = next((own for own in stamps.levels if own.is_dated), stamps)
    if timed.levels:  # parts of a date, such as a year and a month, have an order and no common unit
        is_a_date = timed.is_sortable and all(str(own.name).lower() in _PARTS_OF_A_DATE for own in timed.levels)
        if is_a_date and timed != timed.in_order():
            _warn_about_order(timed)
    elif timed.kind != TEXT and len(timed) > 1:
        if ((steps := _steps_between(timed)) < 0).any():
            if timed.tells_time:
                _warn_about_order(timed)
        elif not inputs_may_tell:
            _warn_about_spacing(timed, steps)


def _warn_about_order(stamps: Stamps) -> None:
    cure = f"Sort the rows by {stamps.name!r}" if stamps.in_a_column else "Use .sort_index()"
    if isinstance(stamps.labels[0], str):
        cure = f"They are text, so parse them first, as read_csv(parse_dates=) does. {cure}"
    warn(f"The dates of the data run backwards or out of order, and are filtered as they stand. {cure}.")
