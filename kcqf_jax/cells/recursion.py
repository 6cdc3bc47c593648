"""A run's work: weigh the cells by its readings, carry the weights from row to row, and take the quotient.

Only `_carry_weights` must go row after row: one M x M product and M multiplications. Everything before and after
it is done for many rows at once. Runs lie along the last axis.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.forms import Form
from .._support.loops import light_scan
from .._support.numerics import LEAST_LOG_WEIGHT, largest_value, matmul, safe_divide
from .._support.spaces import Space
from .._support.tracing import inlined
from .._support.trees import take
from ..engine.system import System
from ..estimate import Estimate, Variances
from ..kernels.gaps import by_patterns
from ..kernels.reductions import nearest_to_zero
from ..readings.moments import Expected
from ..record import Faults, Innovation, Record, with_checks_of
from .gradients import debiased_rows
from .grouping import Cells
from .members import moved_members
from .past import windows_of
from .resolution import Resolution, check_resolution, first_resolution, leans_on_wide_cells
from .sensors import KeyRows, Sensor, Update

CellWeights = Float[Array, "cells runs"]
PerRun = Float[Array, " runs"]

_MOST_SEPARATE_SUMS = 9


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
    older = jnp.full((sensor.key_rows - 1, system.channels_with_law, runs), jnp.nan)
    return Belief(jnp.zeros((cells, runs)).at[0].set(1), older, first_resolution(system.state_size, runs))


def evidence_of(sensor: Sensor, cells: Cells, ys: KeyRows, patterns: int) -> Evidence:
    """Update every cell by one row's key readings, for runs with that many patterns of gaps."""
    read = ~jnp.isnan(ys)
    # A single key is read or not, and `informed` tells which. So all runs can share the work on covariances.
    update = sensor.update(cells.described, ys, read[..., :patterns] | (read[..., 0].size == 1))
    return _relative_to_best(update, cells.count > 0, read)


@inlined
def _relative_to_best(
    update: Update, occupied: Bool[Array, " cells"], read: Bool[Array, "d channels runs"]
) -> Evidence:
    """Divide each run's densities by those of its best cell, so that they cannot underflow."""
    log_fit = jnp.where(occupied[:, None] & ~jnp.isnan(update.log_fit), update.log_fit, -jnp.inf)
    peak, any_read, row_read = detached(log_fit).max(0), read.any((0, 1)), read[-1].any(0)
    possible = (peak > LEAST_LOG_WEIGHT) | ~any_read
    counts = possible & row_read
    # Where no cell explains the readings, carry on as if they were missing.
    fit = jnp.exp(jnp.where(counts[None], log_fit - peak[None], 0))
    return Evidence(update, fit, jnp.where(row_read, peak, 0), possible, row_read, possible & any_read)


def _carry_weights(
    form: Form, last: CellWeights, transitions: Float[Array, "rows cells cells"], fits: Float[Array, "rows cells runs"]
) -> Float[Array, "rows cells runs"]:
    """Each row's prior weights: the one condition that stands for all older readings.

    The largest fit is 1 and no transition is 0, so the weights stay far from underflow without logs.
    """

    @inlined
    def next_row(weights: CellWeights, row: tuple) -> tuple[CellWeights, CellWeights]:
        transition, fit = row
        moved = matmul(transition, weights)
        prior = moved[:-1] / moved[-1:]
        return prior * fit, prior

    # With a row of ones, the same product sums the weights too.
    with_ones = jnp.pad(transitions, [(0, 0), (0, 1), (0, 0)], constant_values=1)
    return light_scan(form, next_row, last, (with_ones, fits))[1]


def over_cells(values: Float[Array, "*each cells patterns"], weights: CellWeights) -> Float[Array, "*each runs"]:
    """Each run's weighted mean."""
    if values.shape[-1] == 1:
        return matmul(values[..., 0].reshape(-1, len(weights)), weights).reshape(*values.shape[:-2], -1)
    return _weighted_sums(values, weights)


