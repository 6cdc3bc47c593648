"""A loop whose length is known only when it runs, with derivatives of any order in both modes.

JAX differentiates such a loop only in forward mode. So its derivative here is its whole Jacobian, found that way, times
the direction. That product can be transposed, and stores nothing of the loop however long it is. It costs a pass for
each number that is differentiated. Where those are many and the length has a known bound, a scan stands in.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from .._support.derivatives import recomputed, traced_once
from .._support.numerics import matmul
from .._support.types import Row, Tree, Vector

T = TypeVar("T")
Loop = Callable[[bool, Tree], Tree]  # its first argument says whether to take the form of a scan

MOST_IN_FORWARD_MODE = 32


def repeat(step: Callable[[Row, T], T], first: T, count: Row, most: int | None) -> T:
    """`lax.fori_loop(0, count, step, first)`, for a pytree of floats. `most` is a bound on `count`, if one is known."""
    arguments = traced_once(step, jnp.int32(0), first), first, count
    return _with_derivatives(partial(_loop, most or 0), most is not None, arguments)


def _loop(most: int, as_scan: bool, arguments: Tree) -> Tree:
    step, first, count = arguments
    if not as_scan:
        return lax.fori_loop(jnp.int32(0), count, step, first)

    def until_count(function: Callable[[Row, Tree], Tree], carry: Tree, places: jax.Array) -> Tree:
        @recomputed
        def advance(carry: Tree, place: Row) -> tuple[Tree, None]:
            return lax.cond(place < count, function, lambda _, carry: carry, place, carry), None

        return lax.scan(advance, carry, places)[0]

    # In blocks, so that a short interval skips few steps one by one, and the backward pass stores few.
    size = math.isqrt(most) + 1
    within = jnp.arange(size, dtype=jnp.int32)
    return until_count(lambda start, carry: until_count(step, carry, start + within), first, size * within)


def _with_derivatives(loop: Loop, can_scan: bool, arguments: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(arguments)

    @jax.custom_jvp
    def call(*leaves: jax.Array) -> Tree:
        return loop(False, structure.unflatten(leaves))

    def derivative(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
        is_moving = [not isinstance(own, SymbolicZero) and own.dtype != jax.dtypes.float0 for own in tangents]
        direction, unravel = ravel_pytree([own for own, moves in zip(tangents, is_moving, strict=True) if moves])

        def along(as_scan: bool, primals: tuple, direction: Vector) -> tuple[Tree, Tree]:
            def of_moving(moving: list) -> Tree:
                each = iter(moving)
                leaves = [next(each) if moves else own for own, moves in zip(primals, is_moving, strict=True)]
                return loop(as_scan, structure.unflatten(leaves))

            moving = [own for own, moves in zip(primals, is_moving, strict=True) if moves]
            return jax.jvp(of_moving, (moving,), (unravel(direction),))

        if can_scan and direction.size > MOST_IN_FORWARD_MODE:
            return along(True, primals, direction)
        size = direction.size

        def with_jacobian(as_scan: bool, primals: tuple) -> tuple[Tree, Tree]:
            return jax.vmap(partial(along, as_scan, primals), out_axes=(None, -1))(jnp.eye(size))

        value, jacobian = _with_derivatives(with_jacobian, can_scan, primals)
        return value, jax.tree.map(lambda slopes: matmul(slopes, direction), jacobian)

    call.defjvp(derivative, symbolic_zeros=True)
    return call(*leaves)
