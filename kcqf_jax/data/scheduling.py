"""Work out a call's rows from its times: those of the readings, of the inputs, and of the results that are wanted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._support.checks import count
from .._support.clock import Clock
from .._support.types import Given, Tree
from ..model import Model, needs_times
from ..status import warn
from .inputs import is_leaf
from .stamps import NUMBERS, Stamps, end_to_end, ranks_among
from .timeline import (
    Places,
    continued,
    inputs_at,
    places_in,
    require_one_kind,
    require_rows,
    stamped_in,
    taken,
    union_of,
)
from .times import Times, require_in_order, require_known, shape_of


class Wanted(NamedTuple):
    """The times that a call's result is for, if they are not all of its rows."""

    at: Times | None = None
    ahead: int = 0  # how many of them follow the data, as a forecast's do
    of_inputs: tuple[Stamps, ...] = ()  # what the inputs call those: for all runs, or for each


class Schedule(NamedTuple):
    times: Times | None  # of every row, those ahead too
    inputs: Tree  # with an entry for each
    readings: Places = None  # where those lie, unless they are the first rows
    wanted: Places = None  # likewise, unless they are the last
    of_result: Times | None = None
    ahead: int = 0  # how many rows follow the last of the data
    input_rows: Places = None  # which entry of the inputs each row takes, if that differs from run to run

    def rows_for(self, steps: Given, runs: int | None = None) -> int:
        """How many rows a call without readings has, if it was asked for that many steps, or for None."""
        if self.times is None:
            return count("steps", steps)
        *of_runs, rows = shape_of(self.times)
        given = rows if self.readings is None else len(self.readings)
        if steps is not None and count("steps", steps) != given:
            raise ValueError(f"steps must be the number of stamps, {given}, or be left out, but got {steps}.")
        if of_runs not in ([], [runs]):
            raise ValueError(
                f"times must have one row of stamps, or one for each of {runs} runs, but has {of_runs[0]}."
            )
        return rows


def as_traced(name: str, times: Times) -> jax.Array:
    """To go with stamps that are traced."""
    if isinstance(times, Clock) or (isinstance(times, tuple) and times[0].kind != NUMBERS):
        raise TypeError(f"{name} must be numbers if other stamps are traced. Close over all of them, or pass numbers.")
    if not isinstance(times, tuple):
        return times
    values = np.stack([own.values for own in times]).reshape(shape_of(times))
    if (np.abs(np.asarray(array := jnp.asarray(values)) - values) > 1e-3 * _step(times[0])).any():
        warn(f"{name} is rounded to float32, since other stamps are traced. Close over all of them, as NumPy arrays.")
    return array


def _step(stamps: Stamps) -> float:
    return max(float(np.ptp(stamps.values)) / len(stamps), 1e-4 * abs(float(stamps.values[0])) * (len(stamps) == 1))


def _times_ahead(model: Model, times: Times, rows: int, inputs: Tree, wanted: Wanted) -> tuple[Times, Times | None]:
    """The data's stamps, and those of a forecast's steps. The first may hold both, as the inputs do."""
    if wanted.at is not None:
        return times, wanted.at
    if not isinstance(times, tuple):
        array = as_traced("times", times)
        ahead = array[rows:] if len(array) == rows + wanted.ahead else None
        times = array if ahead is None else array[:rows]
    elif len(own := times[0]) == rows + wanted.ahead:
        times, ahead = (own[:rows],), (own[rows:],)
    else:
        found, leaves = next(iter(wanted.of_inputs), None), stamped_in(inputs)
        require_one_kind({"times": own} | {leaf.name: leaf.stamps for leaf in leaves})
        if leaves:
            of_inputs = union_of([leaf.stamps for leaf in leaves])
            later = of_inputs[of_inputs.values > own.values[-1]]
            found = later[: wanted.ahead] if len(later) >= wanted.ahead else None
        found = found if found is not None and found.kind == own.kind else continued(own, wanted.ahead)
        ahead = None if found is None else (found,)
    if ahead is None and (needs_times(model) or not isinstance(times, tuple)):
        raise ValueError(
            f"at is missing, and the data's stamps do not tell when the {wanted.ahead} steps ahead are. Pass their "
            "times as at=, in place of steps=."
        )
    return times, ahead


