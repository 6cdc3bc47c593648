"""A run's work: weigh the cells by its readings, carry the weights from row to row, and take the quotient.

Only `_carry_weights` must go row after row: one M x M product and M multiplications. Everything before and after
it is done for many rows at once. Runs lie along the last axis.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.numerics import LEAST_LOG_WEIGHT, largest_value, matmul, nearest_to_zero, safe_divide, wrap
from .._support.trees import by_patterns, take
from .._support.types import ReadingVector, Tree
from ..engine.system import System
from ..estimate import Estimate
from ..innovation import RESOLVED_ESS, Expected, Innovation, innovation_of
from ..status import Status, flag, flags_of_ess
from .gradients import debiased_rows
from .grouping import Cells
from .members import moved_members
from .past import windows_of
from .resolution import Resolution, check_resolution, first_resolution, leans_on_wide_cells
from .sensors import KeyRows, Sensor, Update
from .tally import PerCell

CellWeights = Float[Array, "cells runs"]
PerRun = Float[Array, " runs"]


class Belief(NamedTuple):
    """What runs carry from row to row."""

    weights: CellWeights
    older: Float[Array, "_ channels runs"]  # the readings that are still keys
    resolution: Resolution


class Evidence(NamedTuple):
    """What one row's readings say."""

    update: Update
    fit: CellWeights  # the density of the readings in each cell, over the largest
    log_peak: PerRun
    possible: Bool[Array, " runs"]
    read: Bool[Array, " runs"]  # whether the row has any reading
    informed: Bool[Array, " runs"]  # whether `update` counts


def first_belief(system: System, sensor: Sensor, cells: int, runs: int) -> Belief:
    """Before the first row all trajectories share the first cell."""
    older = jnp.full((sensor.key_rows - 1, system.channels, runs), jnp.nan)
    return Belief(jnp.zeros((cells, runs)).at[0].set(1), older, first_resolution(system.state_size, runs))


def evidence_of(sensor: Sensor, cells: Cells, ys: KeyRows, patterns: int) -> Evidence:
    read = ~jnp.isnan(ys)
    # A single key is read or not, and `informed` tells which. So all runs can share the work on covariances.
    update = sensor.update(cells.described, ys, read[..., :patterns] | (read[..., 0].size == 1))
    log_fit = jnp.where((cells.count > 0)[:, None] & ~jnp.isnan(update.log_fit), update.log_fit, -jnp.inf)
    peak, any_read, row_read = detached(log_fit).max(0), read.any((0, 1)), read[-1].any(0)
    possible = (peak > LEAST_LOG_WEIGHT) | ~any_read
    counts = possible & row_read
    # Where no cell explains the readings, carry on as if they were missing.
    fit = jnp.exp(jnp.where(counts[None], log_fit - peak[None], 0))
    return Evidence(update, fit, jnp.where(row_read, peak, 0), possible, row_read, possible & any_read)


def _carry_weights(
    last: CellWeights, transitions: Float[Array, "rows cells cells"], fits: Float[Array, "rows cells runs"]
) -> Float[Array, "rows cells runs"]:
    """Each row's prior weights: the one condition that stands for all older readings.

    The largest fit is 1 and no transition is 0, so the weights stay far from underflow without logs.
    """

    def next_row(weights: CellWeights, row: tuple) -> tuple[CellWeights, CellWeights]:
        transition, fit = row
        moved = matmul(transition, weights)
        prior = moved[:-1] / moved[-1:]
        return prior * fit, prior

    # With a row of ones, the same product sums the weights too.
    return lax.scan(next_row, last, (jnp.pad(transitions, [(0, 0), (0, 1), (0, 0)], constant_values=1), fits))[1]


def over_cells(values: Float[Array, "*each cells patterns"], weights: CellWeights) -> Float[Array, "*each runs"]:
    """Each run's weighted mean."""
    if values.shape[-1] == 1:
        return matmul(values[..., 0].reshape(-1, len(weights)), weights).reshape(*values.shape[:-2], -1)
    return jnp.sum(values * jnp.expand_dims(weights, range(values.ndim - 2)), -2)


def updated_means(cells: Cells, evidence: Evidence) -> Float[Array, "n cells runs"]:
    return jnp.where(evidence.informed[None, None], evidence.update.mean, cells.mean[..., None])


def quotient_over_cells(
    cells: Cells, evidence: Evidence, weights: CellWeights
) -> tuple[Float[Array, "n runs"], Float[Array, "n n runs"]]:
    """Eqs. 25-26, with cells in the place of trajectories."""
    origin = nearest_to_zero(cells.mean)
    means = updated_means(cells, evidence) - origin[..., None]
    mean = jnp.sum(weights[None] * means, 1)
    deviations = means - mean[:, None]
    between = jnp.sum(weights[None, None] * deviations[:, None] * deviations[None], 2)
    within = jnp.where(
        evidence.informed[None, None],
        over_cells(evidence.update.cov, weights),
        over_cells(cells.cov[..., None], weights),
    )
    return origin + mean, between + (within + within.swapaxes(0, 1)) / 2


