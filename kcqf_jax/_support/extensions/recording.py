"""Trace a function once, and repeat its operations."""

from collections.abc import Callable

import equinox as eqx
import jax

from ..checks import is_traced
from ..types import Tree
from .plain import EXAMPLE, Recorded


def record(function: Callable[..., Tree], *examples: Tree) -> Recorded:
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    closed_over, constants = eqx.partition(list(program.consts), is_traced)
    # In JAX 0.12 a jaxpr holds its constants, and would keep tracers alive. So they are made arguments.
    jaxpr = program.jaxpr.replace(constvars=[], invars=[*program.jaxpr.constvars, *program.jaxpr.invars])
    structure = jax.tree.structure(shapes)

    def repeat(closed_over: Tree, *arguments: Tree) -> Tree:
        values = eqx.combine(closed_over, constants)
        return structure.unflatten(jax.core.eval_jaxpr(jaxpr, [], *values, *jax.tree.leaves(arguments)))  # pyright: ignore[reportAttributeAccessIssue]

    return Recorded(jax.tree_util.Partial(repeat, closed_over), structure.unflatten(program.out_avals))


def try_out() -> None:
    jax.eval_shape(lambda scale: record(lambda x: scale * x, EXAMPLE).repeat(EXAMPLE), EXAMPLE)
