"""A model as the methods see it: checked, with its noise tables computed, and with vectors throughout."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ._numerics import largest_value, with_derivative_of
from .distributions import Distribution
from .model import Model
from .noise import Dependent, Noise
from .noise.sum import shortest


def _as_vector(function: Callable[..., Any], *arguments: Any) -> Array:
    # An accelerator would round the state to a few digits in a model's A @ x.
    with jax.default_matmul_precision("highest"):
        return jnp.asarray(function(*arguments), float).reshape(-1)


class System(eqx.Module):
    """Its functions take the row of the data, and pass on the k of the model's time convention."""

    model: Model
    process_noise: Noise
    measurement_noise: Noise
    measurement_shape: tuple[int, ...] = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)  # None on a live stream

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.model.initial.shape

    @property
    def state_size(self) -> int:
        return self.model.initial.size

    @property
    def channels(self) -> int:
        return math.prod(self.measurement_shape)

    @property
    def length(self) -> int | None:
        return shortest(self.process_noise, self.measurement_noise)

    @property
    def noise_depends(self) -> bool:
        return isinstance(self.measurement_noise, Dependent)

    def transition(self, x: Array, w: Array, row: Array, u: Any) -> Array:
        x, w = x.reshape(self.state_shape), w.reshape(self.process_noise.shape)
        return _as_vector(self.model.transition, x, w, row, u)

    def measurement(self, x: Array, row: Array, u: Any) -> Array:
        return _as_vector(self.model.measurement, x.reshape(self.state_shape), row + 1, u)

    def reading_law(self, predicted: Array, row: Array, u: Any) -> tuple[Distribution, Array]:
        """A law and an origin: under white noise, the reading is the origin plus a draw from the law."""
        if not isinstance(self.measurement_noise, Dependent):
            return self.measurement_noise.law(row), predicted
        law, origin = self.measurement_noise.given(predicted.reshape(self.measurement_shape), row + 1, u)
        return law, origin.reshape(-1)

    def period(self, law: Distribution) -> Array | None:
        return law.period if self.noise_depends else self.measurement_noise.period

    def propagate(self, states: Array, noise: Array, row: Array, u: Any) -> tuple[Array, Array]:
        """The next states, (n, samples), and which are sound. One that blows up stays where it was."""
        moved, sound = over_samples(lambda x, w: self.transition(x, w, row, u), states, noise)
        sound = sound.all(0)
        return jnp.where(sound[None], moved, states), sound

    def predict(self, states: Array, row: Array, u: Any) -> Array:
        """The readings without noise, (channels, samples), with `largest_value()` for any that blows up."""
        predicted, sound = over_samples(lambda x: self.measurement(x, row, u), states)
        return jnp.where(sound, predicted, largest_value())


def over_samples(function: Callable[..., Array], *arguments: Array) -> tuple[Array, Array]:
    """Map over the last axis, and tell which results are sound.

    A sample that blows up would turn the whole gradient into NaN, even at weight 0. So the derivative is
    taken with a sound sample in its place.
    """
    mapped = jax.vmap(function, in_axes=-1, out_axes=-1)
    result = mapped(*arguments)
    sound = jnp.abs(result) < largest_value()
    whole = sound.reshape(-1, sound.shape[-1]).all(0)
    donor = jnp.argmax(whole)
    stand_ins = (jnp.where(whole[None], a, jax.lax.stop_gradient(a[:, donor, None])) for a in arguments)
    return with_derivative_of(result, mapped(*stand_ins)), sound


def _traced(name: str, function: Callable[..., Any], **arguments: Any) -> Any:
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
        shapes = ", ".join(f"{key} of shape {jnp.shape(a)}" for key, a in arguments.items() if key not in "ku")
        cure = "Check the sizes of initial and of the noise against what the function expects."
        if arguments["u"] is None and "None" in str(error):
            cure = "It seems to use u, which is None: pass inputs= (or u= to kx.start and kx.step)."
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{call} failed for {shapes}: {error}\n{cure}") from error


def _result_shape(name: str, function: Callable[..., Any], **arguments: Any) -> tuple[int, ...]:
    result = _traced(name, function, **arguments)
    parts = jax.tree.leaves(result)
    if not parts or isinstance(result, dict) or not all(hasattr(p, "shape") or jnp.isscalar(p) for p in parts):
        raise TypeError(f"{name} must return a scalar or a vector, but returned {result!r}.")
    return jax.eval_shape(jnp.asarray, result).shape


def _measurement_shape(model: Model, noise: Noise, u: Any) -> tuple[int, ...]:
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


def _check_transition(model: Model, noise: Noise, u: Any) -> None:
    x, w = jnp.zeros(model.initial.shape), jnp.zeros(noise.shape)
    shape = _result_shape("transition", model.transition, x=x, w=w, k=jnp.asarray(0, jnp.int32), u=u)
    if shape != x.shape:
        raise ValueError(
            f"transition must keep the state's shape, {x.shape}, which initial sets, but returned shape "
            f"{shape}. Mend the function, or the size of initial or of process_noise (shape {w.shape})."
        )


def bind(model: Model, steps: int | None, u: Any, *, probe: bool = True) -> System:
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
