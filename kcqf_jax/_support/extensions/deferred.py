"""A call that is traced only if it is compiled.

It stands in the program as one operation, which holds the function. `vmap` and differentiation wrap that function
in their own, and still do not trace it. A reverse derivative therefore runs the forward calculation a second time.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..checks import is_key
from ..tracing import with_usual_settings
from ..types import External, Tree

T = TypeVar("T")
OnLeaves = Callable[..., Sequence[Array]]

# The operands are `count` blank arrays, which only tell the results' types, and then the function's arguments.
_call = Primitive("deferred")
_call.multiple_results = True


def deferred(function: Callable[..., T], shapes: Tree, *arguments: Tree) -> T:
    """`function(*arguments)`, whose results have these `shapes`. Traced values in `function` must be its leaves."""
    leaves, structure = jax.tree.flatten((function, arguments))
    blanks, of_results = jax.tree.flatten(jax.tree.map(ad.zeros_like_aval, shapes))
    types, wide_floats = [blank.dtype for blank in blanks], jnp.result_type(float) == jnp.float64
    # Keys go in as their raw data, because in JAX 0.10.1 the gradient of a `cond` loses the type of a key.
    key_kinds = {i: jax.random.key_impl(leaf) for i, leaf in enumerate(leaves) if is_key(leaf)}
    leaves = _with(leaves, list(key_kinds), [jax.random.key_data(leaves[i]) for i in key_kinds])

    def on_leaves(*leaves: Array) -> list[Array]:
        keys = [jax.random.wrap_key_data(leaves[i], impl=kind) for i, kind in key_kinds.items()]
        function, arguments = structure.unflatten(_with(leaves, list(key_kinds), keys))
        with jax.enable_x64(wide_floats):
            results = jax.tree.leaves(with_usual_settings(function)(*arguments))
        return [
            value if value.dtype == kind else value.astype(kind) for value, kind in zip(results, types, strict=True)
        ]

    return of_results.unflatten(_bind(on_leaves, blanks, leaves))


def _bind(function: OnLeaves, blanks: Sequence[Array], arguments: Sequence[Array]) -> list[Array]:
    return _call.bind(*blanks, *arguments, function=function, count=len(blanks))


def _evaluate(*operands: Array, function: OnLeaves, count: int) -> Sequence[Array]:
    return function(*operands[count:])


def without_varying_types() -> contextlib.AbstractContextManager:
    """Inside `shard_map`, stop marking what differs among the devices.

    JAX has no public switch for that. If its private one goes, the user must pass check_vma=False.
    """
    switches = getattr(getattr(jax, "_src", None), "config", None)
    return getattr(switches, "_check_vma", contextlib.nullcontext)(False)


def _lowered(context: External, *operands: Tree, **options: Tree) -> Tree:
    def unmarked(types: Sequence[Tree]) -> list[Tree]:
        return [own.update(manual_axis_type=own.manual_axis_type.update(varying=frozenset())) for own in types]

    if not any(own.manual_axis_type.varying for own in context.avals_in):
        return mlir.lower_fun(_evaluate)(context, *operands, **options)
    context = context.replace(avals_in=unmarked(context.avals_in), avals_out=unmarked(context.avals_out))
    with without_varying_types():
        return mlir.lower_fun(_evaluate)(context, *operands, **options)


def _with(values: Sequence[Tree], places: Sequence[int], replacements: Sequence[Array]) -> list[Tree]:
    changes = dict(zip(places, replacements, strict=True))
    return [changes.get(i, value) for i, value in enumerate(values)]


def _tangents(primals: Sequence[Array], tangents: Sequence[Tree], *, function: OnLeaves, count: int) -> tuple:
    blanks, arguments, size = primals[:count], primals[count:], len(primals) - count
    moving = [i for i, tangent in enumerate(tangents[count:]) if not isinstance(tangent, ad.Zero)]
    floats = [i for i, blank in enumerate(blanks) if moving and jnp.issubdtype(blank.dtype, jnp.inexact)]

    def derivative(*operands: Array) -> list[Array]:
        def of_moving(*moved: Array) -> list[Array]:
            results = function(*_with(operands[:size], moving, moved))
            return [results[i] for i in floats]

        return jax.jvp(of_moving, tuple(operands[i] for i in moving), operands[size:])[1]

    found = _bind(derivative, [blanks[i] for i in floats], [*arguments, *(tangents[count + i] for i in moving)])
    none = [ad.Zero(jax.typeof(blank).to_tangent_aval()) for blank in blanks]
    return _bind(function, blanks, arguments), _with(none, floats, found)


def _transposed(cotangents: Sequence[Tree], *operands: Tree, function: OnLeaves, count: int) -> list:
    linear = [i for i, argument in enumerate(operands[count:]) if ad.is_undefined_primal(argument)]
    given = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    blanks = [ad.zeros_like_aval(operands[count + i].aval) for i in linear]
    arguments = _with(operands[count:], linear, blanks)
    size = len(arguments)

    def backward(*operands: Array) -> Sequence[Array]:
        def of_linear(*values: Array) -> list[Array]:
            results = function(*_with(operands[:size], linear, values))
            return [results[i] for i in given]

        return jax.linear_transpose(of_linear, *(operands[i] for i in linear))(list(operands[size:]))

    found = _bind(backward, blanks, [*arguments, *(cotangents[i] for i in given)])
    return _with([None] * len(operands), [count + i for i in linear], found)


def _mapped(operands: Sequence[Array], axes: Sequence[int | None], *, function: OnLeaves, count: int) -> tuple:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    pairs = zip(operands[:count], axes[:count], strict=True)
    blanks = [lax.broadcast(blank, (size,)) if axis is None else jnp.moveaxis(blank, axis, 0) for blank, axis in pairs]
    return _bind(jax.vmap(function, tuple(axes[count:]), axis_size=size), blanks, operands[count:]), [0] * count


_call.def_impl(_evaluate)
_call.def_abstract_eval(lambda *operands, function, count: list(operands[:count]))
mlir.register_lowering(_call, _lowered, cacheable=False)
ad.primitive_jvps[_call] = _tangents
ad.primitive_transposes[_call] = _transposed
batching.primitive_batchers[_call] = _mapped
