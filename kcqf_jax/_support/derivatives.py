"""Tools that change how a value is differentiated, and never the value."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .tracing import with_usual_promotion
from .types import Tree, Values

T = TypeVar("T")


def detached(tree: T) -> T:
    """The tree with no derivative."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def gradient_weight(ess: Values) -> Values:
    """How much a likelihood term's gradient should count, if it rests on that many effective samples."""
    return 1 - 0.9 / jnp.maximum(lax.stop_gradient(ess), 1) ** 2


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """For use in a loop: the backward pass computes this again, and stores only what went into it."""
    return jax.checkpoint(function, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def recomputed_but_for_draws(function: Callable[..., T]) -> Callable[..., T]:
    """The same, but normal draws and resampled ancestors are stored too. On a CPU they are half of a step's work."""

    def is_stored(primitive: Primitive, *operands: Tree, **options: Tree) -> bool:
        return primitive in (lax.erf_inv_p, lax.cummax_p)

    return jax.checkpoint(function, prevent_cse=False, policy=is_stored)  # pyright: ignore[reportPrivateImportUsage]


def with_derivative_of(value: Values, source: Values) -> Values:
    """`value`, differentiated as `source` is. Where nothing is differentiated, XLA drops `source`."""
    return differentiated_as(_itself, value, source)


def _itself(source: Values) -> Values:
    return source


def differentiated_as(surrogate: Callable[..., T], value: T, *arguments: Tree) -> T:
    """`value`, differentiated as `surrogate(*arguments)` is. The surrogate is traced only if a derivative is taken.

    That may be long after this call, so it must not close over a traced value. `traced_once` makes a function
    that does into an argument.
    """
    return _substituted(surrogate, value, arguments, replaces=False)


def replaced_if_differentiated(surrogate: Callable[..., T], value: T, *arguments: Tree) -> T:
    """As `differentiated_as`, for a surrogate with the same value. Under a derivative, `value` is then not computed."""
    return _substituted(surrogate, value, arguments, replaces=True)


def _substituted(surrogate: Callable[..., T], value: T, arguments: tuple, replaces: bool) -> T:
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
        return jax.tree.leaves(with_usual_promotion(self.function)(*self.structure.unflatten(leaves)))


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
