"""A noise as a linear system, which is how the Kalman recursion takes its memory.

With e a vector of fresh standard normals, and m the memory that the rows before left:

    value = mean + output @ m + fresh @ e
    next m = carry @ m + drive @ e

That has the noise's mean and covariance exactly, if it has a finite state. For any other noise the memory is its
last few values, and the system is the Gaussian conditional on those keys.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from .._support.roots import definite_cholesky, invertible, masked_covariance, with_jitter
from .._support.types import Row, Square, Vector


class StateSpace(NamedTuple):
    """At one row. The memory has a mean of zero."""

    first: Float[Array, "memory memory"]  # a root of its covariance before the first row
    carry: Float[Array, "memory memory"]
    drive: Float[Array, "memory fresh"]
    mean: Vector
    output: Float[Array, "size memory"]
    fresh: Float[Array, "size fresh"]


def white_space(mean: Vector, root: Square) -> StateSpace:
    nothing = jnp.zeros((0, 0))
    return StateSpace(nothing, nothing, jnp.zeros((0, len(mean))), mean, jnp.zeros((len(mean), 0)), root)


def constant_space(mean: Vector, output: Float[Array, "size memory"]) -> StateSpace:
    """The memory is standard normal, and never changes."""
    size, memory = output.shape
    return StateSpace(jnp.eye(memory), jnp.eye(memory), jnp.zeros((memory, 0)), mean, output, jnp.zeros((size, 0)))


def autoregressive_space(
    first: Float[Array, "memory memory"], mean: Vector, gain: Float[Array, "size memory"], root: Square
) -> StateSpace:
    """The memory is the last values less their means, newest first."""
    older = len(first) - len(mean)
    carry = jnp.concatenate([gain, jnp.eye(older, len(first))])
    return StateSpace(first, carry, jnp.pad(root, ((0, older), (0, 0))), mean, gain, root)


def keyed_space(
    mean: Vector, covariance_of: Callable[[Int[Array, " rows"]], Float[Array, "_ _"]], row: Row, n_keys: int
) -> StateSpace:
    size = len(mean)
    rows = jnp.append(row - 1 - jnp.arange(n_keys, dtype=row.dtype), row)
    cov = masked_covariance(covariance_of(jnp.maximum(rows, 0)), jnp.repeat(rows >= 0, size))
    root = definite_cholesky(with_jitter(cov))
    gain = jax.scipy.linalg.solve_triangular(
        invertible(root[:-size, :-size]), root[-size:, :-size].T, lower=True, trans="T"
    )
    return autoregressive_space(jnp.zeros((n_keys * size,) * 2), mean, gain.T, root[-size:, -size:])


def side_by_side(spaces: Sequence[StateSpace]) -> StateSpace:
    """Independent noises as one, with their values laid end to end."""
    fields = zip(*spaces, strict=True)
    return StateSpace(*(jnp.concatenate(parts) if parts[0].ndim == 1 else block_diag(*parts) for parts in fields))


def added_spaces(a: StateSpace, b: StateSpace) -> StateSpace:
    output, fresh = jnp.concatenate([a.output, b.output], 1), jnp.concatenate([a.fresh, b.fresh], 1)
    return side_by_side([a, b])._replace(mean=a.mean + b.mean, output=output, fresh=fresh)


def with_white(space: StateSpace, root: Square) -> StateSpace:
    """Plus a white noise of mean zero, with this root."""
    return added_spaces(space, white_space(jnp.zeros(len(root)), root))
