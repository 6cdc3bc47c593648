"""Put readings, inputs and the times that a result is wanted at on one list of rows.

A row that only an input or a wanted time has is a row with no reading. An input holds over the interval that ends at
its stamp, so each row takes the first input that is not earlier.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._support.checks import is_traced
from .._support.types import Given, Tree
from ..status import warn
from .arrays import to_array
from .inputs import is_leaf, joined_runs
from .pairing import ranks_with_repeats
from .spacing import following, is_even
from .stamps import NUMBERS, Stamps, end_to_end, ranks_among
from .tables import Table
from .times import as_times, require_known

Places = Given  # an array of row numbers, which is traced if the stamps are


@dataclasses.dataclass(frozen=True)
class Stamped:
    """A leaf of the inputs whose rows are not those of the readings. Pairing by labels passes it by."""

    table: Table
    name: str
    stamps: Stamps


def with_own_stamps(name: str, inputs: Tree, times: Stamps | None, of_readings: Stamps | None) -> Tree:
    """The inputs, with each leaf marked whose labels are times, and differ from the readings'."""

    def mark(path: tuple, leaf: Given) -> Given:
        own = leaf.stamps if isinstance(leaf, Table) else None
        if own is None or own.is_default or own.levels or not own.is_sortable or own in (times, of_readings):
            return leaf
        of_index = None if of_readings is None else of_readings.index
        if of_index is not None and not own.in_a_column and of_index.equals(own.index):
            return leaf
        may_number_rows = own.kind == NUMBERS and own.values.dtype.kind in "iu" and not own.tells_time
        if may_number_rows and (of_readings is None or of_readings.in_a_column or of_readings != times):
            return leaf
        require_known(label := name + jax.tree_util.keystr(path), stamps := as_times(label, own))
        return Stamped(leaf, label, stamps)

    return jax.tree.map_with_path(mark, inputs, is_leaf=is_leaf)


def stamped_in(inputs: Tree) -> list[Stamped]:
    return [leaf for leaf in jax.tree.leaves(inputs, is_leaf) if isinstance(leaf, Stamped)]


def as_tables(inputs: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.table if isinstance(leaf, Stamped) else leaf, inputs, is_leaf=is_leaf)


def require_one_kind(each: dict[str, Stamps]) -> None:
    if len({stamps.kind for stamps in each.values()}) > 1:
        raise ValueError(
            f"The stamps must be of one kind to be merged, but are { {name: own.kind for name, own in each.items()} }. "
            "Convert them, as with .tz_localize() for dates that have no time zone."
        )


def union_of(each: list[Stamps]) -> Stamps:
    """In order. A stamp appears as often as it does in the list that repeats it most."""
    ranks = np.concatenate(ranks_with_repeats(each))
    return end_to_end(each)[np.unique(ranks, return_index=True)[1]]


def places_in(rows: Stamps, own: Stamps) -> np.ndarray:
    """Where each of these stamps lies among the rows, or -1."""
    held, wanted = ranks_with_repeats([rows, own])
    places = np.minimum(np.searchsorted(held, wanted), len(held) - 1)
    return np.where(held[places] == wanted, places, -1)


