"""Compile a call of the package, whatever JAX's settings and however the arguments lie on a mesh."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import equinox as eqx
import jax
import jaxlib.version

from .extensions import in_form_of_platform, within_a_shard_map
from .forms import CPU, form_for
from .meshes import with_automatic_sharding
from .tracing import outside_transformations, usual_settings
from .types import Tree

T = TypeVar("T")


_IN_DIFFRAX = (
    "If that is a diffrax.diffeqsolve, give it adjoint=diffrax.DirectAdjoint(), which works in both modes, or let "
    "kx.Model.continuous solve the equation."
)
# JAX's words for a derivative that it cannot take, and ours.
_NO_DERIVATIVE = {
    "(jvp) to a custom_vjp": "This call takes derivatives in forward mode, but one of the model's "
    f"functions has them only in reverse mode. {_IN_DIFFRAX} For a jax.custom_vjp, write a jax.custom_jvp.",
    "Reverse-mode differentiation does not work for lax.while_loop": "This call takes derivatives in reverse mode, but "
    f"one of the model's functions has a loop of unknown length. {_IN_DIFFRAX} For a loop of your own, use lax.scan.",
}


def _explained(error: Exception) -> Exception | None:
    """The error in the user's terms, if it is about a function that cannot be differentiated."""
    return next((type(error)(ours) for theirs, ours in _NO_DERIVATIVE.items() if theirs in str(error)), None)


@contextlib.contextmanager
def explaining_derivatives() -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        if (explained := _explained(error)) is None:
            raise
        raise explained from error


def filter_jit(function: Callable[..., T], **options: Tree) -> Callable[..., T]:
    """`eqx.filter_jit`, for a call of the package with positional arguments."""

    @functools.wraps(function)
    def call(*arguments: Tree) -> T:
        with usual_settings():
            return within_a_shard_map(with_automatic_sharding(function, arguments))(*arguments)

    return eqx.filter_jit(call, **options)


def with_quick_compiler(function: Callable[..., T], is_small: Callable[..., bool], level: int) -> Callable[..., T]:
    """`filter_jit`. For arguments that are small, a CPU's compiler optimises less, since it takes longer than the work.

    At level 1 the program is about as fast as usual, and at 0 several times slower. JAX takes such options only outside
    every transformation.
    """
    options = {"xla_backend_optimization_level": level}
    if jaxlib.version.__version__.startswith("0.10."):  # later releases refuse this one
        options["xla_cpu_use_fusion_emitters"] = False
    thorough, quick = filter_jit(function), filter_jit(function, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: Tree) -> T:
        may_hurry = outside_transformations() and form_for(jax.default_backend()) is CPU
        return (quick if may_hurry and is_small(*arguments) else thorough)(*arguments)

    return call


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
        try:  # an online loop comes here at every step, and has no time for `explaining_derivatives`
            return jitted(others, structure, *arrays)
        except (TypeError, ValueError):
            with explaining_derivatives():
                raise

    return call
