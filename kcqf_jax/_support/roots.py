"""Square roots of covariances, which may be singular or span many orders of magnitude.

A covariance is held as rows A with A @ A.T equal to it, so no rounding can make it indefinite. Gram-Schmidt on
those rows gives both a triangular root and a Gaussian conditional. A row with nothing left is skipped, which
gives the pseudo-inverse with a finite gradient; LAPACK's QR has neither.

Whether anything is left is judged entry by entry, against the rounding of what went into that entry. A threshold
on the whole row would take a sharp sensor beside a wide prior for rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .derivatives import detached, with_derivative_of
from .numerics import LOG_2PI, epsilon, matmul, safe_sqrt, symmetric
from .trees import take
from .types import Channel, Scalar, Square, Vector

Deviations = Float[Array, "_ _"]  # rows whose Gram matrix is a covariance

_MOST_UNROLLED = 6


class _Unfinished(NamedTuple):
    rows: Deviations
    riders: Float[Array, "_ _"]
    magnitudes: Deviations | None  # of the terms of each entry, in the rows that are still to be projected out


class Pivots(NamedTuple):
    """An entry for each row that was projected out."""

    coefficients: Float[Array, "count rows"]
    whitened: Float[Array, "count riders"]
    units: Float[Array, "count width"]
    skipped_rows: Float[Array, "count width"]  # zero, unless nothing was left of the row
    skipped_riders: Float[Array, "count riders"]


def _project(
    rest: _Unfinished, i: Channel, first_magnitudes: Deviations | None, most_lost: Scalar | float | None
) -> tuple[_Unfinished, Pivots]:
    rows, riders, magnitudes = rest
    products = jnp.sum(rows * rows[i][None], -1)
    null = products[i] <= 1e3 * jnp.finfo(rows.dtype).tiny
    if magnitudes is not None:
        rounding = jnp.all(jnp.abs(rows[i]) <= 16 * epsilon() * magnitudes[i])
        null |= rounding if most_lost is None else rounding & jnp.all(jnp.abs(products) <= most_lost)
    inverse = jnp.where(null, 0, lax.rsqrt(jnp.where(null, 1, products[i])))
    column = jnp.where(jnp.arange(len(rows)) >= i, products * inverse, 0)
    unit, whitened = rows[i] * inverse, riders[i] * inverse
    removed = jnp.outer(column, unit)
    left = rows - removed
    left = with_derivative_of(jnp.where(jnp.abs(left) <= 4 * epsilon() * jnp.abs(removed), 0, left), left)
    if magnitudes is not None and first_magnitudes is not None:
        from_coefficient = jnp.outer(jnp.abs(rows[: len(magnitudes)]).max(-1), jnp.abs(unit))
        from_unit = jnp.outer(jnp.abs(column[: len(magnitudes)]), first_magnitudes[i] * inverse)
        magnitudes = detached(magnitudes + from_coefficient + from_unit)
    pivot = Pivots(column, whitened, unit, jnp.where(null, rows[i], 0), jnp.where(null, riders[i], 0))
    return _Unfinished(left, riders - jnp.outer(column, whitened), magnitudes), pivot


def project_out(
    rows: Deviations,
    count: int,
    riders: Float[Array, "_ _"],
    magnitudes: Deviations | None = None,
    scales: Float[Array, " count"] | None = None,
    most_lost: Scalar | float | None = None,
) -> tuple[Deviations, Float[Array, "_ _"], Pivots]:
    """Project each of the first `count` rows out of those below it, doing the same to the columns `riders`.

    Returns the rows and the riders that remain. Given the `magnitudes` that the entries of the first rows were
    computed from, a row of which only their rounding is left is skipped. With `scales` in their place, one for each
    row, that is judged once for the whole row, which is quicker. A row far smaller than its magnitudes may still
    matter to the others: with `most_lost`, it is kept if its product with any of them is above that.
    """
    magnitudes = detached(magnitudes)
    rest = _Unfinished(rows, riders, magnitudes if scales is None else detached(scales)[:, None] / 8)
    if count > _MOST_UNROLLED:
        rest, pivots = lax.scan(lambda rest, i: _project(rest, i, magnitudes, most_lost), rest, jnp.arange(count))
        return rest.rows[count:], rest.riders[count:], pivots
    # Unrolled, the finished rows can be dropped, which halves the work.
    done = []
    for i in range(count):
        rest, pivot = _project(rest, 0, take(magnitudes, slice(i, None)), most_lost)
        rest = take(rest, slice(1, None))
        done.append(pivot._replace(coefficients=jnp.pad(pivot.coefficients, (i, 0))))
    return rest.rows, rest.riders, jax.tree.map(lambda *parts: jnp.stack(parts), *done)


def triangular(
    rows: Float[Array, "size _"],
    magnitudes: Float[Array, "size _"] | None = None,
    scales: Vector | None = None,
    most_lost: Scalar | float | None = None,
) -> Square:
    """A square, lower-triangular root of rows @ rows.T."""
    if len(rows) == 0:
        return jnp.zeros((0, 0))
    pivots = project_out(rows, len(rows), jnp.zeros((len(rows), 0)), magnitudes, scales, most_lost)[2]
    # A row that is zero may have a derivative, which belongs in the columns of the rows after it.
    return with_derivative_of(
        pivots.coefficients.T, pivots.coefficients.T + matmul(pivots.skipped_rows, pivots.units.T)
    )


def _eliminated(rest: Square, j: Int[Array, ""], least: Scalar | float) -> tuple[Square, Vector]:
    null = rest[j, j] <= least
    column = jnp.where(null, 0, rest[j] * lax.rsqrt(jnp.where(null, 1, rest[j, j])))
    return rest - jnp.outer(column, column), column


@jax.jit
def psd_cholesky(cov: Square) -> Square:
    """A lower-triangular L with L @ L.T = cov, for a singular cov too. Null directions get a zero column.

    Taken in order, a pivot that is mostly rounding would blow up the rest. So the largest correlation goes first.
    """
    if len(cov) == 1:
        return safe_sqrt(jnp.where(cov < 0, 0, cov))
    scale = detached(jnp.sqrt(jnp.where(jnp.diag(cov) > 0, jnp.diag(cov), 1)))

    def take_largest(carry: tuple[Square, Bool[Array, " size"]], _: None) -> tuple[tuple, Vector]:
        rest, free = carry
        j = jnp.argmax(jnp.where(free, jnp.diag(rest), -jnp.inf))
        rest, column = _eliminated(rest, j, 2 * epsilon())
        return (rest, free.at[j].set(False)), jnp.where(free, column, 0)

    correlation = symmetric(cov) / scale[:, None] / scale[None]
    root = lax.scan(take_largest, (correlation, jnp.ones(len(cov), bool)), length=len(cov))[1].T
    return scale[:, None] * triangular(root, jnp.abs(root), most_lost=32 * epsilon())


@jax.jit
def definite_cholesky(cov: Square) -> Square:
    """A quicker `psd_cholesky`, for a matrix with a jitter or a ridge."""
    index = jnp.arange(len(cov))

    def take_next(rest: Square, j: Int[Array, ""]) -> tuple[Square, Vector]:
        rest, column = _eliminated(rest, j, epsilon() * cov[j, j])
        return rest, jnp.where(index < j, 0, column)

    return lax.scan(take_next, symmetric(cov), index, unroll=len(cov) <= 4)[1].T


def with_jitter(cov: Square) -> Square:
    """Lift the diagonal by a rounding error, so that a smooth kernel's matrix can be inverted."""
    return cov + 4 * len(cov) * epsilon() * jnp.diag(jnp.diag(cov))


