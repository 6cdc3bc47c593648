"""Tell when the cells are too wide for the dynamics.

From one row to the next a run remembers its cell, and forgets where in the cell it was. That acts as extra process
noise, of about twice the cell's variance. It does no harm beside a larger real noise, or before a sharp reading.
Otherwise it piles up. So beside each component's variance we follow the one that cells of no width would give, by a
scalar Kalman recursion that gains the same information from each reading. A step is flagged where the filter's is
much the larger. A prediction can also be a ridge, as long as the ensemble and a few cells thick. Its thickness
is then the cells' doing, and that is flagged too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.loops import light_scan
from .._support.numerics import diagonal, matmul, safe_divide
from .._support.spaces import Space
from .._support.tracing import inlined
from .._support.types import Values
from ..engine.system import System
from ..record import Record
from .grouping import Cells

Variances = Float[Array, "n runs"]
Covariances = Float[Array, "rows n n last"]

# Of a variance. In linear trials, an estimate's that was 1.35 times too large went with a mean some 0.3 standard
# deviations from the exact one.
_MOST_INFLATION = 1.35
_RECOVERED_INFLATION = 1.1
_MOST_INFLATION_BEFORE = 2.0
_RIDGE_WIDTHS = 8.0  # of a cell's variance


class TooWide(NamedTuple):
    """Whether the cells are too wide for a row's estimate, and for its prediction."""

    estimate: Bool[Array, "rows runs"]
    prediction: Bool[Array, "rows runs"]


def _variances(cov: Float[Array, "rows n n last"]) -> Float[Array, "rows n last"]:
    return diagonal(cov, axis=1)


class Resolution(NamedTuple):
    """What the check carries from row to row."""

    real_share: Variances  # of the variance that the last row hands on, what is not the cells' doing
    flagged: Bool[Array, "n runs"]


def first_resolution(size: int, runs: int) -> Resolution:
    return Resolution(jnp.ones((size, runs)), jnp.zeros((size, runs), bool))


def _inverse(cov: Covariances) -> Covariances:
    """By Gauss-Jordan elimination, for all rows and runs at once."""
    size = cov.shape[1]
    identity = jnp.broadcast_to(jnp.eye(size)[None, :, :, None], cov.shape)

    def eliminate(i: Int[Array, ""], both: Values) -> Values:
        unit = safe_divide(both[:, i], both[:, i, i][:, None])
        return (both - both[:, :, i, None] * unit[:, None]).at[:, i].set(unit)

    both = jnp.concatenate([cov * (1 + 1e-5 * identity), identity], 2)
    return lax.fori_loop(0, size, eliminate, both, unroll=size <= 4)[:, :, size:]


def _covariance(space: Space, cells: Cells, weights: Float[Array, "rows cells last"]) -> Float[Array, "rows n n last"]:
    if space.has_angles:
        means = space.unrolled(cells.mean[..., None], weights[:, None], axis=1, samples=2)
        deviations = means - jnp.sum(means * weights[:, None], 2, keepdims=True)
    else:
        deviations = cells.mean[..., None] - matmul(cells.mean, weights)[:, :, None]
    scatter = deviations[:, :, None] * deviations[:, None] + cells.cov[..., None]
    return jnp.sum(scatter * weights[:, None, None], 3)


def _is_a_ridge(
    space: Space,
    cells: Cells,
    priors: Float[Array, "rows cells runs"],
    shares: Float[Array, "rows cells 1"],
    before: Float[Array, "rows n runs"],
) -> Bool[Array, "rows runs"]:
    """By each component's variance given the others. A component that the others fix has none, and is no ridge."""
    covariances = (_covariance(space, cells, weights) for weights in (priors, shares))
    thickness, of_ensemble = (safe_divide(1.0, _variances(_inverse(cov))) for cov in covariances)
    assert cells.fresh_variance is not None
    width, fresh = matmul(_variances(cells.cov), priors), matmul(cells.fresh_variance, priors)
    thin = (thickness < _RIDGE_WIDTHS * width) & (5 * thickness < of_ensemble) & (thickness > 1e-4 * before)
    # Where fresh noise fills a round prediction, it hides the cells.
    return (thin & ((10 * thickness < before) | (10 * fresh < thickness))).any(1)


