"""Keep down the time that JAX spends in Python, when it traces a program and when it calls one."""

import functools
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

from .checks import is_traced
from .meshes import with_automatic_sharding
from .types import Tree

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
    _NO_TRANSFORMATION = get_opaque_trace_state()


def outside_transformations() -> bool:
    """Whether the caller is in plain Python, and not inside `jit`, `vmap` or `grad`."""
    return get_opaque_trace_state() == _NO_TRANSFORMATION


def is_abstract(tree: Tree) -> bool:
    """Whether some value is unknown, as under `jit` or `vmap`. Under `grad` alone, values are traced but known."""
    return any(is_traced(leaf) and leaf.to_concrete_value() is None for leaf in jax.tree.leaves(tree))


def inlined(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function in about half the time. It must hold no loop, and call none of the user's code.

    Most of `jax.numpy` is wrapped in `jit`, so each operation on a new shape is traced as a program of its own, and
    under `vmap` once more. Here those wrappers are skipped. That would also unroll a `lax.scan`.
    """

    @functools.wraps(function)
    def without_inner_jits(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.disable_jit():
            return function(*arguments, **options)

    return without_inner_jits


class Recorded(NamedTuple):
    """A function's operations for arguments of certain shapes."""

    repeat: Callable[..., Tree]  # a pytree, whose leaves are the traced values that the function closes over
    shapes: Tree  # the types of its results
    has_effects: bool


def record(function: Callable[..., Tree], *examples: Tree) -> Recorded:
    """Trace the function. Calling `repeat` then runs none of its Python."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    closed_over, constants = eqx.partition(list(program.consts), is_traced)
    # In JAX 0.12 a jaxpr holds its constants, and would keep tracers alive. So they are made arguments.
    jaxpr = program.jaxpr.replace(constvars=[], invars=[*program.jaxpr.constvars, *program.jaxpr.invars])
    structure = jax.tree.structure(shapes)

    def repeat(closed_over: Tree, *arguments: Tree) -> Tree:
        values = eqx.combine(closed_over, constants)
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, [], *values, *jax.tree.leaves(arguments)))  # pyright: ignore[reportAttributeAccessIssue]

    return Recorded(
        jax.tree_util.Partial(repeat, closed_over), structure.unflatten(program.out_avals), bool(program.effects)
    )


def traced_once(function: Callable[..., T], *examples: Tree) -> Callable[..., T]:
    """`function` for arguments shaped like these, as a pytree of the traced values that it closes over."""
    return record(function, *examples).repeat


def with_usual_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """The filters multiply masks and counts by floats, which `jax.numpy_dtype_promotion("strict")` would refuse."""

    @functools.wraps(function)
    def promoting(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return promoting


def filter_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`eqx.filter_jit`, whatever JAX's settings and however the arguments lie on a mesh."""
    return eqx.filter_jit(with_usual_promotion(with_automatic_sharding(function)))


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`filter_jit` for a function that returns only arrays. A call costs a third as much on the host."""

    def on_arrays(others: tuple, structure: Tree, *arrays: jax.Array) -> T:
        leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
        return with_usual_promotion(with_automatic_sharding(function))(*structure.unflatten(leaves))

    on_arrays.__name__ = function.__name__
    jitted = jax.jit(on_arrays, static_argnums=(0, 1))

    @functools.wraps(function)
    def call(*arguments: Tree) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        return jitted(others, structure, *arrays)

    return call
