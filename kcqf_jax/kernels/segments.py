"""A segment of rows of an affine Gaussian model, summed up as one step.

Two consecutive segments join into one, and the order in which several are joined does not matter. So a tree of joins
filters K rows in log K steps (Särkkä and García-Fernández, IEEE Transactions on Automatic Control, 2021). All is in
square roots, and nothing is inverted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._support.derivatives import recomputed
from .._support.numerics import joined, small_matmul
from .._support.roots import Deviations, triangular
from .._support.trees import either
from .._support.types import Square
from .conditioning import Gaussian, condition

# Rows [c, s] of pseudo-readings. Each says that c + s @ x is a standard normal, so a row of zeros says nothing.
Evidence = Float[Array, "_ _"]


class Segment(NamedTuple):
    """What some rows and their readings make of the state x before them."""

    mean: Float[Array, "*each size _"]  # of the state after them, as [offset, slope]: it is offset + slope @ x
    root: Float[Array, "*each size size"]  # of that state's covariance, given x
    evidence: Float[Array, "*each _ _"]  # what the readings say about x


def compressed(evidence: Evidence) -> Evidence:
    """The same evidence in as many rows as it has columns."""
    columns = jnp.roll(evidence, -1, 1).T  # the constants go last, since they are often far the largest
    return jnp.roll(triangular(columns, scales=16 * jnp.abs(columns).max(1)).T, 1, 1)


def narrowed(rows: Deviations, state_size: int) -> Square:
    """A square root. The noises' memories, which follow the user's state, may be known to within rounding."""
    return triangular(rows, scales=None if len(rows) == state_size else jnp.abs(rows).max(1).at[:state_size].set(0))


def composed(outer: Float[Array, "rows _"], inner: Float[Array, "size columns"]) -> Float[Array, "rows columns"]:
    """One affine map after another, each as [offset, slope]."""
    product = small_matmul(outer[:, 1:], inner)
    return joined([product[:, :1] + outer[:, :1], product[:, 1:]], 1)


def _given(evidence: Evidence, mean: Float[Array, "size columns"], root: Deviations) -> tuple[Array, Array, Evidence]:
    """Condition a Gaussian whose mean is an affine map. Also the evidence that is left about that map's argument."""
    readings = joined([small_matmul(evidence[:, 1:], root), jnp.eye(len(evidence))], 1)
    result = condition(root, readings, -composed(evidence, mean), None)
    return mean + result.shifts, result.remainder, result.whitened


def normals_given(evidence: Evidence, state: Gaussian) -> Gaussian:
    """For a state that is mean + root @ e, the law of the standard normals e given evidence about that state."""
    size, about_normals = state.root.shape[1], composed(evidence, joined([state.mean[:, None], state.root], 1))
    mean, root, _ = _given(about_normals, jnp.zeros((size, 1)), jnp.eye(size))
    return Gaussian(mean[:, 0], triangular(root))


def join(earlier: Segment, later: Segment, state_size: int) -> Segment:
    """Two consecutive segments as one."""
    mean, root, passed_back = _given(later.evidence, earlier.mean, earlier.root)
    root = narrowed(joined([small_matmul(later.mean[:, 1:], root), later.root], 1), state_size)
    return Segment(composed(later.mean, mean), root, compressed(joined([earlier.evidence, passed_back])))


def joined_so_far(segments: Segment, state_size: int, reverse: bool = False) -> Segment:
    """Each segment joined with all before it, or in `reverse` with all after it.

    This is Hillis and Steele's associative scan, whose rounds all have one shape and so are compiled once.
    `lax.associative_scan` would compile the join twice for every round.
    """
    count = len(segments.mean)
    place = jnp.arange(count, dtype=jnp.int32)

    def one_round(own: Segment, distance: Int[Array, ""]) -> tuple[Segment, None]:
        partner = place + distance if reverse else place - distance
        other = jax.tree.map(lambda leaf: leaf.at[partner].get(mode="clip", wrap_negative_indices=False), own)
        both = jax.vmap(join, (0, 0, None))(*((own, other) if reverse else (other, own)), state_size)
        return jax.vmap(either)((partner >= 0) & (partner < count), both, own), None

    return lax.scan(recomputed(one_round), segments, 2 ** jnp.arange((count - 1).bit_length(), dtype=jnp.int32))[0]
