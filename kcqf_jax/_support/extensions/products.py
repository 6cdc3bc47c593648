"""A sum of products, whose coefficients get all their reverse derivatives from one kernel."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..types import Tree
from . import plain


def sum_of_products(values: Sequence[Array], coefficients: Sequence[Array], sums_weighted_by: Callable) -> Array:
    return _products.bind(*values, *coefficients, sums=sums_weighted_by)


_products = Primitive("sum_of_products")


def _halves(operands: Sequence[Tree]) -> tuple[Sequence[Tree], Sequence[Tree]]:
    return operands[: len(operands) // 2], operands[len(operands) // 2 :]


def _evaluate(*operands: Array, sums: Callable) -> Array:
    return plain.sum_of_products(*_halves(operands), sums)


def _tangent(primals: Sequence[Array], tangents: Sequence[Tree], sums: Callable) -> tuple[Array, Array]:
    (values, coefficients), (of_values, of_coefficients) = _halves(primals), _halves(tangents)
    terms = [t * c for t, c in zip(of_values, coefficients, strict=True) if not isinstance(t, ad.Zero)]
    if moving := [(v, t) for v, t in zip(values, of_coefficients, strict=True) if not isinstance(t, ad.Zero)]:
        terms.append(sum_of_products([v for v, _ in moving], [t for _, t in moving], sums))
    return _products.bind(*primals, sums=sums), functools.reduce(operator.add, terms)


def _transposed(cotangent: Tree, *operands: Tree, sums: Callable) -> Sequence[Array | None]:
    """`_tangent` leaves only the coefficients unknown."""
    if isinstance(cotangent, ad.Zero):
        return [None] * len(operands)
    values, shape = _halves(operands)[0], operands[-1].aval.shape
    axes = tuple(axis for axis, size in enumerate(shape) if size != cotangent.shape[axis])
    return [None] * len(values) + [total.reshape(shape) for total in sums(cotangent, values, axes)]


def _mapped(operands: Sequence[Array], axes: Sequence[int | None], sums: Callable) -> tuple[Array, int]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    first = [
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    values, coefficients = _halves(first)
    values = [jnp.broadcast_to(value, (size, *value.shape[1:])) for value in values]
    return sum_of_products(values, jnp.broadcast_arrays(*coefficients), sums), 0


_products.def_impl(_evaluate)
_products.def_abstract_eval(lambda *operands, sums: operands[0])
mlir.register_lowering(_products, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_products] = _tangent
ad.primitive_transposes[_products] = _transposed
batching.primitive_batchers[_products] = _mapped


def try_out() -> None:
    def total(x: Array) -> Array:
        return sum_of_products([plain.EXAMPLE], [x], lambda weights, values, axes: [weights])[0]

    jax.eval_shape(jax.vmap(jax.grad(total)), plain.EXAMPLE[None])
