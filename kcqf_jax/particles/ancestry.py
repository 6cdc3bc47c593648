"""Tell when a cloud of particles has shrunk to copies of a few ancestors.

Resampling restores the effective sample size, but copies of one particle stay alike until process noise spreads them.
So each particle carries the number of its family. Three things make the cloud degenerate:

- A few families hold the cloud, and particles of one family lie much closer together than the cloud once was wide.
  This lasts until they have spread out. Then every particle founds a new family.
- A reading picks one family of near copies out of a wide cloud. The effective sample size then counts each copy.
- A reading picks one particle, which is off by about the gap between particles. That error shrinks only as later
  readings move the cloud.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._support.numerics import columns, evenly_picked, safe_divide
from .._support.tracing import inlined
from .._support.types import Scalar, States, StateVector, Truth
from ..kernels.reductions import at_largest, sums_together
from ..kernels.resampling import Ancestors

_PAIRS = 128
_PICKS = 32
_CROWDED_SHARE = 1 / 8  # of pairs that are relatives
_RENEWED_SHARE = 0.1  # of the variance
_LEADING_SHARE = 0.1  # of the weight
_COPIES_SHARE = 0.005  # of the cloud's variance before the reading
_NEGLIGIBLE_SHARE = 0.1  # of the variance, for a squared error
_FEWEST_COPIES = 8


class Ancestry(NamedTuple):
    """What the check carries from row to row, for each component of the state."""

    stuck: Bool[Array, " n"]  # the components in which relatives are still copies
    variance: StateVector  # the estimate's, when it was last sound
    varied: Bool[Array, " n"]  # whether the particles differed at the row before
    collapse_error: StateVector  # the squared error that a collapse has left


def first_ancestry(size: int) -> Ancestry:
    return Ancestry(jnp.zeros(size, bool), jnp.zeros(size), jnp.zeros(size, bool), jnp.zeros(size))


def _leading_family_variance(states: States, families: Int[Array, " samples"], drawn: Ancestors) -> StateVector:
    """Within the heaviest family, or inf if that is too light or too small to matter.

    A few of the particles that resampling has `drawn` tell which it is, far more cheaply than a sum over all.
    """
    picks = evenly_picked(drawn, -(-len(drawn) // _PICKS))
    picked = columns(families, picks)
    votes = (picked[:, None] == picked[None]).sum(1)
    # Each component of the state finds the leader for itself, so that its value comes out of the same pass.
    votes, picked = (jnp.broadcast_to(values, (len(states), len(picks))) for values in (votes, picked))
    most_votes, family, leader = at_largest(votes, picked, columns(states, picks))
    member = families[None] == family[:, None]
    size, squares = sums_together(member.astype(states.dtype), jnp.where(member, states - leader[:, None], 0) ** 2)
    variance = squares / (2 * size)
    leads = (most_votes > _LEADING_SHARE * len(picks)) & (size >= _FEWEST_COPIES)
    return jnp.where(leads, variance, jnp.inf)


@inlined
def follow_families(
    last: Ancestry,
    states: States,
    families: Int[Array, " samples"],
    drawn: Ancestors,
    heaviest: Scalar,
    variance: StateVector,
) -> tuple[Ancestry, Truth, Truth]:
    """For particles that have just moved, with their largest weight and the variance of their estimate.

    Also returns whether each is to found a new family, and whether the cloud is degenerate.
    """
    samples, random = len(families), np.random.default_rng(0)
    first = random.integers(samples, size=_PAIRS)
    second = (first + random.integers(1, max(samples, 2), size=_PAIRS)) % samples
    first, second = jnp.asarray(first), jnp.asarray(second)
    one, other = columns(states, first), columns(states, second)
    squares = (one - other) ** 2 / 2
    related = jnp.broadcast_to(columns(families, first) == columns(families, second), squares.shape)
    relatives, among_relatives, among_all, fractions = sums_together(
        related.astype(squares.dtype), jnp.where(related, squares, 0), squares, jnp.abs(one - jnp.round(one))
    )
    before, among_relatives = among_all / _PAIRS, among_relatives / jnp.maximum(relatives, 1)
    crowded = relatives[0] > _CROWDED_SHARE * _PAIRS
    varies = last.varied & (fractions > 0)  # counts and regimes repeat by nature
    stuck = crowded & (last.stuck | varies) & (among_relatives <= _RENEWED_SHARE * last.variance)
    stuck |= varies & (_leading_family_variance(states, families, drawn) < _COPIES_SHARE * before)

    # Readings that move the cloud also wash out what it has lost.
    remaining = jnp.minimum(safe_divide(variance, before), 1) ** 2
    # A reading that few particles fit narrows the cloud too, but can move it no farther than its own edge.
    collapse_error = jnp.where(heaviest > _LEADING_SHARE, last.collapse_error, last.collapse_error * remaining)
    degenerate = (stuck | (varies & (collapse_error > _NEGLIGIBLE_SHARE * variance))).any()
    collapse_error = jnp.maximum(collapse_error, jnp.where(heaviest > 1 / 3, before / samples ** (2 / len(states)), 0))
    reference = jnp.where(stuck, jnp.maximum(last.variance * remaining, variance), variance)
    return Ancestry(stuck, reference, before > 0, collapse_error), crowded & ~stuck.any(), degenerate
