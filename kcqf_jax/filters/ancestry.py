"""Tell when a cloud of particles has shrunk to copies of a few ancestors.

Resampling restores the effective sample size, but only noise makes copies differ again. So each particle carries
the number of its family. Once a few families hold the cloud, we look at some fixed pairs of particles. If relatives
differ about as strangers do, the noise has done its work, and every particle founds a new family. If not, the
cloud stays flagged until relatives have spread out again. A reading can also pick one family of near copies out of
a wide cloud, and then the effective sample size counts each copy as news. Or it picks one particle, which
is off by the gap between particles; that doubt shrinks only as later readings move the cloud.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._support.numerics import matmul, safe_divide
from .._support.types import Scalar, States, StateVector, Truth
from .resampling import Ancestors

_PAIRS = 128
_PICKS = 32
_CROWDED_SHARE = 1 / 8  # of pairs that are relatives
_RENEWED_SHARE = 0.1  # of the variance
_LEADING_SHARE = 0.1  # of the weight
_COPIES_SHARE = 0.005  # of the cloud's variance before the reading
_FEWEST_COPIES = 8


class Ancestry(NamedTuple):
    stuck: Bool[Array, " n"]  # the components in which relatives are still copies
    variance: StateVector  # the estimate's, when it was last sound
    varied: Bool[Array, " n"]  # whether the particles differed at the row before
    doubt: StateVector  # the squared error that a collapse has left


def first_ancestry(size: int) -> Ancestry:
    return Ancestry(jnp.zeros(size, bool), jnp.zeros(size), jnp.zeros(size, bool), jnp.zeros(size))


def _leading_family_variance(states: States, families: Int[Array, " samples"], drawn: Ancestors) -> StateVector:
    """Within the heaviest family, or inf if that is too light or too small to matter.

    A few of the particles that resampling has `drawn` tell which it is, far more cheaply than a sum over all.
    """
    picks = drawn[:: -(-len(drawn) // _PICKS)]
    votes = (families[picks][:, None] == families[picks][None]).sum(1)
    leader = picks[jnp.argmax(votes)]
    member = (families == families[leader]).astype(states.dtype)
    variance = matmul((states - states[:, leader, None]) ** 2, member) / (2 * member.sum())
    leads = (votes.max() > _LEADING_SHARE * len(picks)) & (member.sum() >= _FEWEST_COPIES)
    return jnp.where(leads, variance, jnp.inf)


def check_ancestry(
    last: Ancestry,
    states: States,
    families: Int[Array, " samples"],
    drawn: Ancestors,
    heaviest: Scalar,
    variance: StateVector,
) -> tuple[Ancestry, Int[Array, " samples"], Truth]:
    """For particles that have just moved, with their largest weight and the variance of their estimate.

    Also returns their families from here on, and whether the cloud is degenerate.
    """
    samples, random = len(families), np.random.default_rng(0)
    first = random.integers(samples, size=_PAIRS)
    second = (first + random.integers(1, max(samples, 2), size=_PAIRS)) % samples
    related, squares = families[first] == families[second], (states[:, first] - states[:, second]) ** 2 / 2
    before = squares.mean(-1)
    crowded = related.sum() > _CROWDED_SHARE * _PAIRS
    among_relatives = jnp.where(related[None], squares, 0).sum(-1) / jnp.maximum(related.sum(), 1)
    # Counts and regimes repeat by nature.
    varies = last.varied & (states[:, first] != jnp.round(states[:, first])).any(-1)
    stuck = crowded & (last.stuck | varies) & (among_relatives <= _RENEWED_SHARE * last.variance)
    stuck |= varies & (_leading_family_variance(states, families, drawn) < _COPIES_SHARE * before)
    families = jnp.where(crowded & ~stuck.any(), jnp.arange(samples, dtype=families.dtype), families)

    # Readings that move the cloud also wash out what it has lost.
    remaining = jnp.minimum(safe_divide(variance, before), 1) ** 2
    doubt = last.doubt * remaining
    degenerate = (stuck | (varies & (doubt > variance))).any()
    doubt = jnp.maximum(doubt, jnp.where(heaviest > 1 / 3, before / samples ** (2 / len(states)), 0))
    reference = jnp.where(stuck, jnp.maximum(last.variance * remaining, variance), variance)
    return Ancestry(stuck, reference, before > 0, doubt), families, degenerate
