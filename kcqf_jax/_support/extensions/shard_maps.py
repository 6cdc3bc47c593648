"""Let a call stand inside a user's `jax.shard_map`.

There an array's type tells whether it differs among the devices, and a loop's carry may not change in that. Ours start
from constants. So a call is traced without that check, and stands in the user's program as one operation, all of whose
arguments and results may differ.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import lax
from jax.interpreters import ad

from ..trees import through_arrays
from ..types import Tree
from .deferred import deferred, without_varying_types
from .plain import EXAMPLE
from .recording import record

T = TypeVar("T")


def _varying_axes(value: Tree) -> frozenset:
    return jax.typeof(value).manual_axis_type.varying


def _checks_types(axes: tuple) -> bool:
    return bool(axes) and bool(_varying_axes(lax.axis_index(axes[0])))


def _as_one_operation(on_arrays: Callable[[Tree], Tree], arrays: Tree) -> Tree:
    with without_varying_types():
        traced = record(on_arrays, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arrays))
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves((traced.repeat, arrays))))

    def varying(leaf: jax.Array) -> jax.Array:
        return lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying")

    types = jax.tree.map(lambda own: jax.typeof(varying(ad.zeros_like_aval(own))), traced.shapes)
    repeat, arrays = jax.tree.map(varying, (traced.repeat, arrays))
    return deferred(repeat, types, arrays)


def within_a_shard_map(function: Callable[..., T]) -> Callable[..., T]:
    is_checked = _checks_types(jax.sharding.get_abstract_mesh().manual_axes)
    return partial(through_arrays, _as_one_operation, function) if is_checked else function


def try_out() -> None:
    assert not _varying_axes(EXAMPLE)
