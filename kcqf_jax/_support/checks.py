"""Argument checks. Values are checked when they are known; traced ones end in a status instead."""

import importlib
import numbers
import os
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .types import Given, Tree

ANY_RANK = 32


def is_key(value: object) -> TypeGuard[jax.Array]:
    """Whether this is an array of typed keys, as `jax.random.key` makes them."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def require(name: str, value: Given, holds: Callable[[np.ndarray], ArrayLike], wanted: str) -> None:
    """Raise unless `holds` is true of every element of a value that is known."""
    if not is_traced(value) and not np.all(holds(np.asarray(value, float))):
        raise ValueError(f"{name} must be {wanted}, but got {np.asarray(value)}.")


def parameter(name: str, value: Given, max_rank: int = 1) -> Float[Array, "..."]:
    """A finite float array. Arrays are traced by `jit`, so a new value compiles nothing."""
    try:
        array = jnp.asarray(value if is_traced(value) else np.asarray(value, float), float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or an array of numbers, but got {value!r}.") from error
    if array.ndim > max_rank or array.size == 0:
        wanted = ("a scalar", "a scalar or a vector")[max_rank] if max_rank < 2 else f"of rank <= {max_rank}"
        raise ValueError(f"{name} must be {wanted}, and not empty, but has shape {array.shape}.")
    require(name, value, np.isfinite, "finite")
    return array


def positive(name: str, value: Given, *, or_zero: bool = False, max_rank: int = 1) -> Float[Array, "..."]:
    """A positive parameter. A traced value of the wrong sign becomes NaN, which the drivers flag."""

    def holds(values: ArrayLike) -> ArrayLike:
        return values >= 0 if or_zero else values > 0  # pyright: ignore[reportOperatorIssue]

    array = parameter(name, value, max_rank)
    require(name, value, holds, "zero or positive" if or_zero else "positive")
    return jnp.where(holds(array), array, jnp.nan) if is_traced(value) else array


def count(name: str, value: Given, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python int of at least {minimum}, but got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but got {value}.")
    return int(value)


def optional_count(name: str, value: Given) -> int | None:
    return None if value is None else count(name, value)


def names_or_indices(name: str, parts: Given) -> tuple[str | int, ...]:
    """Some parts of the state, before there is a model to look them up in. None names no part."""
    listed = [] if parts is None else list(parts) if np.iterable(parts) and not isinstance(parts, str) else [parts]
    if not all(isinstance(part, str | numbers.Integral) and not isinstance(part, bool) for part in listed):
        raise TypeError(f"{name} must be a list of names or indices of the state, but got {parts!r}.")
    return tuple(part if isinstance(part, str) else int(part) for part in listed)


def require_covariance(name: str, matrix: Given) -> None:
    """Raise unless a known matrix is symmetric and positive semi-definite, whatever its units."""
    if is_traced(matrix):
        return
    values = np.asarray(matrix, float)
    if not np.isfinite(values).all() or (np.diag(values) < 0).any():
        raise ValueError(
            f"{name} must be finite and positive semi-definite, with no negative variance, "
            f"but its diagonal is {np.diag(values)}."
        )
    scale = np.sqrt(np.where(np.diag(values) > 0, np.diag(values), 1))
    correlation = values / np.outer(scale, scale)
    if (skew := np.abs(correlation - correlation.T).max()) > 1e-4:
        raise ValueError(
            f"{name} must be symmetric, but differs from its transpose by {skew:.3g} of its scale. "
            "For a square root L, pass L @ L.T."
        )
    if (least := np.linalg.eigvalsh(correlation)[0]) < -1e-5 * len(values):
        raise ValueError(
            f"{name} must be positive semi-definite, but its correlation matrix has the eigenvalue "
            f"{least:.3g}. Reduce the off-diagonal entries, or build it as L @ L.T."
        )


@cache
def _device_bytes() -> float:
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 2.0**40


def require_memory(floats: float, what: str, cure: str, devices: int = 1) -> None:
    """Refuse a request while it is being traced, before anything is allocated. It may be spread over `devices`."""
    if not isinstance(floats, numbers.Real):  # a size that `jax.export` leaves open
        return
    needed = floats * jnp.result_type(float).itemsize
    if needed > devices * _device_bytes():
        held = "the device has" if devices == 1 else f"the {devices} devices have"
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, but {held} "
            f"{devices * _device_bytes() / 1e9:,.0f} GB. {cure}"
        )


def require_room_for(tree: Tree, what: str, cure: str, devices: int = 1) -> None:
    """`require_memory` for arrays that are being traced. An array that is held twice counts once."""
    arrays = {id(leaf): leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)}
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in arrays.values())
    if isinstance(size, numbers.Real):
        require_memory(size / jnp.result_type(float).itemsize, what, cure, devices)


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(f"This needs {package}: install it, or kcqf_jax's [{extra}] extra.") from error
