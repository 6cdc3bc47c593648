"""The steps that `gather` adds for a call that has times."""

import numpy as np

from .._support.checks import is_traced
from .._support.clock import Clock
from .._support.trees import updated
from .._support.types import Given, Tree
from ..continuous import Flow
from ..model import Model, needs_times
from .containers import as_table
from .each_run import inputs_of_each_run
from .gathered import Data
from .inputs import first_labels
from .pairing import shared_by
from .spacing import first_uneven, warn_about_stamps
from .stamps import Labels, Stamps
from .tables import ONE_RUN, Axes, Table
from .time_checks import check_clock, warn_about_noises_in_rows
from .timeline import places_in, require_one_kind, spread_out, stamped_in, union_of, with_own_stamps
from .times import Times, clock_of, from_labels, in_parts, read_times, require_in_order, shape_of


def warn_about_spacing(model: Model, each: tuple[Stamps | None, ...], inputs_may_tell: bool) -> None:
    for stamps in () if needs_times(model) else each:
        warn_about_stamps(stamps, inputs_may_tell)
    warn_about_noises_in_rows(model, each)


def times_of(
    model: Model, name: str, given: Given, labels: Labels, inputs: Tree, axes: Axes, has_no_readings: bool
) -> tuple[Times, Tree]:
    """The readings' times, and the inputs with those leaves marked that have other times."""
    times = from_labels(labels.stamps) if given is None else read_times(name, given, axes)
    if times is None and has_no_readings and model.timed:
        inputs = with_own_stamps("inputs", inputs, None, None)
        require_one_kind(each := {leaf.name: leaf.stamps for leaf in stamped_in(inputs)})
        if each:
            return (union_of(list(each.values())),), inputs
    if times is None and (times := from_labels((first_labels(inputs, timed=True),))) is None:
        raise ValueError(
            f"{name} is missing, but {'this model' if needs_times(model) else 'at'} needs each row's stamp. Pass "
            f"{name}=" + ", or data that have an index or a column of times" * axes.steps + "."
        )
    if isinstance(times, tuple):
        require_in_order(name if given is not None else "The data's stamps", times)
        if model.timed and axes.steps and len(times) == 1:
            inputs = with_own_stamps("inputs", inputs, times[0], shared_by(labels.stamps))
    return times, inputs


def on_schedule(data: Data, inputs_axes: int, inputs_may_tell: bool) -> Data:
    """With the readings on their rows, the stamps in the model, and the result's labels."""
    model, ys, schedule, labels = data.model, data.ys, data.schedule, data.labels
    times, axis = schedule.times, int(data.is_batch)
    assert times is not None
    if schedule.input_rows is not None:
        inputs = inputs_of_each_run(data.inputs, schedule.input_rows, data.own_inputs)
        data, inputs_axes = data._replace(inputs=inputs, own_inputs=True), 2
    if schedule.readings is not None and ys is not None:
        if (rows := shape_of(times)[-1] - schedule.ahead) > ys.shape[axis]:
            ys = spread_out(ys, schedule.readings, rows, axis)
        if schedule.wanted is not None or rows > schedule.readings.shape[-1]:
            labels = Labels(schedule.of_result if isinstance(schedule.of_result, tuple) else (None,), labels.runs)
    if isinstance(times, tuple):
        warn_about_spacing(model, times, inputs_may_tell or data.inputs is not None)
    # Stamps that are known, and that the model does not need, stay out of the program.
    if model._clock is None and (needs_times(model) or not isinstance(times, tuple)):
        clock: Clock = clock_of(times, model.time_unit, isinstance(model.transition, Flow))
        if isinstance(times, tuple):
            check_clock(model, clock, data.inputs, inputs_axes)
        model = updated(model, _clock=clock)
    own = schedule.of_result if isinstance(schedule.of_result, tuple) else ()
    if schedule.ahead:
        return data._replace(model=model, ys=ys, ahead=own or data.ahead)
    index = own[0].as_index if len(own) == 1 else None if own or schedule.wanted is not None else data.index
    return data._replace(model=model, ys=ys, labels=labels._replace(times=own if len(own) > 1 else ()), index=index)


def on_prepared_rows(
    data: Data, given: Given, axes: Axes, clock: Clock, expected: Stamps | None, rows: Stamps | None
) -> Data:
    """The readings at their places among a prepared filter's rows, up to their last. The stamps are `expected`."""
    times = from_labels(data.labels.stamps) if given is None else read_times("times", given, axes)
    axis, ys = int(axes.runs), data.ys
    if times is None and expected is not None and ys.ndim > axis and ys.shape[axis] <= len(expected):
        times = (expected[: ys.shape[axis]],)
    if times is None or ys.ndim <= axis:
        return data
    own = times[0] if isinstance(times, tuple) and len(times) == 1 else None
    if own is None or len(own) != ys.shape[axis]:
        raise ValueError(
            f"times must be one known row of {ys.shape[axis]} stamps, since a prepared filter's are fixed, but is "
            f"traced or has shape {shape_of(times)}. Leave it out, or use kx.run_batch."
        )
    require_in_order("times", (own,))
    places = np.arange(len(own)) if rows is None or rows.kind != own.kind else places_in(rows, own)
    differs = (places < 0) | (places >= len(clock))
    if not is_traced(clock):  # a filter that was loaded from a file has only these
        held = np.asarray(clock.stamps)[np.clip(places, 0, len(clock) - 1)]
        differs |= (held != in_parts(own.values, data.model.time_unit)).any(-1)
    if differs.any():
        row = int(np.argmax(differs))
        raise ValueError(
            f"times must be among those that were prepared, but row {row} is at {own.labels[row]}, which is not. "
            "Prepare again with these times."
        )
    if rows is None or places[-1] < len(own):
        return data._replace(index=own.as_index)
    own = rows[: int(places[-1]) + 1]
    return data._replace(ys=spread_out(ys, places, len(own), axis), index=own.as_index, labels=Labels((own,)))


def clock_of_series(series: Given, rows: int, given: Given, step: float, unit: str) -> tuple[Clock, bool]:
    """For a series with no model: its given times, or its own if those are uneven. Else even steps, and True."""
    table = as_table("series", series, ONE_RUN)
    own = table.stamps if isinstance(table, Table) else None
    if given is None and (
        own is None or not (own.tells_time or own.values.dtype.kind == "f") or first_uneven(own) is None
    ):
        return clock_of((Stamps.of_array(step * np.arange(rows, dtype=float)),), unit), True
    times = from_labels((own,)) if given is None else read_times("times", given, ONE_RUN)
    if not isinstance(times, tuple) or shape_of(times) != (rows,):
        raise ValueError(f"times must be {rows} known stamps, one for each row of series, but got {given!r}.")
    require_in_order("times", times)
    return clock_of(times, unit), False
