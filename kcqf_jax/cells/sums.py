"""What is kept of a row's trajectories: sums over each cell, and counts of the moves between cells."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._support.derivatives import detached, differentiated_as
from .._support.forms import Form
from .._support.numerics import columns, diagonal, epsilon, matmul
from .._support.spaces import Space
from .._support.tracing import inlined
from ..kernels.fused import sums_by_label
from .partition import Labels

Coordinates = Float[Array, "coordinates samples"]
CellMeans = Float[Array, "coordinates cells"]
# A matrix for each cell. Of very many coordinates it holds only their variances, and then their covariances with the
# last few, which are the state's.
CellCovariances = Float[Array, "coordinates _ cells"]
PerCell = Float[Array, " cells"]

# Pseudo-trajectories. One with the pooled covariance steadies a small cell. A fraction of one goes from each cell
# to all others, so that a filter that has lost the state can find it again.
_POOLED_SAMPLES = 1.0
_STRAY_SAMPLES = 0.01
_MOST_WRITTEN_PAIRS = 4  # coordinates, whose products are each written out
_MOST_FUSED_TERMS = 45


class CellSums(NamedTuple):
    """Plain sums, so that those of several devices add up."""

    sums: Float[Array, "cells terms"]  # of `terms_of`
    moves: Float[Array, "cells cells"]  # to a cell of this row, from one of the row before


@inlined
def terms_of(deviations: Float[Array, "coordinates *each"], paired: int | None) -> Float[Array, "terms *each"]:
    """1, the deviations, and their products: all, or their squares and those with the last `paired`."""
    if paired is not None:
        products = [deviations * other[None] for other in deviations[-paired:]]
        return jnp.concatenate([jnp.ones_like(deviations[:1]), deviations, deviations**2, *products])
    first, second = np.triu_indices(len(deviations))
    if len(deviations) <= _MOST_WRITTEN_PAIRS:  # a gather would be slower
        products = jnp.stack([deviations[i] * deviations[j] for i, j in zip(first, second, strict=True)])
    else:
        products = deviations[first] * deviations[second]
    return jnp.concatenate([jnp.ones_like(deviations[:1]), deviations, products])


def count_terms(coordinates: int, paired: int | None) -> int:
    return (coordinates + 1) * (coordinates + 2) // 2 if paired is None else 1 + coordinates * (paired + 2)


def variances_of(cov: CellCovariances) -> CellMeans:
    return diagonal(cov, axis=0) if len(cov) == cov.shape[1] else cov[:, 0]


def _members(labels: Labels, cells: int) -> Float[Array, "cells samples"]:
    return (jnp.arange(cells)[:, None] == labels[None]).astype(float)


@inlined
def _by_adding(values: Float[Array, "size samples"], labels: Labels, cells: int) -> Float[Array, "cells size"]:
    sums = jnp.zeros((cells + 1, len(values)))
    return sums.at[labels].add(values.T, mode="promise_in_bounds", wrap_negative_indices=False)[:cells]


@inlined
def sum_by_cell(
    form: Form, values: Float[Array, "size samples"], labels: Labels, cells: int
) -> Float[Array, "cells size"]:
    """A CPU adds each sample to its cell. A GPU would do that in another order each time, and round differently."""
    if not form.accelerator:
        return _by_adding(values, labels, cells)
    labels, values = lax.optimization_barrier((labels, values))  # or XLA stores the members, for the next such sum
    if not form.quick_indexing or len(values) > _MOST_FUSED_TERMS:
        return matmul(_members(labels, cells), values.T)
    sums = sums_by_label(form, detached(values), labels, cells)
    return differentiated_as(partial(_by_adding, cells=cells), sums, values, labels)


@inlined
def count_moves(form: Form, labels: Labels, earlier: Labels, cells: int) -> Float[Array, "cells cells"]:
    """How many trajectories came to each cell from each cell of the row before."""
    if not form.quick_indexing:
        return matmul(_members(labels, cells), _members(earlier, cells).T)
    pairs = labels * (cells + 1) + earlier
    counts = jnp.zeros((cells + 1) ** 2).at[pairs].add(1.0, mode="promise_in_bounds", wrap_negative_indices=False)
    return counts.reshape(cells + 1, cells + 1)[:cells, :cells]


@inlined
def deviations_from(form: Form, anchors: CellMeans, values: Coordinates, labels: Labels, space: Space) -> Coordinates:
    """Measured from each cell's centre, sums keep their digits however far from 0 the cell lies."""
    if form.quick_indexing:
        own = columns(anchors, jnp.minimum(labels, anchors.shape[1] - 1))
    else:
        own = matmul(anchors, _members(lax.optimization_barrier((labels, anchors))[0], anchors.shape[1]))
    deviations = jnp.where(labels[None] < anchors.shape[1], values - own, 0)
    return space.wrapped(deviations)


@inlined
def cell_moments(
    sums: Float[Array, "cells terms"], anchors: CellMeans, paired: int | None
) -> tuple[PerCell, CellMeans, CellCovariances]:
    """Each cell's count, mean and covariance."""
    size, count = len(anchors), sums[:, 0]
    first = sums.T[1 : 1 + size]
    shift = first / jnp.maximum(count, 0.5)[None]
    if paired is None:
        place, is_variance = np.zeros((size, size), int), np.eye(size)
        place[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
        scatter = sums.T[1 + size + np.maximum(place, place.T)] - first[:, None] * shift[None]
    else:
        is_variance = np.concatenate([np.ones((size, 1)), np.eye(size, paired, paired - size)], 1)
        partners = jnp.concatenate([shift[:, None], jnp.broadcast_to(shift[-paired:], (size, paired, len(count)))], 1)
        scatter = sums.T[1 + size :].reshape(paired + 1, size, -1).swapaxes(0, 1) - first[:, None] * partners
    pooled = scatter.sum(-1, keepdims=True) / jnp.maximum(count.sum(), 1)
    cov = (scatter + _POOLED_SAMPLES * pooled) / (count + _POOLED_SAMPLES)[None, None]
    # The sums are rounded, and no sensor, however sharp, may take more variance away than there is.
    return count, anchors + shift, cov * jnp.asarray(1 + 64 * epsilon() * is_variance[..., None], float)


@inlined
def transition_matrix(moves: Float[Array, "cells cells"], count: PerCell) -> Float[Array, "cells cells"]:
    """T[m, m']: the share of cell m' at the row before that lands in cell m."""
    moves = moves + _STRAY_SAMPLES * (count / count.sum())[:, None]
    return moves / moves.sum(0, keepdims=True)
