"""The filter one row at a time, keeping only a window of the ensemble."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _paths
from .._trees import detached, even_blocks, map_in_blocks, recomputed, scan_in_blocks, take
from ..estimate import Estimate
from ..method import row_numbers
from ..status import Status, flag
from . import auto, ensemble, full, likelihood, quotient, selection, window
from .ensemble import Ensemble, Frame
from .plan import Plan, Rule
from .readings import by_patterns, runs_first
from .window import Window


class Carry(NamedTuple):
    ensemble: Ensemble
    memory: Any  # a Window, or with Rule.FULL the log weights
    pilot: tuple[_paths.Paths, Window] | None  # the simulated runs of Rule.AUTO


def start(plan: Plan, key: Array, u: Any) -> Carry:
    return _first_carry(plan, ensemble.begin(plan, key, u), key, u, 1, 1)


def _first_carry(plan: Plan, drawn: Ensemble, key: Array, u: Any, runs: int, patterns: int) -> Carry:
    samples = drawn.paths.draws.count
    if plan.rule is Rule.FULL:
        return Carry(drawn, full.begin(plan, runs, samples), None)
    pilot = None
    if plan.rule is Rule.AUTO:
        pilot = auto.begin_pilot(plan, key), window.empty(plan, auto.pilot_runs(plan), 1, samples, u)
    return Carry(drawn, window.empty(plan, runs, patterns, samples, u), pilot)


def _advance_pilot(plan: Plan, pilot: tuple[_paths.Paths, Window], frame: Frame, row: Array, u: Any) -> Any:
    paths, y = _paths.advance_measured(plan.system, pilot[0], row, u)
    always = jnp.ones((1, len(y)), bool)
    paths, seen = detached(
        (paths, window.push(plan, pilot[1], y.T, always, frame.predicted, frame.noise_variance, row, u))
    )
    return (paths, seen), auto.choose(plan, seen.table, seen.candidates(), frame, paths.states)


def step(plan: Plan, carry: Carry, y: Array, row: Array, u: Any) -> tuple[Carry, Estimate]:
    """Take one row, of shape (runs, channels)."""
    drawn, frame, recent = ensemble.advance(plan, carry.ensemble, row, u)
    if plan.rule is Rule.FULL:
        log_weights, estimate = full.observe(plan, carry.memory, frame, y, row, u)
        return Carry(drawn, log_weights, None), estimate

    read = ~jnp.isnan(y)
    predicted = frame.predicted if recent is None else recent.settled
    pattern = read[: len(carry.memory.row)]
    seen = window.push(plan, carry.memory, jnp.where(read, y, 0), pattern, predicted, frame.noise_variance, row, u)
    table = seen.table if recent is None else seen.table_cut_with(recent.replayed, row)
    candidates = seen.candidates()

    def scores_for(targets: Array) -> Array:
        scores = selection.reference_values(plan, seen.slot_predictions(), seen.slot_variance, targets, frame.prior)
        return scores[candidates.slot]

    pilot, ranking = None, None
    if plan.likelihood and plan.per_component:
        terms = likelihood.channel_terms(plan, candidates, row, scores_for, frame)
        estimate = likelihood.estimate(plan, table, *terms, frame, read)
    else:
        if carry.pilot is not None:
            pilot, ranking = _advance_pilot(plan, carry.pilot, frame, row, u)
        elif plan.rule is Rule.CORRELATION:
            ranking = scores_for(frame.states)
        keys = selection.choose(plan, candidates, row, ranking)
        if plan.likelihood:
            terms = likelihood.joint_terms(plan, candidates, keys, row)
            estimate = likelihood.estimate(plan, table, *terms, frame, read)
        else:
            estimate = quotient.estimate(plan, table, keys, frame, read)
    estimate = dataclasses.replace(estimate, status=estimate.status | flag(Status.KEY_DROPPED, seen.dropped))
    return Carry(drawn, seen, pilot), estimate


def _scan_in_segments(function: Callable[[Any, Any], Any], carry: Any, rows: Any) -> Any:
    """A scan whose backward pass stores about 2 sqrt(K) carries and not K."""
    steps = len(rows[0])
    root = math.isqrt(steps)
    number, size = min((even_blocks(steps, s) for s in range(root, 2 * root + 1)), key=math.prod)
    return scan_in_blocks(recomputed(lambda carry, part: lax.scan(function, carry, part)), carry, rows, number, size)


def filter_runs(plan: Plan, ys: Array, inputs: Any, key: Array) -> Estimate:
    """Filter readings of shape (runs, steps, channels)."""
    drawn = ensemble.begin(plan, key, take(inputs, 0))
    one = lambda carry, row: step(plan, carry, *row)

    def scan(ys: Array, patterns: int) -> Estimate:
        carry = _first_carry(plan, drawn, key, take(inputs, 0), len(ys), patterns)
        rows = (ys.swapaxes(0, 1), row_numbers(ys.shape[1]), inputs)
        if patterns > 1 or plan.rule is Rule.FULL:  # the carry is large
            return runs_first(_scan_in_segments(one, carry, rows))
        return runs_first(lax.scan(one, carry, rows)[1])

    if plan.rule is Rule.FULL:
        # These weights last from row to row, so each block of runs advances the same ensemble again.
        largest = plan.block_size // (plan.n_samples * plan.system.state_size)
        return map_in_blocks(recomputed(lambda block: scan(block, 1)), ys, largest)
    return by_patterns(lambda patterns: scan(ys, patterns), ys)
