"""Pair the rows of pandas objects by their labels, and not by their positions."""

import jax
import numpy as np

from .._support.types import External, Given, Inputs
from ..status import warn


def is_pandas(value: Given) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def index_of(ys: Given) -> External:
    return ys.index if is_pandas(ys) else None


def _is_unlabelled(index: External) -> bool:
    return type(index).__name__ == "RangeIndex" and index.start == 0 and index.step == 1


def in_order_of(index: External, table: External, name: str) -> External:
    """The table with the rows of `index` first, and then any that follow those, as a forecast needs."""
    own = table.index
    if own[: len(index)].equals(index):
        return table
    if own.is_unique and index.is_unique and (places := own.get_indexer(index)).min(initial=0) >= 0:
        others = table[~own.isin(index)].sort_index()
        following = others.index[others.index > index.max()]
        return table.iloc[np.concatenate([places, own.get_indexer(following)])]
    if _is_unlabelled(own) or _is_unlabelled(index):
        return table
    raise ValueError(
        f"{name} must have a row for each label of the data, which run from {index[0]} to {index[-1]}, but its own "
        f"are others or repeat: {own[0]} to {own[-1]}. Reindex it, or pass .to_numpy() to pair the rows by position."
    )


def warn_if_backwards(index: External) -> None:
    if type(index).__name__ in ("DatetimeIndex", "PeriodIndex", "TimedeltaIndex") and not index.is_monotonic_increasing:
        warn("The dates of the data run backwards or out of order, and are filtered as they stand. Use .sort_index().")


def aligned(ys: Given, inputs: Inputs) -> Inputs:
    """The inputs in the order of one sequence of readings, or if that has no labels in that of the first that has."""
    index = next((leaf.index for leaf in (ys, *jax.tree.leaves(inputs)) if is_pandas(leaf) and len(leaf)), None)
    if index is None:
        return inputs
    warn_if_backwards(index)

    def in_order(path: tuple, leaf: Given) -> Given:
        return (
            in_order_of(index, leaf, f"inputs{jax.tree_util.keystr(path)}") if is_pandas(leaf) and len(leaf) else leaf
        )

    return jax.tree.map_with_path(in_order, inputs)