def masked_covariance(cov: Square, keep: Bool[Array, " size"]) -> Square:
    """The covariance of the kept entries, with independent unit entries standing in for the others."""
    return jnp.where(keep[:, None] & keep[None], cov, jnp.eye(len(cov)))


def invertible(root: Square) -> Square:
    """A triangular root with 1 in place of each null pivot."""
    return root + jnp.diag(jnp.where(jnp.diag(root) == 0, 1.0, 0.0))


def _inverse_and_constant(root: Square, keep: Bool[Array, " size"]) -> tuple[Square, Scalar]:
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.diag(keep.astype(root.dtype)), lower=True)
    return inverse, -jnp.log(jnp.diag(root)).sum() - LOG_2PI / 2 * keep.sum()


def whitener(cov: Square, keep: Bool[Array, " size"]) -> tuple[Square, Scalar]:
    """W and c such that the kept entries r of a N(0, cov) vector have log density c - |W r|^2 / 2."""
    return _inverse_and_constant(definite_cholesky(masked_covariance(cov, keep)), keep)


def whitener_of_root(root: Square, keep: Bool[Array, " size"]) -> tuple[Square, Scalar]:
    """`whitener` for root @ root.T, which would square how nearly singular it is."""
    rows = jnp.concatenate([jnp.where(keep[:, None], root, 0), jnp.diag(jnp.where(keep, 0.0, 1.0))], 1)
    return _inverse_and_constant(triangular(rows), keep)