def _weighted_sums(values: Float[Array, "*each cells runs"], weights: CellWeights) -> Float[Array, "*each runs"]:
    """A few are taken one by one. Where the weights are broadcast, JAX 0.10's library kernel is 30 times slower."""
    each, flat = values.shape[:-2], values.reshape(-1, *values.shape[-2:])
    if len(flat) > _MOST_SEPARATE_SUMS:
        return jnp.sum(flat * weights[None], 1).reshape(*each, -1)
    return jnp.stack([jnp.sum(one * weights, 0) for one in jnp.unstack(flat)]).reshape(*each, -1)


def updated_means(cells: Cells, evidence: Evidence) -> Float[Array, "n cells runs"]:
    """Each cell's mean after the readings, where those count."""
    return jnp.where(evidence.informed[None, None], evidence.update.mean, cells.mean[..., None])


@inlined
def quotient_over_cells(
    space: Space, cells: Cells, evidence: Evidence, weights: CellWeights
) -> tuple[Float[Array, "n runs"], Float[Array, "n n runs"]]:
    """Eqs. 25-26, with cells in the place of trajectories."""
    origin = nearest_to_zero(cells.mean)
    means = space.unrolled(updated_means(cells, evidence), weights[None], samples=1) - origin[..., None]
    mean = _weighted_sums(means, weights)
    deviations = means - mean[:, None]
    between = _weighted_sums(deviations[:, None] * deviations[None], weights)
    within = jnp.where(
        evidence.informed[None, None],
        over_cells(evidence.update.cov, weights),
        over_cells(cells.cov[..., None], weights),
    )
    return origin + mean, between + (within + within.swapaxes(0, 1)) / 2


@inlined
def _over_all_cells(by_cell: Expected, prior: CellWeights) -> Expected:
    """The moments of each run's prediction, from those of the cells."""
    centres = jnp.where(jnp.abs(by_cell.centre) < largest_value() / 2, by_cell.centre, 0)
    centres = by_cell.space.unrolled(centres, prior[None], samples=1)
    origin = centres[:, 0]
    offsets = centres - origin[:, None]
    parts = jnp.broadcast_arrays(offsets, offsets**2 + by_cell.signal, by_cell.noise)
    shift, square, noise = over_cells(jnp.stack(parts), prior)
    return Expected(origin + shift, jnp.maximum(square - shift**2, 0), noise, by_cell.space)


