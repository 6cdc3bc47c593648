"""Tools that change how a value is differentiated, and never the value."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool

from .extensions import record, substituted
from .types import Tree, Values

T = TypeVar("T")
_STORED = "kcqf_jax.stored"


def detached(tree: T) -> T:
    """The tree with no derivative."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def detached_where(condition: Bool[Array, "..."] | bool, tree: T) -> T:
    """The tree with no derivative if the condition holds. Even a NaN then does not pass back through it."""
    return jax.tree.map(
        lambda leaf: jnp.where(condition, lax.stop_gradient(leaf), leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def gradient_weight(ess: Values) -> Values:
    """How much a likelihood term's gradient should count, if it rests on that many effective samples."""
    return 1 - 0.9 / jnp.maximum(lax.stop_gradient(ess), 1) ** 2


def recomputed(function: Callable[..., T]) -> Callable[..., T]:
    """For use in a loop: the backward pass computes this again, and stores only what went into it."""
    return jax.checkpoint(function, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def recomputed_but_for_draws(function: Callable[..., T]) -> Callable[..., T]:
    """The same, but normal draws are stored too, and what `worth_storing` marks. On a CPU they are half the work."""

    def is_stored(primitive: object, *operands: Tree, **options: Tree) -> bool:
        return primitive is lax.erf_inv_p or options.get("name") == _STORED

    return jax.checkpoint(function, prevent_cse=False, policy=is_stored)  # pyright: ignore[reportPrivateImportUsage]


def worth_storing(value: T) -> T:
    """The same value, which `recomputed_but_for_draws` does not compute again."""
    return checkpoint_name(value, _STORED)


def with_derivative_of(value: Values, source: Values) -> Values:
    """`value`, differentiated as `source` is. Where nothing is differentiated, XLA drops `source`."""
    return differentiated_as(_itself, value, source)


def without_rounding(values: Array, magnitudes: Array, tolerance: float) -> Array:
    """With 0 for each entry that is within `tolerance` of the magnitude of its terms."""
    return with_derivative_of(jnp.where(jnp.abs(values) <= tolerance * detached(magnitudes), 0, values), values)


def reciprocal(x: Values) -> Values:
    """1 / x. The derivative of a plain division squares x, which float32 cannot do below 1e-19 or above 1e19."""
    return differentiated_as(_rescaled_reciprocal, value := 1 / detached(x), x, value)


def _rescaled_reciprocal(x: Values, value: Values) -> Values:
    return value / (x * value)


def _itself(source: Values) -> Values:
    return source


def differentiated_as(surrogate: Callable[..., T], value: T, *arguments: Tree) -> T:
    """`value`, differentiated as `surrogate(*arguments)` is. The surrogate is traced only if a derivative is taken.

    That may be long after this call, so it must not close over a traced value. `traced_once` makes a function
    that does into an argument.
    """
    return substituted(surrogate, value, arguments, replaces=False)


def replaced_if_differentiated(surrogate: Callable[..., T], value: T, *arguments: Tree) -> T:
    """As `differentiated_as`, for a surrogate with the same value. Under a derivative, `value` is then not computed."""
    return substituted(surrogate, value, arguments, replaces=True)


def traced_once(function: Callable[..., T], *examples: Tree) -> Callable[..., T]:
    """`function` for arguments shaped like these, as a pytree of the traced values that it closes over."""
    return record(function, *examples).repeat
