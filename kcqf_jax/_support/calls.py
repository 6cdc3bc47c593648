"""Compile a call of the package, whatever JAX's settings and however the arguments lie on a mesh."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax

from .extensions import in_form_of_platform, within_a_shard_map
from .meshes import with_automatic_sharding
from .tracing import usual_settings
from .types import Tree

T = TypeVar("T")


def filter_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`eqx.filter_jit`, for a call of the package with positional arguments."""

    @functools.wraps(function)
    def call(*arguments: Tree) -> T:
        with usual_settings():
            return within_a_shard_map(with_automatic_sharding(function, arguments))(*arguments)

    return eqx.filter_jit(call)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """The same for a function that returns only arrays, which is handed the device's `Form` before its arguments.

    A call costs a third as much on the host.
    """

    def on_arrays(others: tuple, structure: Tree, *arrays: jax.Array) -> T:
        arguments = structure.unflatten(
            [own if array is None else array for array, own in zip(arrays, others, strict=True)]
        )
        in_form = functools.partial(in_form_of_platform, function)
        with usual_settings():
            return within_a_shard_map(with_automatic_sharding(in_form, arguments))(*arguments)

    on_arrays.__name__ = function.__name__
    jitted = jax.jit(on_arrays, static_argnums=(0, 1))

    @functools.wraps(function)
    def call(*arguments: Tree) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        return jitted(others, structure, *arrays)

    return call
