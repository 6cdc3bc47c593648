"""Tell when the cells are too wide for the dynamics.

From one row to the next a run remembers its cell, and forgets where in the cell it was. That acts as extra process
noise, of about twice the cell's variance. It does no harm beside a larger real noise, or before a sharp reading.
Otherwise it piles up. So beside each component's variance we follow the one that cells of no width would give, by a
scalar Kalman recursion that gains the same information from each reading. A step is flagged where the filter's is
much the larger.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.numerics import matmul, safe_divide
from .._support.types import Tree
from ..estimate import Estimate
from ..status import Status
from .grouping import Cells

ByRow = Float[Array, "rows n runs"]

# Of a variance. In linear trials, an estimate's that was 1.35 times too large went with a mean some 0.3 standard
# deviations from the exact one.
_MOST_INFLATION = 1.35
_MOST_INFLATION_BEFORE = 2.0


class TooWide(NamedTuple):
    estimate: Bool[Array, "rows runs"]
    prediction: Bool[Array, "rows runs"]


def _variances(cov: Float[Array, "rows n n last"]) -> Float[Array, "rows n last"]:
    return jnp.diagonal(cov, axis1=1, axis2=2).mT


def check_resolution(
    real_share: Float[Array, "n runs"],
    cells: Cells,
    priors: Float[Array, "rows cells runs"],
    weights: Float[Array, "rows cells runs"],
    cov: Float[Array, "rows n n runs"],
) -> tuple[Float[Array, "n runs"], TooWide]:
    """`real_share` is how much of the variance that the last row hands on is not the cells' doing."""
    centred = cells.mean - (jnp.sum(cells.mean * cells.count[:, None], -1) / cells.count.sum(-1)[:, None])[..., None]
    width = _variances(cells.cov)
    first, second = jnp.split(matmul(jnp.concatenate([centred, centred**2 + width], 1), priors), 2, 1)
    fresh, width = jnp.split(matmul(jnp.concatenate([cells.fresh_variance, width], 1), weights), 2, 1)

    def follow(real_share: Float[Array, "n runs"], row: tuple) -> tuple[Float[Array, "n runs"], Tree]:
        before, after, fresh, width = row
        ideal_before = before - (1 - real_share) * jnp.maximum(before - fresh, 0)
        kept = jnp.minimum(safe_divide(after, before), 1)
        inflation = 1 + kept * jnp.maximum(safe_divide(before, ideal_before) - 1, 0)
        real_share = jnp.where(after > 0, safe_divide(after, inflation * (after + 2 * width)), 1)
        return jnp.maximum(real_share, 1e-6), TooWide(
            inflation > _MOST_INFLATION, before > _MOST_INFLATION_BEFORE * ideal_before
        )

    rows = (jnp.maximum(second - first**2, 0), _variances(cov), fresh, width)
    real_share, too_wide = lax.scan(follow, real_share, rows)
    estimate, prediction = (flags.any(1) for flags in too_wide)
    if len(real_share) > 1:  # other components are learnt from how a reading differs from its prediction
        estimate |= prediction
    return real_share, TooWide(estimate, prediction)


def leans_on_wide_cells(filtered: Estimate, smoothed: Estimate) -> Bool[Array, "rows runs"]:
    """Smoothed rows that owe most of what they know to later rows whose cells were too wide."""
    leans = (2 * _variances(smoothed.cov) < _variances(filtered.cov)).any(1)

    def pass_back(later: Bool[Array, " runs"], row: tuple) -> tuple[Bool[Array, " runs"], Bool[Array, " runs"]]:
        own, leans = row
        return own | (later & leans), later & leans

    own = filtered.status & int(Status.WIDE_CELLS) != 0
    return lax.scan(pass_back, jnp.zeros_like(own[0]), (own, leans), reverse=True)[1]
