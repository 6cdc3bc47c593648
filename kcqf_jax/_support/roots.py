"""Square roots of covariances, which may be singular or span many orders of magnitude.

A covariance is held as rows A with A @ A.T equal to it, so no rounding can make it indefinite. Gram-Schmidt on
those rows gives both a triangular root and a Gaussian conditional. A row with nothing left is skipped, which
gives the pseudo-inverse with a finite gradient; LAPACK's QR has neither.

Whether anything is left is judged entry by entry, against the rounding of what went into that entry. A threshold
on the whole row would take a sharp sensor beside a wide prior for rounding.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .derivatives import detached, differentiated_as, replaced_if_differentiated, with_derivative_of
from .entries import project_out_by_entries
from .forms import CPU, Form
from .numerics import LOG_2PI, diagonal, epsilon, joined, padded, safe_sqrt, small_matmul, symmetric
from .tracing import inlined
from .trees import take
from .types import Channel, Scalar, Square, Vector

Deviations = Float[Array, "_ _"]  # rows whose Gram matrix is a covariance

_MOST_UNROLLED = 6


class _Unfinished(NamedTuple):
    rows: Deviations
    right_sides: Float[Array, "_ _"] | None
    magnitudes: Deviations | None  # of the terms of each entry, in the rows that are still to be projected out


class Pivots(NamedTuple):
    """An entry for each row that was projected out."""

    coefficients: Float[Array, "count rows"]  # the transpose of the triangular factor
    units: Float[Array, "count width"]  # the row's direction, or zero if nothing was left of it
    rows: Float[Array, "count width"]  # what was left of the row when its turn came
    right_sides: Float[Array, "count sides"] | None  # likewise
    whitened: Float[Array, "count sides"] | None  # those, over the row's length


def _inverse_length(row: Float[Array, " width"], scale: Scalar) -> Scalar:
    """For the derivative, given the value as `scale`. That of a plain `rsqrt` overflows for lengths below 1e-13."""
    return scale * lax.rsqrt(jnp.sum((row * scale) ** 2) + (scale == 0))


def _inverse_root(square: Scalar, scale: Scalar) -> Scalar:
    """The same, from the square of the length."""
    return scale * lax.rsqrt(square * scale * scale + (scale == 0))


@inlined
def _pivot(rest: _Unfinished, i: Channel, most_lost: Scalar | float | None) -> tuple[Pivots, Scalar]:
    """Row i's entry, and one over its length, which is 0 if the row is skipped."""
    row = rest.rows[i]
    products = jnp.sum(rest.rows * row[None], -1)
    square = products[i]
    skipped = square <= 1e3 * jnp.finfo(row.dtype).tiny
    if rest.magnitudes is not None:
        rounding = jnp.all(jnp.abs(row) <= 16 * epsilon() * rest.magnitudes[i])
        skipped |= rounding if most_lost is None else rounding & jnp.all(jnp.abs(products) <= most_lost)
    inverse = jnp.where(skipped, 0, lax.rsqrt(jnp.where(skipped, 1, detached(square))))
    inverse = differentiated_as(_inverse_length, inverse, row, inverse)
    column = products * inverse
    if not isinstance(i, int):
        column = jnp.where(jnp.arange(len(column)) >= i, column, 0)
    side = take(rest.right_sides, i)
    return Pivots(column, row * inverse, row, side, None if side is None else side * inverse), inverse


@inlined
def _without(rest: _Unfinished, column: Vector, pivot: Pivots, of_unit: Float[Array, " width"] | None) -> _Unfinished:
    """Take `column` times the pivot's direction from the rows. `of_unit` holds the magnitudes in that direction."""
    rows, right_sides, magnitudes = rest
    removed = column[:, None] * pivot.units[None]
    left = rows - removed
    left = with_derivative_of(jnp.where(jnp.abs(left) <= 4 * epsilon() * jnp.abs(removed), 0, left), left)
    if magnitudes is not None and of_unit is not None and len(magnitudes):
        from_coefficient = jnp.abs(rows[: len(magnitudes)]).max(-1, keepdims=True) * jnp.abs(pivot.units)[None]
        magnitudes = detached(magnitudes + from_coefficient + jnp.abs(column[: len(magnitudes), None]) * of_unit[None])
    if right_sides is not None and pivot.whitened is not None:
        right_sides = right_sides - column[:, None] * pivot.whitened[None]
    return _Unfinished(left, right_sides, magnitudes)


