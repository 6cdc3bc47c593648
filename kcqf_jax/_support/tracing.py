"""Keep down the time that JAX spends in Python when it traces a program, and fix the settings that it traces with."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import get_opaque_trace_state

from .checks import is_traced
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


def stored(arrays: T) -> T:
    """The same arrays, computed once and kept. Otherwise XLA may compute a long chain again for each of its uses.

    A CPU's compiler drops a barrier before it fuses operations, but cannot fuse across a branch.
    """

    def behind_a_branch(arrays: T) -> T:
        always = lax.optimization_barrier(jnp.asarray(True))
        return lax.cond(always, lambda kept: kept, lambda kept: jax.tree.map(jnp.zeros_like, kept), arrays)

    return lax.platform_dependent(arrays, cpu=behind_a_branch, default=lax.optimization_barrier)


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Trace with the settings that the filters need, and the user's functions with them.

    The filters multiply masks and counts by floats, which `jax.numpy_dtype_promotion("strict")` would refuse. And an
    accelerator would round the state to a few digits in a model's A @ x.
    """
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision("highest"):
        yield


def with_usual_settings(function: Callable[P, T]) -> Callable[P, T]:
    return usual_settings()(function)
