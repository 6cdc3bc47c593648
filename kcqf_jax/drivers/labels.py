"""Pair the rows of pandas objects by their labels, and not by their positions."""

import functools
import warnings
from collections.abc import Mapping

import jax
import numpy as np

from .._support.checks import import_extra
from .._support.types import External, Given, Inputs
from ..status import warn

_DATED = ("DatetimeIndex", "PeriodIndex", "TimedeltaIndex")


def is_pandas(value: Given) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def is_polars(value: Given) -> bool:
    return type(value).__module__.startswith("polars.") and hasattr(value, "to_numpy")


def is_frame(value: Given) -> bool:
    return (is_pandas(value) or is_polars(value)) and len(value.shape) == 2


def _indexes(ys: Given) -> list[External]:
    """Of a pandas object, or of those in a dict."""
    return [table.index for table in (ys.values() if isinstance(ys, Mapping) else [ys]) if is_pandas(table)]


def index_of(ys: Given) -> External:
    return next(iter(_indexes(ys)), None)


def on_one_index(ys: Given) -> Given:
    """A dict of pandas objects, with a row for every label that any of them has."""
    indexes = _indexes(ys)
    if all(index.equals(indexes[0]) for index in indexes[1:]):
        return ys
    if repeating := [name for name, table in ys.items() if is_pandas(table) and not table.index.is_unique]:
        raise ValueError(
            f"The channels of ys have different labels, so those must be unique, but repeat in {repeating}. "
            "Number the repeats with groupby(...).cumcount(), and put that in the index too."
        )
    union = functools.reduce(lambda a, b: a.union(b), indexes)
    return {name: table.reindex(union) if is_pandas(table) else table for name, table in ys.items()}


def _frequency_of(index: External) -> External:
    with warnings.catch_warnings(action="ignore"):  # that it will be an offset and not a string; either will do
        return index.freq or index.inferred_freq


def following(index: External, steps: int) -> External:
    """The next labels of a regular index of dates, or else None."""
    if type(index).__name__ not in _DATED or not index.is_monotonic_increasing or not index.is_unique:
        return None
    pandas = import_extra("pandas", "tables")
    if isinstance(index, pandas.PeriodIndex):
        both = pandas.period_range(index[0], periods=len(index) + steps, freq=index.freq, name=index.name)
    elif frequency := _frequency_of(index):
        make = pandas.date_range if isinstance(index, pandas.DatetimeIndex) else pandas.timedelta_range
        both = make(index[0], periods=len(index) + steps, freq=frequency, name=index.name, unit=index.unit)
    else:
        return None
    return both[len(index) :] if both[: len(index)].equals(index) else None


def _is_unlabelled(index: External) -> bool:
    return type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1


def in_order_of(index: External, table: External, name: str) -> External:
    """The table with the rows of `index` first, and then any that follow those, as a forecast needs."""
    own = table.index
    if own[: len(index)].equals(index):
        return table
    if own.is_unique and index.is_unique and (places := own.get_indexer(index)).min(initial=0) >= 0:
        others = table[~own.isin(index)].sort_index()
        later = others.index[others.index > index.max()]
        return table.iloc[np.concatenate([places, own.get_indexer(later)])]
    if _is_unlabelled(own) or _is_unlabelled(index):
        return table
    raise ValueError(
        f"{name} must have a row for each label of the data, which run from {index[0]} to {index[-1]}, but its own "
        f"are others or repeat: {own[0]} to {own[-1]}. Reindex it, or pass .to_numpy() to pair the rows by position."
    )


def warn_if_backwards(index: External) -> None:
    if type(index).__name__ in _DATED and not index.is_monotonic_increasing:
        warn("The dates of the data run backwards or out of order, and are filtered as they stand. Use .sort_index().")


def aligned(ys: Given, inputs: Inputs) -> Inputs:
    """The inputs in the order of one sequence of readings, or if that has no labels in that of the first that has."""
    index = next((index for data in (ys, *jax.tree.leaves(inputs)) for index in _indexes(data) if len(index)), None)
    if index is None:
        return inputs
    warn_if_backwards(index)

    def in_order(path: tuple, leaf: Given) -> Given:
        return (
            in_order_of(index, leaf, f"inputs{jax.tree_util.keystr(path)}") if is_pandas(leaf) and len(leaf) else leaf
        )

    return jax.tree.map_with_path(in_order, inputs)
