"""Square roots of a kernel's matrix, with derivatives that survive equal eigenvalues.

The derivative of an eigenvector divides by the gap to every other eigenvalue. Within a cluster of
near-equal eigenvalues, a rotation of the eigenvectors leaves the covariance as it is, so there we leave
the rotation out and divide by the sum of the roots, as the derivative of the symmetric square root does.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.numerics import epsilon, matmul, symmetric
from .._support.types import Square, Vector

Modes = Float[Array, "size order"]


def _decompose(matrix: Square) -> tuple[Vector, Square]:
    """The roots of the eigenvalues, largest first, and the eigenvectors. NaN if this is no covariance."""
    values, vectors = jnp.linalg.eigh(matrix)
    values, vectors = values[::-1], vectors[:, ::-1]
    skew = jnp.abs(matrix - matrix.T).max()
    valid = (values[-1] >= -1e-4 * values[0]) & (skew <= 1e-4 * jnp.abs(matrix).max())
    # The solver's choice of sign can flip under a tiny change of the matrix.
    lean = matmul(1 / jnp.arange(1.0, len(matrix) + 1), vectors)
    return jnp.where(valid, jnp.sqrt(jnp.maximum(values, 0)), jnp.nan), jnp.where(lean[None] < 0, -vectors, vectors)


def _in_eigenbasis(tangent: Square, roots: Vector, vectors: Square) -> tuple[Square, Square]:
    """The change of the matrix, and that of its symmetric square root."""
    change = matmul(vectors.T, matmul(symmetric(tangent), vectors))
    total = roots[:, None] + roots[None]
    resolved = total > 2 * epsilon() ** 0.5 * roots[0]  # smaller eigenvalues are rounding noise
    return change, change * jnp.where(resolved, 1 / jnp.where(resolved, total, 1), 0)


@jax.custom_jvp
def symmetric_root(matrix: Square) -> Square:
    roots, vectors = _decompose(matrix)
    return matmul(vectors * roots[None], vectors.T)


@symmetric_root.defjvp
def _root_derivative(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    roots, vectors = _decompose(primals[0])
    _, change = _in_eigenbasis(tangents[0], roots, vectors)
    return matmul(vectors * roots[None], vectors.T), matmul(vectors, matmul(change, vectors.T))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_modes(matrix: Square, order: int) -> Modes:
    """The first `order` unit eigenvectors, each times the root of its eigenvalue (Eqs. 35-36)."""
    roots, vectors = _decompose(matrix)
    return (vectors * roots[None])[:, :order]


@leading_modes.defjvp
def _modes_derivative(order: int, primals: tuple[Square], tangents: tuple[Square]) -> tuple[Modes, Modes]:
    roots, vectors = _decompose(primals[0])
    change, root_change = _in_eigenbasis(tangents[0], roots, vectors)
    gap = roots[None] ** 2 - roots[:, None] ** 2
    apart = jnp.abs(gap) > 100 * epsilon() * roots[0] ** 2
    mixing = jnp.where(apart, change * (roots[None] / jnp.where(apart, gap, 1)), root_change)
    return (vectors * roots[None])[:, :order], matmul(vectors, mixing[:, :order])
