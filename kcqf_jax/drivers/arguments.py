"""Check a call's method, model and seed, before anything is traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from .._support.checks import is_key
from .._support.types import Given
from ..method import Method
from ..method.refusals import require_suitable
from ..model import FromInputs, Model, require_model


def checked_key(key: Given, needed_by: str | None, runs: int | None = None) -> Key[Array, "..."] | None:
    """A typed key, or with `runs` perhaps one for each. Nothing if nobody needs it."""
    if needed_by is None:
        return None
    if key is None:
        raise ValueError(f"key is missing, and {needed_by} draws random numbers. Pass key=jax.random.key(0).")
    if isinstance(key, np.ndarray | jax.Array) and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not is_key(key):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), but got {key!r}.")
    if key.shape not in ((), (runs,)):
        wanted = "a single key" if runs is None else f"a single key, or one for each of {runs} runs"
        raise ValueError(f"key must be {wanted}, but has shape {key.shape}.")
    return key


def check_pair(method: Given, model: Model) -> None:
    """Raise unless these are a filter and a model that it can take."""
    if not isinstance(method, Method):
        raise TypeError(
            "method must be a filter, such as kx.KCQF(n_samples=1024, n_keys=3) or kx.EKF(), and comes before "
            f"the model, but got {method if isinstance(method, type) else type(method).__name__}."
        )
    require_model(model)
    if not isinstance(model.initial, FromInputs):  # that is checked by `shapes.bind_for`
        require_suitable(method, model)


def key_for(method: Method, key: Given, runs: int | None = None) -> Given:
    """The checked random key, or None for a method that draws nothing."""
    return checked_key(key, type(method).__name__ if method.random else None, runs)


def own_keys(method: Method, key: Given, call: str, runs: int | None) -> Key[Array, "..."] | None:
    """The checked key of a call that draws for itself, whatever the method. No two runs of a batch share one."""
    key = key_for(method, key, runs) if method.random or key is None else checked_key(key, call, runs)
    if runs is None or (key is not None and key.ndim):
        return key
    return jax.random.split(jax.random.key(0) if key is None else key, runs)


def key_for_each_run(method: Method, key: Key[Array, "..."] | None, runs: int) -> Key[Array, "..."] | None:
    """A key for each run, unless one is to serve them all."""
    return key if key is None or key.ndim or method.shares_samples else jax.random.split(key, runs)
