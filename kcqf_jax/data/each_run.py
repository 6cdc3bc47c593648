"""Work out the rows of a batch whose runs differ in their stamps, or in the times that a result is wanted at."""

import jax
import jax.numpy as jnp
import numpy as np

from .._support.checks import is_traced
from .._support.types import Given, Inputs, Tree
from ..model import Model
from .inputs import is_leaf
from .scheduling import Schedule, Wanted, as_traced, require_stamp_for_each_row, schedule_of
from .stamps import Stamps
from .timeline import Places, holding_or_last, require_rows, stamped_in, warn_if_outlasted
from .times import Times, shape_of


def differs_by_run(times: Times, wanted: Wanted) -> bool:
    """Whether rows must be added, and each run needs others."""
    adds_rows = wanted.at is not None or wanted.ahead > 0
    return adds_rows and any(own is not None and len(shape_of(own)) == 2 for own in (times, wanted.at))


def _known(name: str, model: Model, times: tuple, sizes: tuple[int, ...], has_inputs: bool, wanted: Wanted) -> Schedule:
    def of_run(each: Given, run: int) -> Given:
        return each and (each[run % len(each)],)  # one entry serves all runs

    def schedule_for(run: int) -> Schedule:
        own = Wanted(of_run(wanted.at, run), wanted.ahead, of_run(wanted.of_inputs, run))
        try:
            return schedule_of(name, model, of_run(times, run), sizes[1:], None, 0, own)
        except ValueError as error:
            raise ValueError(f"For run {run}, {error}") from None

    each: list[Given] = [schedule_for(run) for run in range(sizes[0])]
    if any(own.of_result is None for own in each):  # the steps ahead have no stamps, and the model needs none
        return Schedule(tuple(own[: sizes[1]] for own in times), None, ahead=wanted.ahead)
    rows, of_result = [own.times[0] for own in each], tuple(own.of_result[0] for own in each)
    if wanted.ahead:
        return Schedule(tuple(rows), None, of_result=of_result, ahead=wanted.ahead)
    # A wanted time that is a reading's adds no row. So some runs have fewer, and end in copies of their last.
    numbers = np.arange(max(map(len, rows)))
    rows = [own[np.minimum(numbers, len(own) - 1)] for own in rows]
    readings, places = (np.stack(part) for part in zip(*((own.readings, own.wanted) for own in each), strict=True))
    holding = _holding(name, [(own, *of_run(times, run)) for run, own in enumerate(rows)]) if has_inputs else None
    return Schedule(tuple(rows), None, readings, places, of_result, input_rows=holding)


def _holding(name: str, pairs: list[tuple[Stamps, Stamps]]) -> np.ndarray:
    """For each run and row, which of its inputs holds there. Only the first run that outlasts them warns."""
    places, is_late = map(np.stack, zip(*(holding_or_last(*pair) for pair in pairs), strict=True))
    run = int(np.argmax(is_late.any(1)))
    warn_if_outlasted(f"In run {run}, {name}", *pairs[run], places[run], is_late[run])
    return places


def _traced(
    name: str, model: Model, times: Times, sizes: tuple[int, ...], has_inputs: bool, wanted: Wanted
) -> Schedule:
    def of_run(times: jax.Array, at: jax.Array | None) -> tuple:
        numbers = jnp.arange(sizes[1]) if has_inputs and not wanted.ahead else None
        own = schedule_of(name, model, times, sizes[1:], numbers, 0, Wanted(at, wanted.ahead))
        return own.times, own.readings, own.wanted, own.inputs

    def for_each_run(name: str, own: Times) -> jax.Array:
        return jnp.broadcast_to(as_traced(name, own), (sizes[0], shape_of(own)[-1]))

    at = None if wanted.at is None else for_each_run("at", wanted.at)
    rows, readings, places, holding = jax.vmap(of_run)(for_each_run("times", times), at)
    return Schedule(rows, None, readings, places, ahead=wanted.ahead, input_rows=holding)


def schedule_of_each_run(
    name: str, model: Model, times: Times, sizes: tuple[int, ...], inputs: Tree, axis: int, wanted: Wanted
) -> Schedule:
    """As `schedule_of`. The inputs stay as they are, and `input_rows` says which of them each row takes."""
    runs, steps = sizes
    if leaves := stamped_in(inputs):
        raise ValueError(
            f"at must be one row for all runs, since {leaves[0].name} has stamps of its own to merge, but has one for "
            "each. Give the inputs the readings' stamps."
        )
    if wanted.at is not None and (shape := shape_of(wanted.at))[:-1] not in ((), (runs,)):
        raise ValueError(f"at must be one row of times, or one for each of {runs} runs, but has shape {shape}.")
    covers_ahead = wanted.at is None and shape_of(times)[-1] == steps + wanted.ahead
    require_stamp_for_each_row(times, (runs, steps + wanted.ahead * covers_ahead))
    for path, leaf in jax.tree.leaves_with_path(inputs, is_leaf):
        require_rows(name + jax.tree_util.keystr(path), leaf, steps + wanted.ahead, axis)
    has_inputs = bool(jax.tree.leaves(inputs, is_leaf))
    if isinstance(times, tuple) and isinstance(wanted.at, tuple | None):
        return _known(name, model, times, sizes, has_inputs, wanted)._replace(inputs=inputs)
    return _traced(name, model, times, sizes, has_inputs, wanted)._replace(inputs=inputs)


def inputs_of_each_run(inputs: Inputs, rows: Places, has_runs: bool) -> Inputs:
    """With an axis for the runs, and those of its entries that each run's `rows` name."""

    def of_leaf(path: tuple, leaf: Given) -> Given:
        if has_runs and len(leaf) != len(rows):
            raise ValueError(
                f"inputs{jax.tree_util.keystr(path)} must have one entry for each of {len(rows)} runs, but has "
                f"{len(leaf)}."
            )
        leaf = jnp.asarray(leaf) if is_traced(rows) else leaf
        return leaf[np.arange(len(rows))[:, None], rows] if has_runs else leaf[rows]

    return jax.tree.map_with_path(of_leaf, inputs)
