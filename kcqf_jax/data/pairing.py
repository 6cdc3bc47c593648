"""Pair rows by their stamps, and runs by their labels, and not by their positions."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._support.types import Given
from ..status import warn
from .spacing import uneven_steps
from .stamps import NUMBERS, Stamps, end_to_end, ranks_among
from .tables import Runs, Table


def is_labelled(stamps: Stamps | None) -> bool:
    return stamps is not None and len(stamps) > 0 and not stamps.is_default


def _places_of(wanted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Where each wanted rank lies among the held ones, or -1."""
    places = np.full(max(wanted.max(initial=0), held.max(initial=0)) + 1, -1)
    places[held] = np.arange(len(held))
    return places[wanted]


def _in_their_own_order(ranks: list[np.ndarray]) -> np.ndarray | None:
    """The one order of all the ranks that keeps that of each list, or None if there is none or more than one."""
    queues, order = [own.tolist()[::-1] for own in ranks], []
    left = [set(queue) for queue in queues]
    while heads := {queue[-1] for queue in queues if queue}:
        free = [
            h for h in heads if all(h not in own or h == queue[-1] for own, queue in zip(left, queues, strict=True))
        ]
        if len(free) != 1:
            return None
        order += free
        for own, queue in zip(left, queues, strict=True):
            if free[0] in own:
                own.remove(queue.pop())
    return np.array(order)


def ranks_with_repeats(each: Sequence[Stamps]) -> list[np.ndarray]:
    """As `ranks_among`, but a stamp's second appearance in a list ranks just after its first, and so on."""
    most, found = max(map(len, each)), []
    for ranks in ranks_among(each):
        order, repeats = np.argsort(ranks, kind="stable"), np.empty(len(ranks), np.int64)
        repeats[order] = np.arange(len(ranks)) - np.searchsorted(ranks[order], ranks[order])
        found.append(ranks.astype(np.int64) * most + repeats)
    dense = np.unique(np.concatenate(found), return_inverse=True)[1]
    return np.split(dense, list(itertools.accumulate(map(len, each)))[:-1])


def _require_mergeable(what: str, own: dict[str, Stamps], may_repeat: bool) -> None:
    kinds = {name: stamps.kind for name, stamps in own.items()}
    if len(set(kinds.values())) > 1:
        raise ValueError(
            f"{what} must have labels of one kind to be paired, but have {kinds}. "
            "Convert them, as with .tz_localize() for dates that have no time zone."
        )
    for name, stamps in own.items():
        if stamps.missing.any():
            raise ValueError(
                f"{what} are paired by their stamps, but that of row {np.argmax(stamps.missing)} of {name} is "
                "missing. Fill it in, or drop the row."
            )
    if repeating := [name for name, stamps in own.items() if not (may_repeat or stamps.is_unique)]:
        raise ValueError(
            f"{what} have different labels, so those must be unique, but repeat in {repeating}. "
            "Give the model timed=True, or number the repeats with groupby(...).cumcount() in the index too."
        )


def on_common_stamps(what: str, tables: dict[str, Table], axis: int, timed: bool) -> dict[str, Table]:
    """Tables that have stamps, each with a row for every stamp that any of them has."""
    own = {name: table.stamps for name, table in tables.items() if table.stamps is not None and len(table.stamps)}
    each = list(own.values())
    if not each or all(table.stamps == each[0] for table in tables.values()):
        return tables
    _require_mergeable(what, own, timed and each[0].is_sortable)
    ranks = ranks_with_repeats(each) if timed else ranks_among(each)
    order = None if each[0].is_sortable else _in_their_own_order(ranks)
    if order is None:
        order = np.unique(np.concatenate(ranks))
        if not each[0].is_sortable:
            warn(
                f"{what} are labelled by text, and their own orders do not tell which row comes first. They are "
                "filtered in alphabetical order. Give them one index, as a frame has, or dates."
            )
    places = {name: _places_of(order, held) for name, held in zip(own, ranks, strict=True)}
    whole = (stamps for name, stamps in own.items() if np.array_equal(places[name], np.arange(len(order))))
    union = next(whole, None) or end_to_end(each)[_places_of(order, np.concatenate(ranks))]
    return {
        name: dataclasses.replace(table.taken(places.get(name, np.full(len(order), -1)), axis), stamps=union)
        for name, table in tables.items()
    }


def _comparable(wanted: Stamps, own: Stamps) -> tuple[Stamps, Stamps] | None:
    """A frame has both a column of time and an index, and may share either with the other side."""

    def choices(stamps: Stamps) -> list[Stamps]:
        return [stamps, *([Stamps.of_index(stamps.index)] if stamps.in_a_column and stamps.index is not None else [])]

    def is_a_value(stamps: Stamps) -> bool:
        """A column of numbers may be meant as a reading or an input, so it is paired only with its namesake."""
        return stamps.kind == NUMBERS and stamps.in_a_column

    def go_together(a: Stamps, b: Stamps) -> bool:
        return a.kind == b.kind and (a.name == b.name or not (is_a_value(a) or is_a_value(b)))

    pairs = list(itertools.product(choices(wanted), choices(own)))
    alike = [(a, b) for a, b in pairs if go_together(a, b)]
    if not alike or (wanted.is_dated and own.is_dated):  # dates that cannot be compared are a fault to report
        return None if is_a_value(wanted) or is_a_value(own) else (wanted, own)
    return alike[0]


