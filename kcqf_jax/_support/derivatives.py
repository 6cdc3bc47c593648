"""Tools that change how a value is differentiated, and never the value."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax import lax

from .types import Values

T = TypeVar("T")


def detached(tree: T) -> T:
    """The tree with no derivative."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """For use in a loop: the backward pass computes this again, and stores only what went into it."""
    return jax.checkpoint(function, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


@jax.custom_jvp
def _substitute_tangent(value: Values, source: Values) -> Values:
    return value


@_substitute_tangent.defjvp
def _tangent_of_source(primals: tuple[Values, Values], tangents: tuple[Values, Values]) -> tuple[Values, Values]:
    return _substitute_tangent(*primals), tangents[1]


def with_derivative_of(value: Values, source: Values) -> Values:
    """`value`, differentiated as `source` is. Where nothing is differentiated, XLA drops `source`.

    The two must be computed from the same arrays, so that `vmap` maps both or neither.
    """
    return _substitute_tangent(lax.stop_gradient(value), source)