def project_out(
    rows: Deviations,
    count: int,
    right_sides: Float[Array, "_ _"] | None = None,
    magnitudes: Deviations | None = None,
    scales: Float[Array, " count"] | None = None,
    most_lost: Scalar | float | None = None,
    form: Form = CPU,
) -> tuple[Deviations, Float[Array, "_ _"] | None, Pivots]:
    """Project each of the first `count` rows out of those below it, with the same row operations on `right_sides`.

    Returns the rows and the right sides that remain. Given the `magnitudes` that the entries of the first rows were
    computed from, a row of which only their rounding is left is skipped. With `scales` in their place, one for each
    row, that is judged once for the whole row, which is quicker. A row far smaller than its magnitudes may still
    matter to the others: with `most_lost`, it is kept if its product with any of them is above that.
    """
    magnitudes = detached(magnitudes)
    rest = _Unfinished(rows, right_sides, magnitudes if scales is None else detached(scales)[:, None] / 8)
    if most_lost is None and 0 < count * rows.size <= form.most_by_entries:
        return _by_entries(rest, count, magnitudes)
    return _by_rows(rest, magnitudes, most_lost, count=count)


def _by_entries(
    rest: _Unfinished, count: int, magnitudes: Deviations | None
) -> tuple[Deviations, Deviations | None, Pivots]:
    """Written out, the derivative would take minutes to compile. So under one, whole rows are used after all."""
    sides = rest.rows[:, :0] if rest.right_sides is None else rest.right_sides
    rows, sides, fields = project_out_by_entries(*detached((rest.rows, sides)), rest.magnitudes, magnitudes, count)
    pivots = Pivots(*fields)
    if rest.right_sides is None:
        sides, pivots = None, pivots._replace(right_sides=None, whitened=None)
    return replaced_if_differentiated(partial(_by_rows, count=count), (rows, sides, pivots), rest, magnitudes, None)


def _by_rows(
    rest: _Unfinished, magnitudes: Deviations | None, most_lost: Scalar | float | None, count: int
) -> tuple[Deviations, Float[Array, "_ _"] | None, Pivots]:
    if count > _MOST_UNROLLED:

        def project(rest: _Unfinished, i: Channel) -> tuple[_Unfinished, Pivots]:
            pivot, inverse = _pivot(rest, i, most_lost)
            of_unit = None if magnitudes is None else magnitudes[i] * inverse
            return _without(rest, pivot.coefficients, pivot, of_unit), pivot

        rest, pivots = lax.scan(project, rest, jnp.arange(count))
        return rest.rows[count:], take(rest.right_sides, slice(count, None)), pivots
    return _project_unrolled(rest, count, magnitudes, most_lost)


@inlined
def _project_unrolled(
    rest: _Unfinished, count: int, magnitudes: Deviations | None, most_lost: Scalar | float | None
) -> tuple[Deviations, Float[Array, "_ _"] | None, Pivots]:
    """Without a loop the finished rows can be dropped, which halves the work."""
    done = []
    for i in range(count):
        pivot, inverse = _pivot(rest, 0, most_lost)
        rest = take(rest, slice(1, None))
        if len(rest.rows):
            of_unit = None if magnitudes is None or i + 1 == count else magnitudes[i] * inverse
            rest = _without(rest, pivot.coefficients[1:], pivot, of_unit)
        done.append(pivot._replace(coefficients=padded(pivot.coefficients, (i, 0))))
    return rest.rows, rest.right_sides, jax.tree.map(lambda *parts: jnp.stack(parts), *done)


