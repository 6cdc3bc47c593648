"""Square roots of a kernel's matrix, with derivatives that survive equal eigenvalues.

The derivative of an eigenvector divides by the gap to every other eigenvalue. Within a cluster of
near-equal eigenvalues, a rotation of the eigenvectors leaves the covariance as it is, so there we leave
the rotation out and divide by the sum of the roots, as the derivative of the symmetric square root does.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import epsilon, matmul, safe_divide, symmetric
from .._support.types import Square, Vector

Modes = Float[Array, "size order"]


@jax.custom_jvp
def _decompose(matrix: Square) -> tuple[Vector, Square]:
    """The roots of the eigenvalues, largest first, and the eigenvectors. NaN if this is no covariance."""
    values, vectors = jnp.linalg.eigh(matrix)
    values, vectors = values[::-1], vectors[:, ::-1]
    skew = jnp.abs(matrix - matrix.T).max()
    valid = (values[-1] >= -1e-4 * values[0]) & (skew <= 1e-4 * jnp.abs(matrix).max())
    # The solver's choice of sign can flip under a tiny change of the matrix.
    lean = matmul(1 / jnp.arange(1.0, len(matrix) + 1), vectors)
    return jnp.where(valid, jnp.sqrt(jnp.maximum(values, 0)), jnp.nan), jnp.where(lean[None] < 0, -vectors, vectors)


def _over_gaps(roots: Vector) -> Square:
    """1 / (eigenvalue j - eigenvalue i), and 0 within a cluster."""
    gap = roots[None] ** 2 - roots[:, None] ** 2
    return safe_divide(1.0, jnp.where(jnp.abs(gap) > 100 * epsilon() * roots[0] ** 2, gap, 0))


@_decompose.defjvp
def _decomposition_derivative(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple, tuple]:
    """Only second derivatives of the modes come here."""
    roots, vectors = _decompose(primals[0])
    change, root_change = _in_eigenbasis(tangents[0], roots, vectors)
    return (roots, vectors), (jnp.diag(root_change), matmul(vectors, change * _over_gaps(roots)))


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
    """The change X of the root S solves S X + X S = the change of the matrix. Said so, it can be differentiated."""
    root, (roots, vectors) = symmetric_root(primals[0]), _decompose(detached(primals[0]))

    def solve(_: Callable, change: Square) -> Square:
        return matmul(vectors, matmul(_in_eigenbasis(change, roots, vectors)[1], vectors.T))

    return root, lax.custom_linear_solve(
        lambda x: matmul(root, x) + matmul(x, root), tangents[0], solve, symmetric=True
    )


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_modes(matrix: Square, order: int) -> Modes:
    """The first `order` unit eigenvectors, each times the root of its eigenvalue (Eqs. 35-36)."""
    roots, vectors = _decompose(matrix)
    return (vectors * roots[None])[:, :order]


@leading_modes.defjvp
def _modes_derivative(order: int, primals: tuple[Square], tangents: tuple[Square]) -> tuple[Modes, Modes]:
    roots, vectors = _decompose(primals[0])
    change, root_change = _in_eigenbasis(tangents[0], roots, vectors)
    over_gaps = _over_gaps(roots)
    mixing = jnp.where(over_gaps != 0, change * (roots[None] * over_gaps), root_change)
    return (vectors * roots[None])[:, :order], matmul(vectors, mixing[:, :order])