def holding_or_last(rows: Stamps, own: Stamps) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the place of the input that holds there, and whether it comes after the last, and so takes that.

    Rows that share a stamp take its inputs in turn.
    """
    wanted, held = ranks_among([rows, own])
    order = np.argsort(held, kind="stable")
    first, after = (np.searchsorted(held[order], wanted, side) for side in ("left", "right"))
    repeat = np.arange(len(wanted)) - np.searchsorted(wanted, wanted)
    places = np.where(after > first, np.minimum(first + repeat, after - 1), first)
    return order[np.minimum(places, len(held) - 1)], first == len(held)


def warn_if_outlasted(name: str, rows: Stamps, own: Stamps, places: np.ndarray, is_late: np.ndarray) -> None:
    """For the results of `holding_or_last`."""
    if is_late.any():
        warn(
            f"{name} ends at {own.labels[int(places[-1])]}, but the rows go on to {rows.labels[-1]}. An input holds "
            f"over the interval that ends at its stamp, so {is_late.sum():,} rows have none, and take the last one."
        )


def holding_at(rows: Stamps, own: Stamps, name: str) -> np.ndarray:
    """Those places, with a warning if any row comes after the last input."""
    places, is_late = holding_or_last(rows, own)
    warn_if_outlasted(name, rows, own, places, is_late)
    return places


def taken(leaf: Given, places: Places, axis: int, name: str) -> Given:
    leaf = joined_runs(name, leaf)
    if isinstance(leaf, Table) and not is_traced(places):
        return dataclasses.replace(leaf.taken(places, axis), stamps=None)
    array = to_array(name, leaf)
    return (jnp if is_traced((array, places)) else np).take(array, places, axis)


def rows_in(leaf: Given, axis: int, name: str) -> int | None:
    leaf = joined_runs(name, leaf)
    shape = np.shape(leaf.columns[0] if isinstance(leaf, Table) else to_array(name, leaf))
    return shape[axis] if len(shape) > axis else None


def inputs_at(name: str, inputs: Tree, rows: Stamps, of_the_rest: Stamps, axis: int) -> Tree:
    """The inputs with an entry for each row. A leaf with no stamps of its own has those `of_the_rest`."""

    def at_rows(path: tuple, leaf: Given) -> Given:
        label = name + jax.tree_util.keystr(path)
        if isinstance(leaf, Stamped):
            return taken(leaf.table, holding_at(rows, leaf.stamps, label), axis, label)
        require_rows(label, leaf, len(of_the_rest), axis)
        return taken(leaf, holding_at(rows, of_the_rest, label), axis, label)

    return jax.tree.map_with_path(at_rows, inputs, is_leaf=is_leaf)


def held_at(inputs: Tree, times: Stamps, axis: int) -> Tree:
    """Each leaf that has stamps of its own, at these times. They may come in any order."""
    order = np.argsort(times.values, kind="stable")

    def at_times(leaf: Given) -> Given:
        if not isinstance(leaf, Stamped):
            return leaf
        require_one_kind({"the result": times, leaf.name: leaf.stamps})
        return taken(leaf.table, holding_at(times[order], leaf.stamps, leaf.name)[np.argsort(order)], axis, leaf.name)

    return jax.tree.map(at_times, inputs, is_leaf=is_leaf)


def require_rows(name: str, leaf: Given, count: int, axis: int) -> None:
    if (found := rows_in(leaf, axis, name)) != count:
        raise ValueError(
            f"{name} must have one entry for each of {count} steps, or stamps of its own as a Series has, but has "
            f"{found or 'no axis for them'}."
            + " If each run of a batch has its own, pass per_run_inputs=True."
            * (rows_in(leaf, 1, name) == count)
        )


def spread_out(ys: Given, places: Places, count: int, axis: int) -> Given:
    """The readings at these places among that many rows, with gaps between. Each run may have places of its own."""
    xp = jnp if is_traced((ys, places)) else np
    where = (np.arange(len(ys))[:, None], places) if places.ndim == 2 else (slice(None),) * axis + (places,)
    gaps = xp.full((*ys.shape[:axis], count, *ys.shape[axis + 1 :]), np.nan, ys.dtype)
    if isinstance(gaps, jax.Array):
        return gaps.at[where].set(ys)
    gaps[where] = ys
    return gaps


def continued(times: Stamps, steps: int) -> Stamps | None:
    """The next stamps, if these come in even steps by the clock or by a calendar."""
    if not times.in_a_column and (index := following(times.index, steps)) is not None:
        return as_times("times", Stamps.of_index(index))
    if len(times) < 2 or not is_even(times):
        return None
    span, counts = times.values[-1] - times.values[0], np.arange(1, steps + 1)
    step = span / (len(times) - 1) if times.values.dtype.kind == "f" else span // (len(times) - 1)
    values = times.values[-1] + step * counts.astype(np.int64)
    return Stamps(values, times.kind, values, np.zeros(steps, bool), times.name)