class _RowVariances(NamedTuple):
    """Of each component in each run, at one row or with the rows first."""

    before: Values  # the prediction's
    after: Values  # the estimate's
    fresh: Values  # what the row's process noise added
    lost: Values  # what forgetting the place within a cell adds


@inlined
def _variances_by_row(
    space: Space,
    cells: Cells,
    priors: Float[Array, "rows cells runs"],
    weights: Float[Array, "rows cells runs"],
    cov: Float[Array, "rows n n runs"],
) -> tuple[Float[Array, "rows cells 1"], _RowVariances]:
    """Also each cell's share of the ensemble."""
    assert cells.fresh_variance is not None
    shares = (cells.count / cells.count.sum(-1, keepdims=True))[..., None]
    centred, widths = cells.mean - matmul(cells.mean, shares), _variances(cells.cov)
    mean, square = jnp.split(matmul(jnp.concatenate([centred, centred**2 + widths], 1), priors), 2, 1)
    fresh, width = jnp.split(matmul(jnp.concatenate([cells.fresh_variance, widths], 1), weights), 2, 1)
    before, after = jnp.maximum(square - mean**2, 0), _variances(cov)
    if space.has_angles:
        before = _variances(_covariance(space, cells, priors))
    # Forgetting moves an estimate towards the ensemble, so one that is as wide as the ensemble loses nothing.
    ensemble = matmul(centred**2 + widths, shares)
    lost = width * (2 - jnp.minimum(safe_divide(width, ensemble), 1)) * jnp.maximum(1 - safe_divide(after, ensemble), 0)
    return shares, _RowVariances(before, after, fresh, lost)


@inlined
def _follow(last: Resolution, row: _RowVariances) -> tuple[Resolution, TooWide]:
    """One step of the scalar Kalman recursion for cells of no width."""
    before, after, fresh, lost = row
    ideal_before = before - (1 - last.real_share) * jnp.maximum(before - fresh, 0)
    kept = jnp.minimum(safe_divide(after, before), 1)
    inflation = 1 + kept * jnp.maximum(safe_divide(before, ideal_before) - 1, 0)
    flagged = inflation > jnp.where(last.flagged, _RECOVERED_INFLATION, _MOST_INFLATION)
    real_share = jnp.where(after > 0, safe_divide(after, inflation * (after + lost)), 1)
    too_wide = TooWide(flagged, before > _MOST_INFLATION_BEFORE * ideal_before)
    return Resolution(jnp.maximum(real_share, 1e-6), flagged), too_wide


def check_resolution(
    system: System,
    last: Resolution,
    cells: Cells,
    priors: Float[Array, "rows cells runs"],
    weights: Float[Array, "rows cells runs"],
    cov: Float[Array, "rows n n runs"],
) -> tuple[Resolution, TooWide]:
    """`priors` and `weights` are the cells' before and after each row's readings, and `cov` the estimate's."""
    shares, variances = _variances_by_row(system.space_of_states, cells, priors, weights, cov)
    last, too_wide = light_scan(system.form, _follow, last, variances)
    estimate, prediction = (flags.any(1) for flags in too_wide)
    if cov.shape[1] > 1:  # other components are learnt from how a reading differs from its prediction
        estimate |= prediction | _is_a_ridge(system.space_of_states, cells, priors, shares, variances.before)
    return last, TooWide(estimate, prediction)


def leans_on_wide_cells(filtered: Record, smoothed: Record) -> Bool[Array, "rows runs"]:
    """Smoothed rows that owe most of what they know to later rows whose cells were too wide."""
    after, before = (_variances(jnp.asarray(record.cov)) for record in (smoothed, filtered))
    leans = (2 * after < before).any(1)

    def pass_back(later: Bool[Array, " runs"], row: tuple) -> tuple[Bool[Array, " runs"], Bool[Array, " runs"]]:
        own, leans = row
        return own | (later & leans), later & leans

    own = filtered.faults.wide_cells
    assert own is not None
    return lax.scan(pass_back, jnp.zeros_like(own[0]), (own, leans), reverse=True)[1]
