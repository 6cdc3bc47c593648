"""Take arrays from a mesh whose axes are explicit, as those of `jax.make_mesh` are.

On such a mesh the sharding is part of every array's type, and JAX refuses any operation that leaves it open. The
filters leave it to the compiler. So they run with the axes switched to automatic, and switch back at the end.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec

from .types import Tree

T = TypeVar("T")


def _shardings(tree: Tree) -> list[NamedSharding]:
    return [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def with_automatic_sharding(function: Callable[..., T]) -> Callable[..., T]:
    """For use inside `jit`. Every device gets the whole result."""

    @functools.wraps(function)
    def call(*arguments: Tree, **options: Tree) -> T:
        meshes = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in _shardings((arguments, options)))]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments, **options)
        arrays, others = eqx.partition((arguments, options), eqx.is_array)
        rest_of_result = []

        def on_arrays(arrays: Tree) -> Tree:
            given = eqx.combine(arrays, others)
            result, rest = eqx.partition(function(*given[0], **given[1]), eqx.is_array)
            rest_of_result.append(rest)
            return result

        with jax.sharding.use_abstract_mesh(mesh):
            result = jax.sharding.auto_axes(on_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(arrays)
        return eqx.combine(result, rest_of_result[-1])

    return call
