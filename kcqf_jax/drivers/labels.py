"""Pair the rows of labelled data by their labels, and not by their positions."""

import functools
from collections.abc import Mapping

import jax
import numpy as np

from .._support.types import External, Given, Inputs, Tree
from ..status import warn
from .tables import (
    dates_in_a_column,
    is_dated,
    is_pandas,
    is_unlabelled,
    is_xarray,
    reindexed,
    row_labels,
    rows_at,
    with_rows_first,
)
from .timeline import level_of_runs, warn_about_labels


def _indexes(ys: Given, axis: int = 0) -> list[External]:
    """Of a labelled object, or of those in a dict."""
    found = (row_labels(table, axis) for table in (ys.values() if isinstance(ys, Mapping) else [ys]))
    return [index for index in found if index is not None]


def index_of(ys: Given, axis: int = 0) -> External:
    return next(iter(_indexes(ys, axis)), None)


def _kind_of(index: External) -> str:
    """Labels of different kinds are never equal, even where they mean the same time."""
    if type(index).__name__ == "DatetimeIndex":
        return f"dates {'without' if index.tz is None else 'with'} a time zone"
    if type(index).__name__ == "PeriodIndex":
        return str(index.dtype)
    return "numbers" if index.dtype.kind in "iuf" else index.inferred_type


def on_one_index(ys: Given, axis: int = 0) -> Given:
    """A dict of labelled objects, with a row for every label that any of them has."""
    indexes = _indexes(ys, axis)
    if all(index.equals(indexes[0]) for index in indexes[1:]):
        return ys
    own = {name: index for name, table in ys.items() if (index := row_labels(table, axis)) is not None}
    kinds = {name: _kind_of(index) for name, index in own.items() if len(index)}
    if len(set(kinds.values())) > 1:
        raise ValueError(
            f"The channels of ys must have labels of one kind to be paired, but have {kinds}. "
            "Convert them, as with .tz_localize() for dates that have no time zone."
        )
    if repeating := [name for name, index in own.items() if not index.is_unique]:
        raise ValueError(
            f"The channels of ys have different labels, so those must be unique, but repeat in {repeating}. "
            "Number the repeats with groupby(...).cumcount(), and put that in the index too."
        )
    union = functools.reduce(lambda a, b: a.union(b), [index for index in indexes if len(index)])
    return {name: reindexed(table, union, axis) if name in own else table for name, table in ys.items()}


def _places_in(own: External, index: External) -> np.ndarray | None:
    """Where each label of `index` lies in `own`, and then the later ones, as a forecast needs. None if some lack."""
    if not (own.is_unique and index.is_unique) or (places := own.get_indexer(index)).min(initial=0) < 0:
        return None
    others = own[~own.isin(index)].sort_values()
    return np.concatenate([places, own.get_indexer(others[others > index.max()])])


def in_order_of(index: External, table: Given, name: str, axis: int = 0, strict: bool = True) -> Given:
    """The table with the rows of `index` first. Unless `strict`, other labels are paired by position."""
    own = row_labels(table, axis)
    if own is None or len(own) == 0 or own[: len(index)].equals(index):
        return table
    if (places := _places_in(own, index)) is not None:
        return rows_at(table, places, axis)
    if is_unlabelled(own) or is_unlabelled(index):
        return table
    message = (
        f"{name} must have a row for each label of the data, which run from {index[0]} to {index[-1]}, but its own "
        f"are others or repeat: {own[0]} to {own[-1]}. Reindex it, or pass .to_numpy() to pair the rows by position."
    )
    if strict:
        raise ValueError(message)
    warn(message)
    return table


def each_in_order_of(index: External, tree: Tree, name: str, axis: int = 0, strict: bool = True) -> Tree:
    """`in_order_of` at each leaf."""
    return jax.tree.map_with_path(
        lambda path, leaf: in_order_of(index, leaf, name + jax.tree_util.keystr(path), axis, strict), tree
    )


def turned_inputs(inputs: Inputs, runs: bool = False) -> Inputs:
    """`with_rows_first` at each leaf."""
    return jax.tree.map(lambda leaf: with_rows_first(leaf, runs), inputs, is_leaf=is_xarray)


