"""The filter on an ensemble that is kept whole, for `prepare` and `smooth`. Its rows are independent."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _paths
from .._checks import require_memory
from .._trees import map_in_blocks, take
from ..estimate import Estimate
from ..method import row_numbers
from . import auto, ensemble, full, quotient, selection
from .ensemble import Frame
from .plan import Plan, Rule
from .readings import Readings, Table, by_patterns, runs_first


class Stored(NamedTuple):
    """Every field has the steps first."""

    frames: Frame
    prior: tuple[Array, Array]
    inputs: Any
    # Eq. 30 between each state and every reading, (K, K * channels, n); or the choice of Rule.AUTO.
    ranking: Any


def _table(plan: Plan, stored: Stored) -> Table:
    predicted = stored.frames.predicted
    if plan.system.noise_depends:
        return Table(predicted, stored.inputs)
    return Table(predicted.reshape(-1, 1, predicted.shape[-1]), None)


def _candidates(plan: Plan, ys: Array, patterns: int, both_sides: bool) -> Readings:
    """The window at every row of (runs, K, channels), as readings of shape (K, runs or 1, C)."""
    read = ~jnp.isnan(ys[:patterns])
    steps, channels = read.shape[1:]
    count = jnp.cumsum(read, 1, dtype=jnp.int32)
    rows = jnp.broadcast_to(row_numbers(steps)[None, :, None], read.shape)
    pattern, channel = jnp.arange(patterns)[:, None, None], jnp.arange(channels, dtype=jnp.int32)[None, None]
    nth_row = jnp.zeros_like(rows).at[pattern, jnp.where(read, count - 1, steps), channel].set(rows, mode="drop")

    back = jnp.arange(plan.window, dtype=jnp.int32)
    offset = jnp.concatenate([-1 - back, back]) if both_sides else -1 - back
    nth = count[:, :, None] + offset[None, None, :, None]
    used = (nth >= 0) & (nth < count[:, -1:, None])
    pick = lambda values, index: jnp.take_along_axis(values, index.reshape(patterns, -1, channels), 1, mode="clip")
    row = pick(nth_row, jnp.maximum(nth, 0))
    slot = row if plan.system.noise_depends else row * channels + channel
    fields = (pick(ys, row), row, jnp.broadcast_to(channel, row.shape), slot, used)
    candidates = Readings(*(a.reshape(len(a), steps, -1).swapaxes(0, 1) for a in fields))
    return candidates._replace(value=jnp.where(candidates.used, candidates.value, 0))


def _scores(plan: Plan, frames: Frame, frame: Frame, flat_index: Any) -> Array:
    predicted = frames.predicted.reshape(-1, frames.predicted.shape[-1])[flat_index]
    return selection.reference_values(
        plan, predicted, frames.noise_variance.ravel()[flat_index], frame.states, frame.prior
    )


def _choose_by_simulation(plan: Plan, stored: Stored, key: Array, both_sides: bool) -> auto.Choice:
    def simulate(paths: _paths.Paths, item: tuple[Array, Any]) -> tuple[_paths.Paths, tuple[Array, Array]]:
        paths, y = _paths.advance_measured(plan.system, paths, *item)
        return paths, (paths.states, y)

    rows = row_numbers(len(stored.frames.states))
    truth, ys = lax.scan(simulate, auto.begin_pilot(plan, key), (rows, stored.inputs))[1]
    ys = jnp.moveaxis(ys, -1, 0)
    candidates = _candidates(plan, jnp.concatenate([jnp.zeros_like(ys[:1]), ys]), 1, both_sides)
    candidates = candidates._replace(value=candidates.value[:, 1:])  # the first run only set the gapless pattern
    return lax.map(lambda item: auto.choose(plan, _table(plan, stored), *item), (candidates, stored.frames, truth))


def draw(plan: Plan, steps: int, inputs: Any, key: Array, both_sides: bool = False) -> Stored:
    system = plan.system
    ranks_all = plan.rule is Rule.CORRELATION and not both_sides
    require_memory(
        steps * plan.n_samples * (system.state_size + system.channels + 1)
        + ranks_all * steps**2 * system.state_size * system.channels,
        f"Storing n_samples={plan.n_samples:,} trajectories of {steps:,} steps",
        "Use fewer samples or steps, or kx.run, which keeps only a window.",
    )

    def advance(drawn: ensemble.Ensemble, item: tuple[Array, Any]) -> tuple[ensemble.Ensemble, Any]:
        drawn, frame, _ = ensemble.advance(plan, drawn, *item)
        return drawn, (frame, quotient.prior_moments(plan, frame))

    frames, prior = lax.scan(advance, ensemble.begin(plan, key, take(inputs, 0)), (row_numbers(steps), inputs))[1]
    stored = Stored(frames, prior, inputs, None)
    if plan.rule is Rule.AUTO:
        return stored._replace(ranking=_choose_by_simulation(plan, stored, key, both_sides))
    if ranks_all:
        return stored._replace(ranking=lax.map(lambda frame: _scores(plan, frames, frame, slice(None)), frames))
    return stored


def _weigh_rows(plan: Plan, stored: Stored, ys: Array, patterns: int, both_sides: bool) -> Estimate:
    runs, steps, channels = ys.shape
    table = _table(plan, stored)

    def of_row(item: tuple[Array, Readings, Array, Stored]) -> Estimate:
        row, candidates, read, own = item
        ranking = own.ranking
        if plan.rule is Rule.CORRELATION:
            index = candidates.row * channels + candidates.channel
            ranking = _scores(plan, stored.frames, own.frames, index[0])[None] if ranking is None else ranking[index]
        keys = selection.choose(plan, candidates, row, ranking)
        return quotient.estimate(plan, table, keys, own.frames, read, own.prior)

    read = ~jnp.isnan(ys).swapaxes(0, 1)
    items = (
        row_numbers(steps),
        _candidates(plan, ys, patterns, both_sides),
        read,
        take(stored, slice(steps)),
    )
    rows_at_once = plan.block_size // (plan.n_samples * plan.system.state_size * max(runs, plan.n_keys))
    return map_in_blocks(jax.vmap(of_row), items, rows_at_once) if rows_at_once > 1 else lax.map(of_row, items)


def _weigh_all(plan: Plan, stored: Stored, ys: Array, both_sides: bool) -> Estimate:
    stored = take(stored, slice(ys.shape[1]))
    items = (stored.frames, ys.swapaxes(0, 1), row_numbers(ys.shape[1]), stored.inputs)
    observe = lambda log_weights, item: full.observe(plan, log_weights, *item)
    last, filtered = lax.scan(observe, full.begin(plan, len(ys), plan.n_samples), items)
    if not both_sides:
        return filtered

    def smoothed(item: tuple[Frame, Array]) -> Estimate:
        frame, y = item
        return quotient.summarise(plan, full.sums_of(plan, last, frame), frame, ~jnp.isnan(y), lambda: last)

    result = lax.map(smoothed, items[:2])
    return dataclasses.replace(result, status=result.status | filtered.status)


def weigh(plan: Plan, stored: Stored, ys: Array, both_sides: bool = False) -> Estimate:
    """Estimates for readings of shape (runs, steps, channels)."""
    if plan.rule is Rule.FULL:
        largest = plan.block_size // (plan.n_samples * plan.system.state_size)
        return map_in_blocks(lambda block: runs_first(_weigh_all(plan, stored, block, both_sides)), ys, largest)
    return by_patterns(lambda patterns: runs_first(_weigh_rows(plan, stored, ys, patterns, both_sides)), ys)
