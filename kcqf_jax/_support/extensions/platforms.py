"""Give a call the form of the platform that it is in the end compiled for.

JAX knows that platform only after tracing, and to trace every form would keep each user waiting. So the default
backend's form is traced at once, as the likeliest, and the others only if they turn out to be needed.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.tree_util import Partial

from .. import forms
from ..checks import is_traced
from ..forms import Form, form_for
from ..types import Tree
from .deferred import deferred
from .plain import EXAMPLE
from .recording import record

T = TypeVar("T")


def in_form_of_platform(function: Callable[..., T], *arguments: Tree) -> T:
    likeliest, every = form_for(jax.default_backend()), (forms.CPU, forms.TPU, forms.GPU)
    if jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        return function(likeliest, *arguments)
    program, shapes = jax.make_jaxpr(partial(function, likeliest, *arguments), return_shape=True)()
    (arrays, others), structure = eqx.partition(arguments, eqx.is_array), jax.tree.structure(shapes)

    def as_traced(arrays: Tree) -> T:
        return structure.unflatten(jaxpr_as_fun(program)())

    def in_form(form: Form, arrays: Tree) -> T:
        return function(form, *eqx.combine(arrays, others))

    later = Partial(partial(_choose, {form: partial(in_form, form) for form in every if form != likeliest}))
    if not program.effects:  # JAX must know of a user's callback from the start
        passed = {id(array) for array in jax.tree.leaves(arrays)}
        if any(is_traced(value) and id(value) not in passed for value in program.consts):
            later = record(later, arrays).repeat  # the user's code closes over tracers, which will not last
        later = partial(deferred, later, structure.unflatten(program.out_avals))
    return _choose({form: as_traced if form == likeliest else later for form in every}, arrays)


def _choose(branches: dict[Form, Callable[[Tree], T]], arrays: Tree) -> T:
    """The last branch is also that of any platform that has none."""
    default = list(branches.values())[-1]
    named = {name: branch for form, branch in branches.items() if branch is not default for name in form.platforms}
    return lax.platform_dependent(arrays, default=default, **named)


def try_out() -> None:
    def negated(x: jax.Array) -> jax.Array:
        return deferred(Partial(jnp.negative), jax.typeof(x), x)

    jax.eval_shape(jax.vmap(jax.grad(negated)), EXAMPLE)
