"""The inputs: any pytree, whose labelled leaves are paired with the readings. True states are paired the same way."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from .._support.calls import filter_jit
from .._support.types import Given, Inputs, Tree
from ..engine.binding import bind
from ..engine.tracing import MISTAKES, indexes_by_name
from ..model import Model
from ..status import warn
from .arrays import as_input, holds_numbers, to_array
from .channels import Channels
from .containers import as_table
from .pairing import in_order_of, is_labelled, runs_in_order_of, shared_by
from .readings import count_of_runs, run_of
from .stamps import Stamps
from .tables import Axes, Runs, Table, with_like_columns


def _is_list_of_numbers(node: Given) -> bool:
    return isinstance(node, list) and all(
        item is None or isinstance(item, numbers.Real) or _is_list_of_numbers(item) for item in node
    )


def is_leaf(node: Given) -> bool:
    return _is_list_of_numbers(node) or isinstance(node, Table | Runs)


def _is_one_run(table: Given) -> bool:
    """An undated frame, or a DataArray with more than time, may as well be one leaf that holds all the runs."""
    if not isinstance(table, Table):
        return False
    if table.names is None:
        return table.columns[0].ndim == 1
    return table.needs_names and table.stamps is not None and table.stamps.tells_time


def _as_runs(name: str, items: list[Given], axes: Axes) -> Tree:
    """A list of runs as `Runs`, or a dict of those if each run is a dict. None for any other list."""
    each = [as_table(name, item, axes.within) for item in items]
    if not all(isinstance(run, Mapping) and run.keys() == each[0].keys() for run in each):
        return Runs(tuple(with_like_columns(each))) if all(map(_is_one_run, each)) else None
    found = {label: _as_runs(name, [run[label] for run in each], axes) for label in each[0]}
    return None if any(runs is None for runs in found.values()) else found


def tables_in(name: str, tree: Tree, axes: Axes) -> Tree:
    """The tree with a `Table` for each labelled leaf. In a batch, a list of series or of dated frames holds runs."""

    def is_list(node: Given) -> bool:
        return isinstance(node, list)

    def convert(path: tuple, node: Given) -> Given:
        if is_list(node) and not _is_list_of_numbers(node):
            runs = _as_runs(name, node, axes) if axes.leading == 2 else None
            return runs or [convert((*path, jax.tree_util.SequenceKey(i)), item) for i, item in enumerate(node)]
        if not is_list(node) and not jax.tree_util.all_leaves([node]):
            return jax.tree.map_with_path(lambda rest, leaf: convert(path + rest, leaf), node, is_leaf=is_list)
        return as_table(name + jax.tree_util.keystr(path), node, axes)

    return convert((), tree)


def first_labels(tree: Tree, of_runs: bool = False, timed: bool = False) -> Stamps | None:
    """The stamps, or the runs' labels, of the first leaf that has any. Mere row numbers come last."""
    found = []
    for leaf in jax.tree.leaves(tree, is_leaf):
        if isinstance(leaf, Runs):
            found.append(leaf.runs if of_runs else shared_by([run.stamps for run in leaf.each]))
        elif isinstance(leaf, Table):
            found.append(leaf.runs if of_runs else leaf.stamps)
    # A column of numbers is an input like any other, whatever its name, unless the model needs stamps.
    found = [own for own in found if own is not None and len(own) and (timed or own.is_dated or not own.in_a_column)]
    return next(filter(is_labelled, found), next(iter(found), None))


class Pairing(NamedTuple):
    """What the leaves of a tree are paired with."""

    stamps: list[Stamps | None]  # one entry, or one for each run
    runs: Stamps | None
    axes: Axes  # of the leaves
    strict: bool  # whether stamps that do not match are an error, and not a warning
    ahead: int = 0


