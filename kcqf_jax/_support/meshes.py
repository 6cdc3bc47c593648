"""Take arrays from a mesh whose axes are explicit, as those of `jax.make_mesh` are.

On such a mesh the sharding is part of every array's type, and JAX refuses any operation that leaves it open. The
filters leave it to the compiler. So they run with the axes switched to automatic, and switch back at the end.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .trees import through_arrays
from .types import Tree

T = TypeVar("T")


def _shardings(tree: Tree) -> list[NamedSharding]:
    return [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def with_automatic_sharding(function: Callable[..., T], arguments: Tree) -> Callable[..., T]:
    """`function` in a form that takes these arguments, for use inside `jit`. Every device gets the whole result."""
    meshes = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in _shardings(arguments))]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function

    def automatic(on_arrays: Callable[[Tree], Tree], arrays: Tree) -> Tree:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(on_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(arrays)

    return functools.partial(through_arrays, automatic, function)
