"""The Gram-Schmidt process of `roots` for a tiny matrix, written out entry by entry.

Under `vmap` every operation then has one shape, that of the runs, and an accelerator's compiler joins them all into one
kernel that keeps the matrix in registers. With whole rows it launches three kernels for each pivot, and stores the
matrix after each. A CPU gains nothing, and would take far longer to compile this.
"""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .numerics import epsilon
from .tracing import inlined

Matrix = Float[Array, "_ _"]
Entries = list[list[Array]]


def _entries(matrix: Matrix) -> Entries:
    return [[matrix[i, j] for j in range(matrix.shape[1])] for i in range(len(matrix))]


def _matrix(entries: Entries, width: int) -> Matrix:
    flat = [entry for row in entries for entry in row]
    return jnp.stack(flat).reshape(len(entries), width) if flat else jnp.zeros((len(entries), width))


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _less(entry: Array, removed: Array) -> Array:
    """A difference that is only rounding is zero."""
    left = entry - removed
    return jnp.where(jnp.abs(left) <= 4 * epsilon() * jnp.abs(removed), 0, left)


@inlined
def project_out_by_entries(
    rows: Matrix, right_sides: Matrix, bounds: Matrix | None, magnitudes: Matrix | None, count: int
) -> tuple[Matrix, Matrix, tuple[Matrix, ...]]:
    """As `roots.project_out`, with the fields of its `Pivots`. A row that is within rounding of `bounds` is skipped."""
    (height, width), sides_width = rows.shape, right_sides.shape[1]
    left, sides, pivots = _entries(rows), _entries(right_sides), []
    limits = None if bounds is None else _entries(jnp.broadcast_to(bounds, (count, width)))
    for i in range(count):
        products = [_total(map(operator.mul, other, left[i])) for other in left[i:]]
        skipped = products[0] <= 1e3 * jnp.finfo(rows.dtype).tiny
        if limits is not None:
            small = (jnp.abs(entry) <= 16 * epsilon() * limit for entry, limit in zip(left[i], limits[i], strict=True))
            skipped |= functools.reduce(operator.and_, small)
        inverse = jnp.where(skipped, 0, lax.rsqrt(jnp.where(skipped, 1, products[0])))
        column, unit, whitened = ([entry * inverse for entry in row] for row in (products, left[i], sides[i]))
        for k, share in enumerate(column[1:], i + 1):
            if limits is not None and magnitudes is not None and k < count:
                largest = functools.reduce(jnp.maximum, map(jnp.abs, left[k]))
                added = (largest * jnp.abs(unit[j]) + jnp.abs(share) * magnitudes[i, j] * inverse for j in range(width))
                limits[k] = [limit + more for limit, more in zip(limits[k], added, strict=True)]
            left[k] = [_less(entry, share * part) for entry, part in zip(left[k], unit, strict=True)]
            sides[k] = [entry - share * part for entry, part in zip(sides[k], whitened, strict=True)]
        pivots.append((column, unit, whitened))
    columns, units, whitened = map(list, zip(*pivots, strict=True))
    # Without the barrier, each array that is put together from these would compute them again.
    columns, sides, whitened, remaining = lax.optimization_barrier((columns, sides, whitened, left[count:]))
    coefficients = _matrix([[jnp.zeros(())] * i + column for i, column in enumerate(columns)], height)
    fields = _matrix(units, width), _matrix(left[:count], width), _matrix(sides[:count], sides_width)
    return (
        _matrix(remaining, width),
        _matrix(sides[count:], sides_width),
        (coefficients, *fields, _matrix(whitened, sides_width)),
    )
