"""Tell when a cloud of particles has shrunk to copies of a few ancestors.

Resampling restores the effective sample size, but only noise makes copies differ again. So each particle carries
the number of its family. Once a few families hold the cloud, we look at some fixed pairs of particles. If relatives
differ about as strangers do, the noise has done its work, and every particle founds a new family. If not, the
cloud stays flagged until relatives have spread out again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._support.types import States, StateVector

_PAIRS = 128
_CROWDED_SHARE = 1 / 8  # of pairs that are relatives
_RENEWED_SHARE = 0.1  # of the variance


class Ancestry(NamedTuple):
    stuck: Bool[Array, " n"]  # the components in which relatives are still copies
    variance: StateVector  # the estimate's, when it was last sound
    varied: Bool[Array, " n"]  # whether the particles differed at the row before


def first_ancestry(size: int) -> Ancestry:
    return Ancestry(jnp.zeros(size, bool), jnp.zeros(size), jnp.zeros(size, bool))


def check_ancestry(
    last: Ancestry, states: States, families: Int[Array, " samples"], variance: StateVector
) -> tuple[Ancestry, Int[Array, " samples"]]:
    """For particles that have just moved, with the variance of their estimate. Returns their families from here on."""
    samples, random = len(families), np.random.default_rng(0)
    first = random.integers(samples, size=_PAIRS)
    second = (first + random.integers(1, max(samples, 2), size=_PAIRS)) % samples
    related, squares = families[first] == families[second], (states[:, first] - states[:, second]) ** 2 / 2
    crowded = related.sum() > _CROWDED_SHARE * _PAIRS
    among_relatives = jnp.where(related[None], squares, 0).sum(-1) / jnp.maximum(related.sum(), 1)
    # Counts and regimes repeat by nature.
    varies = last.varied & (states[:, first] != jnp.round(states[:, first])).any(-1)
    stuck = crowded & (last.stuck | varies) & (among_relatives <= _RENEWED_SHARE * last.variance)
    families = jnp.where(crowded & ~stuck.any(), jnp.arange(samples, dtype=families.dtype), families)
    return Ancestry(stuck, jnp.where(stuck, last.variance, variance), squares.max(-1) > 0), families
