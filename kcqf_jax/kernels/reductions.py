"""Several reductions over the samples in one pass.

XLA splits each ordinary reduction of a long axis into a tree of kernels on a CPU, and compiles every one of them.
A reduction of several operands at once stays one kernel. It adds in sequence and has a slow derivative, so it suits
minima, maxima and short sums whose derivative is not needed.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Shaped

from .._support.derivatives import detached
from .._support.numerics import safe_sqrt
from .._support.tracing import inlined
from .._support.types import PerSample, States, StateVector

_MOST_ADDED_IN_SEQUENCE = 1024
_START = {lax.min: np.inf, lax.max: -np.inf, lax.add: 0, lax.bitwise_or: False, lax.bitwise_and: True}


def reduce_together(*pairs: tuple[Callable, Shaped[Array, "..."]]) -> list[Shaped[Array, "..."]]:
    """Reduce each array along its last axis by its own operation of `lax`. Those of one shape share a pass."""
    results = {}
    for shape in dict.fromkeys(operand.shape for _, operand in pairs):
        alike = [i for i, (_, operand) in enumerate(pairs) if operand.shape == shape]
        results |= zip(alike, _in_one_pass([pairs[i] for i in alike]), strict=True)
    return [results[i] for i in range(len(pairs))]


def _in_one_pass(pairs: list[tuple[Callable, Array]]) -> list[Array]:
    operations, operands = zip(*pairs, strict=True)
    starts = tuple(np.asarray(_START[operation], operand.dtype) for operation, operand in pairs)

    def combine(left: tuple, right: tuple) -> tuple:
        return tuple(operation(a, b) for operation, a, b in zip(operations, left, right, strict=True))

    return list(lax.reduce(detached(operands), starts, combine, (operands[0].ndim - 1,)))


def sums_together(*terms: Float[Array, "*shape samples"]) -> list[Float[Array, "*shape"]]:
    """The sum of each along its last axis, with no derivative."""
    if terms[0].shape[-1] > _MOST_ADDED_IN_SEQUENCE:
        return list(jnp.sum(detached(jnp.stack(terms)), -1))
    return reduce_together(*((lax.add, term) for term in terms))


def at_largest(scores: Int[Array, "*shape places"], *values: Shaped[Array, "*shape places"]) -> list[Array]:
    """The largest score along the last axis, and each of the values at its first place. No score may be negative."""
    axis = scores.ndim - 1

    def better(left: tuple, right: tuple) -> list[Array]:
        first = (left[0] > right[0]) | ((left[0] == right[0]) & (left[1] < right[1]))
        return [lax.select(first, a, b) for a, b in zip(left, right, strict=True)]

    operands = detached([scores, lax.broadcasted_iota(jnp.int32, scores.shape, axis), *values])
    score, _, *found = lax.reduce(operands, [np.asarray(-1, operand.dtype) for operand in operands], better, (axis,))
    return [score, *found]


@inlined
def nearest_to_zero(samples: Float[Array, "*batch samples"]) -> Float[Array, "*batch 1"]:
    """The point of the samples' range that is nearest 0, along the last axis.

    Subtracting it takes a large common offset out of a sum, and unlike a mean no outlier can move it away.
    """
    return nearest_to_zero_between(*reduce_together((lax.min, samples), (lax.max, samples)))


def nearest_to_zero_between(least: Float[Array, "*batch"], most: Float[Array, "*batch"]) -> Float[Array, "*batch 1"]:
    return jnp.minimum(jnp.maximum(least, 0), most)[..., None]


@inlined
def weighted_moments(states: States, weights: PerSample) -> tuple[StateVector, States]:
    """The mean, and deviations whose Gram matrix is the covariance."""
    origin = nearest_to_zero(states)
    shift = jnp.sum((states - origin) * weights[None], -1, keepdims=True)
    return (origin + shift)[:, 0], (states - origin - shift) * safe_sqrt(weights)[None]


def clamped_sums(
    first: Float[Array, "..."], added: Float[Array, "steps ..."], low: ArrayLike, high: ArrayLike, reverse: bool = False
) -> Float[Array, "steps ..."]:
    """The running sum along the leading axis, kept between `low` and `high` at every step, in log(steps) rounds.

    To add and then clamp twice is to add and clamp once, with other numbers. So an associative scan applies.
    """

    def one_after_another(earlier: Sequence[Array], later: Sequence[Array]) -> list[Array]:
        return [earlier[0] + later[0], *(lax.clamp(later[1], bound + later[0], later[2]) for bound in earlier[1:])]

    steps = [jnp.asarray(values, first.dtype) for values in jnp.broadcast_arrays(added, low, high)]
    added, low, high = lax.associative_scan(one_after_another, steps, reverse)
    return lax.clamp(low, first[None] + added, high)