class Recursion(eqx.Module):
    """Takes a block of runs through the cells of some rows."""

    sensor: Sensor
    min_ess: float
    for_likelihood: bool
    debias: bool

    def _record(self, cells: Cells, evidence: Evidence, weights: CellWeights) -> Record:
        """One row's results, with the runs last."""
        record = self._moments_and_faults(cells, evidence, weights)
        if cells.members is None:
            return record
        cov_within = jnp.where(evidence.informed[None, None, None], evidence.update.cov, cells.cov[..., None])
        means = updated_means(cells, evidence)
        return record._replace(posterior=moved_members(self.sensor.system, cells, means, cov_within, weights))

    @inlined
    def _moments_and_faults(self, cells: Cells, evidence: Evidence, weights: CellWeights) -> Record:
        mean, cov = quotient_over_cells(self.sensor.system.space_of_states, cells, evidence, weights)
        weights, too_wide = detached(weights), None
        ess = 1 / over_cells(safe_divide(1.0, cells.count)[:, None], weights**2)
        if cells.blur is not None and cells.outlasted is not None:
            blur = cells.blur[:, None] if evidence.update.blur is None else evidence.update.blur
            too_wide = cells.outlasted | (evidence.read & (over_cells(blur, weights) > 1))
        faults = Faults(~evidence.possible, jnp.broadcast_to(cells.lost, ess.shape), wide_cells=too_wide)
        faults = faults.with_sample_size(jnp.where(evidence.possible, ess, jnp.inf), self.min_ess, len(mean))
        return Record(mean, cov, faults, ess=jnp.where(evidence.possible, ess, 0))

    def _innovation(
        self, cells: Cells, by_cell: Expected, prior: CellWeights, y: Float[Array, "channels runs"]
    ) -> Innovation:
        """One row's, with the runs last."""
        tails = None
        if self.sensor.system.wants_tails:  # only `diagnose` asks, and it has one run
            own = Expected(*take(by_cell[:3], np.s_[..., 0]), by_cell.space)
            tails = take(self.sensor.tails(cells.described, own, prior[:, 0], y[:, 0]), np.s_[:, None])
        return Innovation(_over_all_cells(by_cell, prior).against(y), tails=tails)

    def _forward(
        self, cells: Cells, belief: Belief, ys: Float[Array, "rows channels runs"], patterns: int
    ) -> tuple[Belief, Record, Evidence, Float[Array, "rows cells runs"]]:
        """The next belief; and for each row its results, its evidence and the cells' weights."""
        recent, resolution = jnp.concatenate([belief.older, ys]) if len(belief.older) else ys, belief.resolution
        evidence = jax.vmap(partial(evidence_of, self.sensor, patterns=patterns))(
            cells, windows_of(recent, self.sensor.key_rows)
        )
        priors = _carry_weights(self.sensor.system.form, belief.weights, cells.transition, evidence.fit)
        totals = jnp.sum(priors * evidence.fit, 1)  # Eq. 27, and each row's likelihood
        weights = priors * evidence.fit / totals[:, None]
        terms = evidence.log_peak + jnp.where(evidence.read & evidence.possible, jnp.log(totals), 0)
        if self.debias:
            terms = debiased_rows(terms, cells, jnp.concatenate([belief.weights[None], weights[:-1]]), evidence.fit)
        # A likelihood needs the moments only to tell whether they are finite.
        for_moments = detached((cells, evidence, weights)) if self.for_likelihood else (cells, evidence, weights)
        record = jax.vmap(self._record)(*for_moments)._replace(log_likelihood=terms)
        if self.sensor.system.wants_status:
            assert not isinstance(record.cov, Variances)
            resolution, too_wide = check_resolution(
                self.sensor.system, resolution, *detached((cells, priors, weights, record.cov))
            )
            too_wide = too_wide.estimate | (self.for_likelihood & too_wide.prediction & evidence.read)
            innovation = None
            if evidence.update.expected is not None:
                innovation = jax.vmap(self._innovation)(*detached((cells, evidence.update.expected, priors, ys)))
            faults = record.faults.joined(Faults(wide_cells=too_wide))
            record = record._replace(faults=faults, innovation=innovation)
        older = recent[len(ys) :] if len(belief.older) else belief.older
        return Belief(weights[-1], older, resolution), record, evidence, weights

    @property
    def minds_gaps(self) -> bool:
        """Whether runs with the same gaps have less to do. With one key for each row, all runs are as quick."""
        return self.sensor.size > 1

    @jax.named_scope("weigh_cells")
    def filter_rows(
        self, cells: Cells, belief: Belief, ys: Float[Array, "rows channels runs"], patterns: int | None = None
    ) -> tuple[Belief, Estimate]:
        """`cells` has the rows first, and so has the result. `patterns` counts the runs' patterns of gaps, if known."""

        def with_patterns(patterns: int) -> tuple[Belief, Estimate]:
            after, record, *_ = self._forward(cells, belief, ys, patterns)
            return after, record.as_estimate()

        if patterns is not None or not self.minds_gaps:
            return with_patterns(patterns or 1)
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

        rows, last = (cells.transition, evidence.fit), jnp.ones_like(belief.weights)
        weights = forward * self.sensor.system.scan_rows(pass_back, last, rows, reverse=True)
        smoothed = jax.vmap(self._record)(cells, evidence, weights / weights.sum(1, keepdims=True))
        leans = Faults(wide_cells=leans_on_wide_cells(filtered, smoothed))
        smoothed = smoothed._replace(faults=smoothed.faults.joined(leans))
        return with_checks_of(smoothed.as_estimate(), filtered.as_estimate()), forward