def index_of_inputs(inputs: Inputs, axis: int = 0) -> External:
    """That of the first input that has one."""
    found = (row_labels(leaf, axis) for leaf in jax.tree.leaves(inputs))
    return next((index for index in found if index is not None and len(index)), None)


def _has_rows_between(inputs: Inputs, index: External, axis: int) -> bool:
    """Whether pairing by label would skip some of the inputs, which then cannot tell the time step."""
    own = index_of_inputs(inputs, axis)
    if own is None or is_unlabelled(own) or (places := _places_in(own, index)) is None:
        return False
    return bool(((own > index.min()) & (own < index.max())).sum() > len(places[1 : len(index) - 1]))


def aligned(index: External, inputs: Inputs, axis: int = 0, strict: bool = True) -> Inputs:
    """The inputs in the order of the readings' index, or without one in that of the first input that has labels."""
    index = index if index is not None and len(index) else index_of_inputs(inputs, axis)
    if index is None:
        return inputs
    single_level = getattr(index, "nlevels", 1) == 1
    warn_about_labels(index, inputs is not None and not (single_level and _has_rows_between(inputs, index, axis)))
    return each_in_order_of(index, inputs, "inputs", axis, strict)


def one_history(ys: Given, inputs_may_tell: bool) -> Given:
    """One sequence's readings, with time first and the channels on one index."""
    ys = on_one_index(with_rows_first(ys))
    if (index := index_of(ys)) is None or is_unlabelled(index):
        warn_about_labels(dates_in_a_column(ys), inputs_may_tell)
    return ys


def _by_run(table: Given) -> Given:
    """A list of runs, from a pandas object whose MultiIndex tells them apart."""
    if not is_pandas(table) or table.index.nlevels != 2 or (level := level_of_runs(table.index)) is None:
        return table
    runs = [run.droplevel(level) for _, run in table.groupby(level=level, sort=False)]
    return list(on_one_index(dict(enumerate(runs))).values())


def many_histories(ys: Given, inputs_may_tell: bool) -> tuple[Given, External]:
    """A batch's readings, with the runs first and then time. Also the labels of its steps, if all runs share them."""
    if isinstance(ys, Mapping) and not is_xarray(ys):
        parts = {name: many_histories(part, inputs_may_tell) for name, part in ys.items()}
        ys, index = {name: part[0] for name, part in parts.items()}, next(iter(parts.values()), [None])[-1]
        ys = on_one_index(ys, 1)
        return ys, index if index_of(ys, 1) is None else _unless_unlabelled(index_of(ys, 1))
    ys = with_rows_first(ys, runs=True)
    if is_pandas(ys) and ys.ndim == 2 and ys.index.nlevels == 1:
        if is_dated(ys.index) and ys.columns.dtype.kind == "O" and not is_dated(ys.columns):
            warn("ys has dates down its rows, but a batch has a run in each row. Pass ys.T if each column is a run.")
        return ys, ys.columns if is_dated(ys.columns) else None
    if not isinstance(ys := _by_run(ys), list | tuple):
        return ys, _unless_unlabelled(index_of(ys, 1))
    if not any(isinstance(run, Mapping) or is_pandas(run) or is_xarray(run) for run in ys[:1]):
        return ys, None
    ys = [one_history(run, inputs_may_tell) for run in ys]
    indexes = [index_of(run) for run in ys]
    if all(index is not None and index.equals(indexes[0]) for index in indexes):
        return ys, _unless_unlabelled(indexes[0])
    for index in indexes:
        warn_about_labels(index, inputs_may_tell)
    return ys, None


def _unless_unlabelled(index: External) -> External:
    return None if is_unlabelled(index) else index


@jax.tree_util.register_static
class Labels:
    """An index as static data, so that a pytree can keep it without gaining a leaf."""

    def __init__(self, index: External) -> None:
        self.index = index

    def __hash__(self) -> int:
        return len(self.index)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and (other.index is self.index or other.index.equals(self.index))