class Paired(NamedTuple):
    table: Table
    ahead: Stamps | None = None  # of the rows that follow the wanted ones
    skips_rows: bool = False  # whether some of its rows lay between the wanted ones


def _places_in(wanted: Stamps, own: Stamps) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """Where the wanted stamps lie, where the later ones do, and whether any lie between. None if some are lacking."""
    if own.kind != wanted.kind:
        return None
    ranks, held = ranks_among([wanted, own])
    if own[: len(wanted)] == wanted:
        places = np.arange(len(wanted))
    elif not (own.is_unique and wanted.is_unique) or (places := _places_of(ranks, held)).min() < 0:
        return None
    others = np.setdiff1d(np.arange(len(own)), places)
    order = held if own.is_sortable else np.arange(len(own))
    later = others[order[others] >= order[places].max()]
    between = (order[others] > order[places].min()) & (order[others] < order[places].max())
    return places, later[np.argsort(order[later], kind="stable")], bool(between.any()) and not own.levels


def in_order_of(wanted: Stamps | None, table: Table, name: str, axis: int, strict: bool, ahead: int = 0) -> Paired:
    """The table's rows for those stamps, and `ahead` more. Unless `strict`, other stamps are paired by position."""
    if wanted is None or table.stamps is None or not (len(wanted) and len(table.stamps)):
        return Paired(table)
    if (pair := _comparable(wanted, table.stamps)) is None:
        return Paired(table)
    wanted, own = pair
    if not (is_labelled(wanted) or is_labelled(own)) or (own == wanted and not ahead):
        return Paired(table)
    if (found := _places_in(wanted, own)) is not None:
        places, later, skips_rows = found
        if not (is_labelled(wanted) and is_labelled(own)):  # row numbers are no reason to leave rows out
            return Paired(table.taken(np.concatenate([places, later]), axis))
        rows = np.concatenate([places, later[:ahead]])
        if ahead and len(later) < ahead:
            raise ValueError(
                f"{name} must have a row for each of the {ahead} steps after {wanted.labels[-1]}, where the data end, "
                f"but has {len(later)}. It runs from {own.in_order().span}."
            )
        if ahead and not len(uneven_steps(wanted)) and len(uneven := uneven_steps(own[rows])):
            before, after = own[rows].labels[int(uneven[0]) :][:2]
            warn(
                f"The data come in even steps, but {name} then goes from {before} to {after}. Its rows are taken as "
                "the next steps all the same. Date them for the steps ahead, or pass .to_numpy() if that is meant."
            )
        return Paired(table.taken(rows, axis), own[later[:ahead]] if ahead else None, skips_rows)
    if is_labelled(wanted) and is_labelled(own):
        message = _unpaired(name, wanted, own)
        if strict and not (wanted.in_a_column or own.in_a_column):
            raise ValueError(message)
        warn(f"{message} They are paired by position now.")
    return Paired(table)


def _unpaired(name: str, wanted: Stamps, own: Stamps) -> str:
    if wanted.missing.any() or own.missing.any():
        stamps, whose = (own, name) if own.missing.any() else (wanted, "the data")
        cause = f"the stamp of row {np.argmax(stamps.missing)} of {whose} is missing. Fill it in"
    elif wanted.kind != own.kind:
        cause = f"those are {wanted.kind}, and its own {own.kind}. Convert them"
    elif wanted.is_ambiguous or own.is_ambiguous:
        cause = f"its own run from {own.span}, and as text the day may come before the month or after. Parse them"
    else:
        cause = f"its own are others or repeat: {own.span}. Reindex it"
    return (
        f"{name} must have a row for each label of the data, which run from {wanted.span}, but {cause}, or pass "
        ".to_numpy() to pair the rows by position."
    )


def runs_in_order_of(wanted: Stamps | None, batch: Given, name: str) -> Given:
    """A `Table` or `Runs` with its runs in the order of those labels, if it has labels too."""
    own = batch.runs if isinstance(batch, Table | Runs) else None
    if wanted is None or own is None or own == wanted or not (len(wanted) and len(own)):
        return batch
    if (found := _places_in(wanted, own)) is None or (len(own) > len(wanted) and wanted.is_default):
        if is_labelled(wanted) and is_labelled(own):
            warn(
                f"{name} must have the data's runs, which are labelled {wanted.span}, but has {own.span}. They are "
                "paired by position now. Reindex it, or pass .to_numpy() if that is meant."
            )
        return batch
    if isinstance(batch, Runs):
        return Runs(tuple(batch.each[run] for run in found[0]), wanted)
    return dataclasses.replace(batch.taken(found[0], 0), runs=wanted)


def shared_by(each: Sequence[Stamps | None]) -> Stamps | None:
    """The stamps that all have, if there are any."""
    return functools.reduce(lambda shared, own: shared if shared == own else None, each) if each else None
