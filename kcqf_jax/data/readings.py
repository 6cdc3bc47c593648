"""Find the labelled objects among the readings, and put them on one set of stamps."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np

from .._support.types import Given, Tree
from .arrays import to_array
from .channels import is_named_tuple
from .containers import as_table
from .pairing import on_common_stamps, runs_in_order_of
from .stamps import Stamps
from .tables import Axes, Runs, Table


class Readings(NamedTuple):
    tree: Tree  # dicts, named tuples and lists of tables and arrays
    stamps: list[Stamps | None]  # one entry, or one for each run of a batch that came run by run
    runs: Stamps | None = None


def _is_leaf(node: Given) -> bool:
    return not (isinstance(node, dict) or is_named_tuple(node))


def _leaves(name: str, tree: Tree) -> dict[str, Given]:
    """What each channel holds, by its name as the user would write it, and in the user's order."""
    if _is_leaf(tree):
        return {name: tree}
    parts = [(f"[{label!r}]", part) for label, part in tree.items()] if isinstance(tree, dict) else []
    parts = parts or [(f".{label}", part) for label, part in zip(getattr(tree, "_fields", ()), tree, strict=True)]
    return {label: leaf for suffix, part in parts for label, leaf in _leaves(name + suffix, part).items()}


def _mapped(function: Callable[[str, Given], Given], name: str, tree: Tree) -> Tree:
    def at(path: tuple, leaf: Given) -> Given:
        return function(name + jax.tree_util.keystr(path), leaf)

    return jax.tree.map_with_path(at, tree, is_leaf=_is_leaf)


def _has_stamps(tree: Tree) -> bool:
    return any(isinstance(leaf, Table) and leaf.stamps is not None for leaf in jax.tree.leaves(tree, _is_leaf))


def _with_tables(name: str, data: Given, axes: Axes) -> Tree:
    """Dicts and named tuples hold channels. Any other list or tuple runs along the first axis."""
    data = as_table(name, data, axes)
    if isinstance(data, Runs):  # from one frame, in which a run may lack rows
        each = on_common_stamps(
            f"The runs of {name}", {f"run {i}": run for i, run in enumerate(data.each)}, 0, axes.timed
        )
        return Runs(tuple(each.values()), data.runs)
    if isinstance(data, Mapping):
        return {label: _with_tables(f"{name}[{label!r}]", part, axes) for label, part in data.items()}
    if is_named_tuple(data):
        return type(data)(*(_with_tables(name, part, axes) for part in data))
    if not isinstance(data, list | tuple) or not axes.leading or all(isinstance(item, int | float) for item in data):
        return data
    each = [_with_tables(name, item, axes.within) for item in data]
    return Runs(tuple(each)) if axes.leading == 2 and any(map(_has_stamps, each)) else each


def _merged(name: str, tree: Tree, axis: int, timed: bool) -> tuple[Tree, Stamps | None]:
    """Each channel with a row for every stamp that any of them has."""
    if _is_leaf(tree):
        return tree, tree.stamps if isinstance(tree, Table) else None
    tables = {label: leaf for label, leaf in _leaves(name, tree).items() if _has_stamps(leaf)}
    if not tables:
        return tree, None
    tables = on_common_stamps(f"The channels of {name}", tables, axis, timed)
    return _mapped(tables.get, name, tree), next(iter(tables.values())).stamps


def run_of(batch: Given, run: int, name: str) -> Tree:
    if isinstance(batch, Runs):
        return batch.each[run]
    return batch.of_run(run) if isinstance(batch, Table) else to_array(name, batch)[run]


def count_of_runs(batch: Given, name: str) -> int:
    if isinstance(batch, Runs):
        return len(batch.each)
    shape = np.shape(batch.columns[0] if isinstance(batch, Table) else to_array(name, batch))
    return shape[0] if shape else 0


def labelled_readings(name: str, data: Given, axes: Axes) -> Readings:
    tree, runs = _with_tables(name, data, axes), None
    if axes.runs:
        labelled = (leaf.runs for leaf in _leaves(name, tree).values() if isinstance(leaf, Table | Runs))
        runs = next((labels for labels in labelled if labels is not None), None)
        tree = _mapped(lambda label, leaf: runs_in_order_of(runs, leaf, label), name, tree)
    if not axes.runs or not any(isinstance(leaf, Runs) for leaf in _leaves(name, tree).values()):
        tree, stamps = _merged(name, tree, int(axes.runs), axes.timed)
        return Readings(tree, [stamps], runs)
    counts = {label: count_of_runs(leaf, label) for label, leaf in _leaves(name, tree).items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"The channels of {name} must have one number of runs, but have {counts}.")
    each = [
        _merged(name, _mapped(lambda label, leaf, run=run: run_of(leaf, run, label), name, tree), 0, axes.timed)
        for run in range(max(counts.values()))
    ]
    return Readings([run for run, _ in each], [stamps for _, stamps in each], runs)


def without_stamps_in(readings: Readings, is_read: Callable[[Given], bool]) -> Readings:
    """A column of numbers that is named for time is no stamp if it is one of the readings."""

    def kept(stamps: Stamps | None) -> Stamps | None:
        if stamps is None or stamps.is_dated or not stamps.in_a_column or not is_read(stamps.name):
            return stamps
        return None if stamps.index is None else Stamps.of_index(stamps.index)

    return readings._replace(stamps=list(map(kept, readings.stamps)))
