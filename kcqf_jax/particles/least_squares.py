"""The posterior of standard normals given linear readings, for all particles at once.

The matrices are tiny and the particles many. So the particles lie along the last axis throughout, where a processor
takes many in one instruction. That axis has length 1 for a matrix that they all share.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._support.numerics import diagonal, joined, matmul
from .._support.types import External, PerSample

Matrices = Float[Array, "_ _ _"]
Vectors = Float[Array, "_ _"]

_MOST_WRITTEN_TERMS = 8


def _summed(terms: Float[Array, "terms ..."], add: External = jnp.add) -> Float[Array, "..."]:
    """A few terms are taken one by one, which XLA fuses with their neighbours. Its own reduction is far slower."""
    return functools.reduce(add, jnp.unstack(terms)) if 0 < len(terms) <= _MOST_WRITTEN_TERMS else add.reduce(terms)


def squared_lengths(vectors: Vectors) -> PerSample:
    return _summed(vectors**2)


def largest_entries(vectors: Vectors) -> PerSample:
    return _summed(jnp.abs(vectors), jnp.maximum)


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    if matrices.shape[-1] == 1:
        return matmul(matrices[..., 0], vectors)
    return product(matrices, vectors[:, None])[:, 0]


def product(left: Matrices, right: Matrices) -> Matrices:
    if not 0 < len(right) <= _MOST_WRITTEN_TERMS:
        return jnp.sum(left[:, :, None] * right[None], 1)
    return functools.reduce(jnp.add, (left[:, i : i + 1] * right[i : i + 1] for i in range(len(right))))


class GivenReadings(NamedTuple):
    """`factor @ z - centre` is standard normal. The factor is upper triangular."""

    factor: Matrices
    centre: Vectors

    @staticmethod
    def of(slopes: Matrices, readings: Vectors) -> "GivenReadings":
        """Given `readings`, which are `slopes @ z` plus standard normal errors."""
        channels, size, samples = slopes.shape
        if samples > 1:
            rows = _reflected(joined([slopes, readings[:, None]], 1), size)
            return GivenReadings(rows[:, :size], rows[:, size])
        if channels > readings.shape[1]:  # a matrix for all channels would be larger than the readings
            rows = _reflected(joined([slopes, readings[..., None]], 1), size)
            return GivenReadings(rows[:, :size], rows[:, size:, 0])
        rows = _reflected(joined([slopes, jnp.eye(channels)[..., None]], 1), size)
        return GivenReadings(rows[:, :size], times(rows[:, size:], readings))

    def at(self, normals: Vectors | float) -> Vectors:
        """The draws that these standard normals stand for. Zero gives the mean."""
        sides, size = self.centre + normals, len(self.centre)
        if self.factor.shape[-1] == 1:
            return matmul(solve_triangular(self.factor[..., 0], jnp.eye(size)), sides)

        def substitute(rest: Vectors, column: tuple[Vectors, Array]) -> tuple[Vectors, PerSample]:
            entries, j = column
            value = rest[j] / entries[j]
            return rest - entries * value[None], value

        columns = self.factor.swapaxes(0, 1), jnp.arange(size)
        return lax.scan(substitute, sides, columns, reverse=True, unroll=size <= _MOST_WRITTEN_TERMS)[1]

    def standardised(self, z: Vectors) -> Vectors:
        return times(self.factor, z) - self.centre

    def log_determinant(self) -> Float[Array, " #samples"]:
        return jnp.log(diagonal(self.factor, 0)).sum(0)


def _reflected(rows: Matrices, size: int) -> Matrices:
    """The triangle of a QR factorisation, of these rows below those of the identity, by Householder's reflections."""
    places = jnp.arange(rows.shape[1])[:, None]

    def reflect(rows: Matrices, j: Array) -> tuple[Matrices, Vectors]:
        column, unit = rows[:, j][:, None], (places == j).astype(rows.dtype)
        products = jnp.where(places >= j, unit + _summed(column * rows), 0)
        length = jnp.sqrt(products[j])[None]
        finished = products / length
        return rows - column * ((finished + unit) / (1 + length))[None], finished

    return lax.scan(reflect, rows, jnp.arange(size), unroll=size <= _MOST_WRITTEN_TERMS)[1]