def paired(name: str, tree: Tree, pairing: Pairing) -> tuple[Tree, tuple[Stamps, ...], bool]:
    """Also the stamps of the rows ahead, for all runs or for each, and whether any leaf skips rows."""
    shared, axes, by_leaf = shared_by(pairing.stamps), pairing.axes, []

    def rows(wanted: Stamps | None, table: Table, label: str, axis: int) -> Table:
        by_leaf[-1].append(in_order_of(wanted, table, label, axis, pairing.strict, pairing.ahead))
        return by_leaf[-1][-1].table

    def pair(path: tuple, leaf: Given) -> Given:
        label = name + jax.tree_util.keystr(path)
        leaf = runs_in_order_of(pairing.runs, leaf, label)
        if not isinstance(leaf, Runs) and (not isinstance(leaf, Table) or leaf.stamps is None):
            return leaf
        by_leaf.append([])
        differ = shared is None and any(map(is_labelled, pairing.stamps))
        if isinstance(leaf, Table) and not (differ and axes.runs):
            if differ and is_labelled(leaf.stamps):
                warn(
                    f"The runs have different stamps, so {label}, which they share, is paired with them by position. "
                    "Give each run its own with per_run_inputs=True, or pass .to_numpy() if that is meant."
                )
            return rows(shared, leaf, label, int(axes.runs))
        count = count_of_runs(leaf, label)
        wanted = pairing.stamps if len(pairing.stamps) == count else [shared] * count
        return Runs(tuple(rows(own, run_of(leaf, run, label), f"{label}[{run}]", 0) for run, own in enumerate(wanted)))

    tree = jax.tree.map_with_path(pair, tree, is_leaf=is_leaf)
    ahead = [tuple(one.ahead for one in each) for each in by_leaf if all(one.ahead is not None for one in each)]
    ahead = [each if shared_by(each) is None else each[:1] for each in ahead if each]
    if any(each != ahead[0] for each in ahead if each[0].kind == ahead[0][0].kind):
        warn(f"The leaves of {name} date the steps ahead differently: {', '.join(each[0].span for each in ahead)}.")
    return tree, next(iter(ahead), ()), any(one.skips_rows for each in by_leaf for one in each)


def joined_runs(name: str, leaf: Given) -> Given:
    """One table for a batch that came run by run."""
    if not isinstance(leaf, Runs):
        return leaf
    shapes = {(run.names, *(column.shape for column in run.columns)) for run in leaf.each}
    if len(shapes) > 1:
        found = sorted({(len(run.columns[0]), str(run.names or "")) for run in leaf.each})
        raise ValueError(
            f"The runs of {name} must have the same number of rows and the same columns, but have {found}."
        )
    columns = tuple(map(np.stack, zip(*(run.columns for run in leaf.each), strict=True)))
    return dataclasses.replace(leaf.each[0], columns=columns, stamps=None)


def _has_names(leaf: Given) -> bool:
    return isinstance(leaf, Table) and bool(leaf.names) and all(isinstance(label, str) for label in leaf.names or ())


def _by_name(table: Table) -> Mapping[str, Table]:
    columns = zip(table.names or (), table.columns, strict=True)
    return {label: Table((column,)) for label, column in columns if holds_numbers(column)}


def _blank_row(name: str, tree: Tree, leading: int) -> Inputs:
    """The lengths do not matter to a trace of the model, so a new one compiles nothing."""
    arrays = jax.tree.map(lambda leaf: to_array(name, leaf), tree, is_leaf=is_leaf)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape[leading:], leaf.dtype), arrays)


@filter_jit
def _wants_names(model: Model, as_vectors: Inputs, by_name: Inputs) -> bool:
    """Whether the model's functions take a frame's columns by name. Without `as_vectors`, some hold text."""
    if as_vectors is not None:
        try:
            bind(model, None, as_vectors)
        except MISTAKES as error:
            if indexes_by_name(error):
                return True
        else:
            return False
    try:
        bind(model, None, by_name)
    except MISTAKES:
        return False
    return True


@filter_jit
def _channels_at(model: Model, u: Inputs, steps: int | None) -> Channels:
    return Channels.of(bind(model, steps, u))


def channels_of(model: Model, name: str, inputs: Tree, axes: Axes) -> Channels:
    return _channels_at(model, _blank_row(name, inputs, axes.leading), 1 if axes.steps else None)


def as_the_model_takes(model: Model, name: str, tree: Tree, axes: Axes) -> Tree:
    """A frame is a vector at each row, unless the model asks for its columns by name. It is then a dict."""
    tree = jax.tree.map(lambda leaf: joined_runs(name, leaf), tree, is_leaf=is_leaf)
    if not (frames := list(filter(_has_names, jax.tree.leaves(tree, is_leaf)))):
        return tree
    by_name = jax.tree.map(lambda leaf: _by_name(leaf) if _has_names(leaf) else leaf, tree, is_leaf=is_leaf)
    are_numbers = all(holds_numbers(column) for frame in frames for column in frame.columns)
    as_vectors = _blank_row(name, tree, axes.leading) if are_numbers else None
    return by_name if _wants_names(model, as_vectors, _blank_row(name, by_name, axes.leading)) else tree


def as_arrays(name: str, tree: Tree) -> Inputs:
    def convert(path: tuple, leaf: Given) -> Given:
        return as_input(name + jax.tree_util.keystr(path), leaf)

    return jax.tree.map_with_path(convert, tree, is_leaf=is_leaf)
