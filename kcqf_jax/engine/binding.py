"""Check a model against its inputs, and make a `System` of it.

The user's functions are traced once, on shapes alone. A mistake in them then gets an error in the user's terms,
and not one from deep inside a filter.
"""

import inspect
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .._support.types import Given, Inputs
from ..model import Model
from ..noise import Dependent, Noise
from .system import System


def _traced(name: str, function: Callable[..., Given], **arguments: Given) -> Given:
    """The shapes that a user's function returns, or an error that says how to mend it."""
    call = f"{name}({', '.join(arguments)})"
    try:
        signature = inspect.signature(getattr(function, "func", function))
        signature.bind(*getattr(function, "args", ()), *arguments, **getattr(function, "keywords", {}))
    except TypeError as error:
        raise TypeError(
            f"{name} has the wrong arguments ({error}). It is called as {call}, so it must take all of "
            "these, even those it ignores."
        ) from None
    except ValueError:  # a built-in without a signature
        pass
    try:
        return eqx.filter_eval_shape(lambda: function(*arguments.values()))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{call} hands a JAX tracer to NumPy, math or a Python `if`. Use jax.numpy (jnp.sin and not "
            "np.sin), jnp.where for a branch, and jnp.asarray on a table that k indexes."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError, AttributeError) as error:
        shapes = ", ".join(f"{label} of shape {jnp.shape(a)}" for label, a in arguments.items() if label not in "ku")
        cure = "Check the sizes of initial and of the noise against what the function expects."
        if arguments["u"] is None and "None" in str(error):
            cure = "It seems to use u, which is None: pass inputs= (or u= to kx.start and kx.step)."
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{call} failed for {shapes}: {error}\n{cure}") from error


def _result_shape(name: str, function: Callable[..., Given], **arguments: Given) -> tuple[int, ...]:
    result = _traced(name, function, **arguments)
    parts = jax.tree.leaves(result)
    if not parts or isinstance(result, dict) or not all(hasattr(p, "shape") or jnp.isscalar(p) for p in parts):
        raise TypeError(f"{name} must return a scalar or a vector, but returned {result!r}.")
    return jax.eval_shape(jnp.asarray, result).shape


def _measurement_shape(model: Model, noise: Noise, u: Inputs) -> tuple[int, ...]:
    k = jnp.asarray(1, jnp.int32)
    shape = _result_shape("measurement", model.measurement, x=jnp.zeros(model.initial.shape), k=k, u=u)
    if len(shape) > 1:
        raise ValueError(f"measurement must return a scalar or a vector, but returned shape {shape}.")
    if isinstance(noise, Dependent):
        _traced("measurement_noise", noise.function, predicted=jnp.ones(shape), k=k, u=u)
        law = eqx.filter_eval_shape(lambda: noise.given(jnp.ones(shape), k, u)[0])
        size = law.size
        if getattr(law, "density_shape", ()) is None:
            raise ValueError("measurement_noise returned a law with no density. Give it a log_prob method.")
    else:
        size = noise.size
    if size != math.prod(shape):
        raise ValueError(
            f"measurement_noise has size {size}, but measurement returns shape {shape}. Give the noise "
            f"one entry per channel, as in kx.Normal(jnp.zeros({math.prod(shape)}), var=1.0)."
        )
    return shape


def _check_transition(model: Model, noise: Noise, u: Inputs) -> None:
    x, w = jnp.zeros(model.initial.shape), jnp.zeros(noise.shape)
    shape = _result_shape("transition", model.transition, x=x, w=w, k=jnp.asarray(0, jnp.int32), u=u)
    if shape != x.shape:
        raise ValueError(
            f"transition must keep the state's shape, {x.shape}, which initial sets, but returned shape "
            f"{shape}. Mend the function, or the size of initial or of process_noise (shape {w.shape})."
        )


def bind(model: Model, steps: int | None, u: Inputs, *, probe: bool = True) -> System:
    """Check a model against one row of inputs. Without `probe`, call its functions only if we must."""
    for name, noise in model.noises.items():
        if steps is not None and noise.length is not None and steps > noise.length:
            raise ValueError(
                f"{steps} steps were asked for, but {name} has only {noise.length}. "
                f"Build it with steps={steps} or more."
            )
    process, measured = (noise.bind(steps) for noise in model.noises.values())
    if probe:
        _check_transition(model, process, u)
    known = not probe and not isinstance(measured, Dependent)
    return System(model, process, measured, measured.shape if known else _measurement_shape(model, measured, u), steps)