def _traced(name: str, times: Times, at: Times, inputs: Tree, axis: int, ahead: int) -> Schedule:
    """A wanted time that is out of bounds is left out of order, so that it is flagged as any such stamp is."""
    times, at = as_traced("times", times), as_traced("at", at)
    both = jnp.concatenate([times, at])
    if ahead:
        return Schedule(both, inputs, ahead=ahead)
    # The data keep their order, whatever their stamps. A time before the first goes after the first row.
    latest = jax.lax.cummax(jnp.where(jnp.isnan(times), -jnp.inf, jax.lax.stop_gradient(times)))
    order = jnp.argsort(jnp.concatenate([latest, jnp.maximum(at, latest[0])]), stable=True)
    places, both = jnp.argsort(order), both[order]
    holding = jnp.where(order < len(times), order, jnp.searchsorted(latest, both))
    if jax.tree.leaves(inputs):  # no input holds after the data
        both = jnp.where(holding < len(times), both, jnp.nan if both.dtype.kind == "f" else both[0] - 1)

    def at_rows(path: tuple, leaf: Given) -> Given:
        require_rows(label := name + jax.tree_util.keystr(path), leaf, len(times), axis)
        return taken(leaf, jnp.minimum(holding, len(times) - 1), axis, label)

    inputs = jax.tree.map_with_path(at_rows, inputs, is_leaf=is_leaf)
    return Schedule(both, inputs, places[: len(times)], places[len(times) :])


def _merged(name: str, model: Model, times: Stamps, at: Stamps | None, inputs: Tree, axis: int, ahead: int) -> Schedule:
    leaves = stamped_in(inputs)
    named = {"times": times} | ({} if at is None else {"at": at}) | {leaf.name: leaf.stamps for leaf in leaves}
    require_one_kind(named)
    if at is not None and ahead:
        require_in_order("at", (at,))
        if at.values[0] < times.values[-1]:
            raise ValueError(
                f"at must not lie before the last reading, at {times.labels[-1]}, but starts at {at.labels[0]}. Use "
                "kx.smooth for times within the data."
            )
        own = end_to_end([times, at])
        rows = union_of([own, *(leaf.stamps[leaf.stamps.values <= at.values[-1]] for leaf in leaves)])
        places, inputs = places_in(rows, own), inputs_at(name, inputs, rows, own, axis) if leaves else inputs
        ahead = len(rows) - 1 - int(places[len(times) - 1])
        return Schedule((rows,), inputs, places[: len(times)], places[len(times) :], (at,), ahead)
    rows = of_data = union_of([times, *(leaf.stamps for leaf in leaves)])
    wanted = None
    if at is not None:
        require_known("at", at)
        if (early := at.values < rows.values[0]).any():
            raise ValueError(
                f"at must not lie before the first stamp, {rows.labels[0]}, where initial holds, but has "
                f"{at.labels[int(np.argmax(early))]}. To start earlier, add a row of NaN to the data."
            )
        rows = union_of([rows, at[np.unique(at.values, return_index=True)[1]]])
        wanted = np.searchsorted(*ranks_among([rows, at]), side="right") - 1
        if len(rows) > len(of_data) and not model.timed:
            _warn_about_new_rows()
    inputs = inputs_at(name, inputs, rows, times, axis)
    return Schedule((rows,), inputs, places_in(rows, times), wanted, (rows if at is None else at,))


def _warn_about_new_rows() -> None:
    warn(
        "at adds rows between the data's, and this model's transition takes one whole step at each. Unless it leaves "
        "the state as it is, give the model timed=True and use when.interval."
    )


def require_stamp_for_each_row(times: Times, sizes: tuple[int, ...]) -> None:
    if (shape := shape_of(times)) not in (sizes, sizes[-1:]):
        shapes = " or ".join(dict.fromkeys(map(str, (sizes[-1:], sizes))))
        raise ValueError(f"times must have a stamp for each row of the data, so shape {shapes}, but has shape {shape}.")


def schedule_of(
    name: str, model: Model, times: Times, readings: tuple[int, ...] | None, inputs: Tree, axis: int, wanted: Wanted
) -> Schedule:
    """`readings` has the sizes of their leading axes, and the inputs have their steps along `axis`."""
    at = wanted.at
    if wanted.ahead and readings is not None:
        times, at = _times_ahead(model, times, readings[-1], inputs, wanted)
    if readings is not None:
        require_stamp_for_each_row(times, readings)
    if at is None and not stamped_in(inputs):
        of_result = None if wanted.ahead else times
        return Schedule(times, inputs, of_result=of_result, ahead=wanted.ahead)
    if isinstance(times, tuple) and (at is None or isinstance(at, tuple)):
        return _merged(name, model, times[0], None if at is None else at[0], inputs, axis, wanted.ahead)
    if leaves := stamped_in(inputs):
        raise TypeError(f"at must be known, and not traced, since {leaves[0].name} has stamps of its own to merge.")
    assert at is not None
    if not (model.timed or wanted.ahead):
        _warn_about_new_rows()
    return _traced(name, times, at, inputs, axis, wanted.ahead)._replace(of_result=at)