class Recursion(eqx.Module):
    sensor: Sensor
    min_ess: float
    for_likelihood: bool
    debias: bool

    def estimate(self, cells: Cells, evidence: Evidence, weights: CellWeights) -> Estimate:
        """One row's estimates, with the runs last."""
        mean, cov = quotient_over_cells(cells, evidence, weights)
        ess = 1 / over_cells(safe_divide(1.0, cells.count)[:, None], detached(weights) ** 2)
        status = (
            flag(Status.IMPOSSIBLE, ~evidence.possible)
            | flags_of_ess(jnp.where(evidence.possible, ess, jnp.inf), self.min_ess, len(mean))
            | flag(Status.BLOWN_UP, cells.lost)
            | flag(Status.WIDE_CELLS, cells.outlasted)
            | flag(Status.WIDE_CELLS, evidence.read & (over_cells(cells.blur[:, None], detached(weights)) > 1))
        )
        posterior = None
        if cells.members is not None:
            cov_within = jnp.where(evidence.informed[None, None, None], evidence.update.cov, cells.cov[..., None])
            posterior = moved_members(self.sensor.system, cells, updated_means(cells, evidence), cov_within, weights)
        return Estimate(mean, cov, status, ess=jnp.where(evidence.possible, ess, 0), posterior=posterior)

    def _innovation(
        self, cells: Cells, by_cell: Expected, prior: CellWeights, y: Float[Array, "channels runs"], estimate: Estimate
    ) -> Innovation:
        """One row's, with the runs last."""
        centres = jnp.where(jnp.abs(by_cell.centre) < largest_value() / 2, by_cell.centre, 0)
        origin = centres[:, 0]
        offsets = centres - origin[:, None]
        if by_cell.period is not None:  # angles are measured from each run's likeliest cell
            origin = jnp.sum(centres * (jnp.arange(len(prior))[:, None] == jnp.argmax(prior, 0)[None])[None], 1)
            offsets = wrap(centres - origin[:, None], by_cell.period[:, None, None])
        parts = jnp.broadcast_arrays(offsets, offsets**2 + by_cell.signal, by_cell.noise)
        shift, square, noise = over_cells(jnp.stack(parts), prior)
        moments = Expected(origin + shift, jnp.maximum(square - shift**2, 0), noise)

        def of_run(moments: Expected, y: ReadingVector, estimate: Estimate, weights: PerCell) -> Innovation:
            # Only `diagnose` asks for the tails, and it has one run.
            own = take(by_cell._replace(period=None), np.s_[..., 0])._replace(period=by_cell.period)
            tails = partial(self.sensor.tails, cells.described, own, weights, y)
            assert estimate.ess is not None and estimate.log_likelihood is not None
            resolved = estimate.ess > RESOLVED_ESS
            return innovation_of(
                self.sensor.system, y, moments._replace(period=by_cell.period), estimate.log_likelihood, resolved, tails
            )

        return jax.vmap(of_run, -1, -1)(moments, y, estimate, prior)

    def _forward(
        self, cells: Cells, belief: Belief, ys: Float[Array, "rows channels runs"], patterns: int
    ) -> tuple[Belief, Estimate, Evidence, Tree]:
        recent = jnp.concatenate([belief.older, ys])
        evidence = jax.vmap(partial(evidence_of, self.sensor, patterns=patterns))(
            cells, windows_of(recent, self.sensor.key_rows)
        )
        priors = _carry_weights(belief.weights, cells.transition, evidence.fit)
        totals = jnp.sum(priors * evidence.fit, 1)  # Eq. 27, and each row's likelihood
        weights = priors * evidence.fit / totals[:, None]
        estimate = jax.vmap(self.estimate)(cells, evidence, weights)
        resolution, too_wide = check_resolution(belief.resolution, *detached((cells, priors, weights, estimate.cov)))
        too_wide = too_wide.estimate | (self.for_likelihood & too_wide.prediction & evidence.read)
        terms = evidence.log_peak + jnp.where(evidence.read & evidence.possible, jnp.log(totals), 0)
        if self.debias:
            terms = debiased_rows(terms, cells, jnp.concatenate([belief.weights[None], weights[:-1]]), evidence.fit)
        status = estimate.status | flag(Status.WIDE_CELLS, too_wide)
        estimate = dataclasses.replace(estimate, status=status, log_likelihood=terms)
        innovation = jax.vmap(self._innovation)(*detached((cells, evidence.update.expected, priors, ys, estimate)))
        estimate = dataclasses.replace(estimate, innovation=innovation)
        return Belief(weights[-1], recent[len(ys) :], resolution), estimate, evidence, weights

    def filter_rows(
        self, cells: Cells, belief: Belief, ys: Float[Array, "rows channels runs"]
    ) -> tuple[Belief, Estimate]:
        """`cells` has the rows first, and so has the result."""

        def with_patterns(patterns: int) -> tuple[Belief, Estimate]:
            return self._forward(cells, belief, ys, patterns)[:2]

        if self.sensor.key_rows * ys.shape[1] == 1:
            return with_patterns(1)
        return by_patterns(with_patterns, jnp.moveaxis(jnp.concatenate([belief.older, ys]), -1, 0))

    def smooth_rows(
        self, cells: Cells, belief: Belief, ys: Float[Array, "rows channels 1"]
    ) -> tuple[Estimate, Float[Array, "rows cells 1"]]:
        """A backward pass over the same transitions. Also the cells' weights from the forward pass."""
        _, filtered, evidence, forward = self._forward(cells, belief, ys, 1)

        def pass_back(later: CellWeights, row: tuple) -> tuple[CellWeights, CellWeights]:
            transition, fit = row
            earlier = matmul(transition.T, fit * later)
            return earlier / earlier.max(0, keepdims=True), later

        rows = cells.transition, evidence.fit
        weights = forward * lax.scan(pass_back, jnp.ones_like(belief.weights), rows, reverse=True)[1]
        smoothed = jax.vmap(self.estimate)(cells, evidence, weights / weights.sum(1, keepdims=True))
        too_wide = leans_on_wide_cells(filtered, smoothed)
        status = smoothed.status | filtered.status | flag(Status.WIDE_CELLS, too_wide)
        return dataclasses.replace(
            smoothed, status=status, log_likelihood=filtered.log_likelihood, innovation=filtered.innovation
        ), forward