def triangular(
    rows: Float[Array, "size _"],
    magnitudes: Float[Array, "size _"] | None = None,
    scales: Vector | None = None,
    most_lost: Scalar | float | None = None,
    form: Form = CPU,
) -> Square:
    """A square, lower-triangular root of rows @ rows.T."""
    if len(rows) == 0:
        return jnp.zeros((0, 0))
    pivots = project_out(rows, len(rows), None, magnitudes, scales, most_lost, form)[2]
    root = pivots.coefficients.T
    return root if len(rows) == 1 else differentiated_as(_with_skipped_rows, root, root, pivots.rows, pivots.units)


@inlined
def _with_skipped_rows(root: Square, rows: Deviations, units: Deviations) -> Square:
    """A row that is zero may have a derivative, which belongs in the columns of the rows after it."""
    return root + small_matmul(jnp.where(diagonal(root)[:, None] == 0, rows, 0), units.T)


def widened(rows: Deviations, width: int) -> Deviations:
    """With columns of zeros added at the end."""
    return padded(rows, (0, 0), (0, width - rows.shape[1]))


def stacked(*blocks: Deviations) -> Deviations:
    """One below the other. Columns that a block lacks at its end are zero."""
    width = max(block.shape[1] for block in blocks)
    return joined([widened(block, width) for block in blocks])


def _eliminated(rest: Square, j: Int[Array, ""], least: Scalar | float) -> tuple[Square, Vector]:
    null = rest[j, j] <= least
    inverse = jnp.where(null, 0, lax.rsqrt(jnp.where(null, 1, detached(rest[j, j]))))
    column = jnp.where(null, 0, rest[j] * differentiated_as(_inverse_root, inverse, rest[j, j], inverse))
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
    return cov * (1 + 4 * len(cov) * epsilon() * jnp.eye(len(cov)))


def root_with_jitter(root: Float[Array, "size _"]) -> Float[Array, "size _"]:
    """The same for a root, whose rounding is far smaller."""
    return jnp.concatenate([root, jnp.diag(16 * epsilon() * jnp.abs(detached(root)).max(1))], 1)


def masked_covariance(cov: Square, keep: Bool[Array, " size"]) -> Square:
    """The covariance of the kept entries, with independent unit entries standing in for the others."""
    return jnp.where(keep[:, None] & keep[None], cov, jnp.eye(len(cov)))


def invertible(root: Square) -> Square:
    """A triangular root with 1 in place of each null pivot."""
    return root + jnp.diag(jnp.where(jnp.diag(root) == 0, 1.0, 0.0))


def inverse_of_root(root: Square) -> Square:
    """Of a lower-triangular root, once that is made `invertible`."""
    root = invertible(root)
    return 1 / root if len(root) == 1 else jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)


def _inverse_and_constant(root: Square, keep: Bool[Array, " size"]) -> tuple[Square, Scalar]:
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.diag(keep.astype(root.dtype)), lower=True)
    return inverse, -jnp.log(jnp.diag(root)).sum() - LOG_2PI / 2 * keep.sum()


def whitener(cov: Square, keep: Bool[Array, " size"]) -> tuple[Square, Scalar]:
    """W and c such that the kept entries r of a N(0, cov) vector have log density c - |W r|^2 / 2."""
    return _inverse_and_constant(definite_cholesky(masked_covariance(cov, keep)), keep)


def whitener_of_root(root: Float[Array, "size _"], keep: Bool[Array, " size"]) -> tuple[Square, Scalar]:
    """`whitener` for root @ root.T, which would square how nearly singular it is."""
    rows = jnp.concatenate([jnp.where(keep[:, None], root, 0), jnp.diag(jnp.where(keep, 0.0, 1.0))], 1)
    return _inverse_and_constant(triangular(rows), keep)
