"""A value that takes its derivative from a surrogate, which is traced only if a derivative is taken."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..tracing import with_usual_settings
from ..types import Tree
from .plain import EXAMPLE

T = TypeVar("T")


def substituted(surrogate: Callable[..., T], value: T, arguments: tuple, replaces: bool) -> T:
    (values, structure), (leaves, of_arguments) = jax.tree.flatten(value), jax.tree.flatten(arguments)
    flat = _FlatSurrogate(surrogate, of_arguments)
    return structure.unflatten(
        _substitution.bind(*values, *leaves, surrogate=flat, count=len(values), replaces=replaces)
    )


@dataclasses.dataclass(frozen=True)
class _FlatSurrogate:
    """A surrogate as a function from leaves to leaves."""

    function: Callable[..., Tree]
    structure: Tree

    def __call__(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(with_usual_settings(self.function)(*self.structure.unflatten(leaves)))


# A `custom_jvp` would do for first derivatives, but `lax.scan` drops its rule before a second is taken. The operands
# are `count` values, and then the surrogate's arguments.
_substitution = Primitive("differentiated_as")
_substitution.multiple_results = True


def _values(*operands: T, surrogate: Callable, count: int, replaces: bool) -> list[T]:
    return list(operands[:count])


def _tangents(
    primals: Sequence[Array], tangents: Sequence[Tree], *, surrogate: Callable, count: int, replaces: bool
) -> tuple:
    """The rule for derivatives, which is the only place that calls the surrogate."""
    values, arguments = (
        _substitution.bind(*primals, surrogate=surrogate, count=count, replaces=replaces),
        primals[count:],
    )
    moving = {i: tangent for i, tangent in enumerate(tangents[count:]) if not isinstance(tangent, ad.Zero)}
    if not moving:
        return values, [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]

    def of_moving(moved: dict[int, Array]) -> list[Array]:
        return surrogate(*(moved.get(i, argument) for i, argument in enumerate(arguments)))

    its_own, derivatives = jax.jvp(of_moving, ({i: arguments[i] for i in moving},), (moving,))
    return its_own if replaces else values, derivatives


def _mapped(
    operands: Sequence[Array], axes: Sequence[int | None], *, surrogate: Callable, count: int, replaces: bool
) -> tuple:
    """The rule for `vmap`. It maps the surrogate, and still does not trace it."""
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    pairs = zip(operands[:count], axes[:count], strict=True)
    values = [lax.broadcast(value, (size,)) if axis is None else value for value, axis in pairs]
    out_axes = [axis or 0 for axis in axes[:count]]
    mapped = jax.vmap(surrogate, tuple(axes[count:]), out_axes, axis_size=size)
    return _substitution.bind(*values, *operands[count:], surrogate=mapped, count=count, replaces=replaces), out_axes


_substitution.def_impl(_values)
_substitution.def_abstract_eval(_values)
mlir.register_lowering(
    _substitution, lambda context, *operands, **options: _values(*operands, **options), cacheable=False
)
ad.primitive_jvps[_substitution] = _tangents
batching.primitive_batchers[_substitution] = _mapped


def try_out() -> None:
    jax.eval_shape(jax.vmap(jax.grad(lambda x: substituted(jnp.negative, x, (x,), replaces=False))), EXAMPLE)
