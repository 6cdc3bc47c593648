"""Group the trajectories of one row into cells, each by its nearest centre.

The centres are trajectories: of the first few, always the one farthest from the centres so far. That gives cells
of even width, which reach into the tails where real data may go. Features are measured in their own spread, so
their units do not matter.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._support.forms import Form
from .._support.loops import even_blocks, light_scan
from .._support.numerics import columns, matmul, safe_divide
from .._support.tracing import inlined
from .._support.types import PerSample, SampleMask
from .past import Features

Labels = Int[Array, " samples"]  # the number of cells marks a trajectory that is in none

CANDIDATES_PER_CELL = 4
_UNROLLED_TERMS = 64
_MOST_UNROLLED_FEATURES = 8


class Partition(NamedTuple):
    """The centres of one row's cells, and how features are standardised to be compared with them."""

    origin: Float[Array, "features 1"]
    gain: Float[Array, "features 1"]
    centres: Float[Array, "features cells"]  # standardised

    def standardised(self, features: Features) -> Features:
        return (features - self.origin) * self.gain


def choose_centres(
    form: Form, candidates: Features, sound: SampleMask, cells: int
) -> tuple[Partition, Int[Array, " cells"]]:
    """The partition, and which candidates are its centres."""
    origin, gain, points = _standardised(candidates, sound)

    @inlined
    def add_centre(nearest: PerSample, _: None) -> tuple[PerSample, Int[Array, ""]]:
        farthest = jnp.argmax(nearest)
        centre = lax.dynamic_index_in_dim(points, farthest, 1, allow_negative_indices=False)
        return jnp.minimum(nearest, jnp.sum((points - centre) ** 2, 0)), farthest

    chosen = light_scan(form, add_centre, jnp.where(sound, jnp.inf, -1.0), None, length=cells)[1]
    return Partition(origin, gain, columns(points, chosen)), chosen


@inlined
def _standardised(
    candidates: Features, sound: SampleMask
) -> tuple[Float[Array, "features 1"], Float[Array, "features 1"], Features]:
    """Each feature's mean and one over its spread, and the candidates in those terms."""
    count = jnp.maximum(sound.sum(), 1)
    # Measured from one of the candidates, a constant feature is exactly 0.
    first = lax.dynamic_index_in_dim(candidates, jnp.argmax(sound), 1, allow_negative_indices=False)
    origin = first + jnp.where(sound[None], candidates - first, 0).sum(-1, keepdims=True) / count
    deviations = jnp.where(sound[None], candidates - origin, 0)
    # Heavy tails would inflate a standard deviation until the bulk of the ensemble shared one cell.
    gain = safe_divide(count, jnp.abs(deviations).sum(-1, keepdims=True))
    return origin, gain, deviations * gain


def squared_distances(points: Features, centres: Float[Array, "features cells"]) -> Float[Array, "cells samples"]:
    if len(points) <= _MOST_UNROLLED_FEATURES:
        return sum(
            ((point[None] - centre[:, None]) ** 2 for point, centre in zip(points, centres, strict=True)), jnp.zeros(())
        )
    return jnp.abs(jnp.sum(points**2, 0)[None] + jnp.sum(centres**2, 0)[:, None] - 2 * matmul(centres.T, points))


def nearest_cell(form: Form, partition: Partition, features: Features, sound: SampleMask) -> Labels:
    """A tie goes to the first cell, and leaves the other empty."""
    points, (size, cells) = partition.standardised(features), partition.centres.shape
    # An argmin is slow. Distances are not negative, so their bits sort as they do, and the last few can hold
    # the cell's number: then a plain minimum finds both.
    number_bits = (1 << (cells - 1).bit_length()) - 1
    # With a single group there would be no loop, and XLA would search again inside every use of the labels.
    groups, width = even_blocks(cells, min(_UNROLLED_TERMS // min(size, _MOST_UNROLLED_FEATURES), cells // 2))
    numbers = np.minimum(np.arange(groups * width, dtype=np.int32), cells - 1).reshape(groups, width)
    centres = partition.centres.T
    centres = centres.reshape(groups, width, size) if groups * width == cells else centres[numbers]

    @inlined
    def try_group(best: Labels, group: tuple) -> tuple[Labels, None]:
        centres, number = group
        distances = squared_distances(points, centres.T).astype(jnp.float32)
        packed = (lax.bitcast_convert_type(distances, jnp.int32) & ~number_bits) | number[:, None]
        # One minimum after another is the quicker, but a TPU would store all the distances for it.
        each = jnp.unstack(packed) if form.quick_indexing else [packed.min(0)]
        return functools.reduce(jnp.minimum, each, best), None

    none_yet = jnp.full(len(sound), jnp.iinfo(jnp.int32).max, jnp.int32)
    best = lax.scan(try_group, none_yet, (centres, numbers))[0]
    return jnp.where(sound, best & number_bits, cells)
