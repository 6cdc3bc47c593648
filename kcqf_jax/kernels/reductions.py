"""Several reductions over the samples in one pass.

XLA splits each ordinary reduction of a long axis into a tree of kernels on a CPU, and compiles every one of them.
A reduction of several operands at once stays one kernel. It adds in sequence and has a slow derivative, so it suits
minima, maxima and short sums whose derivative is not needed.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Shaped

from .._support.derivatives import detached
from .._support.numerics import safe_sqrt
from .._support.tracing import inlined
from .._support.types import PerSample, States, StateVector

_MOST_ADDED_IN_SEQUENCE = 1024
_START = {lax.min: np.inf, lax.max: -np.inf, lax.add: 0, lax.bitwise_or: False, lax.bitwise_and: True}


def reduce_together(*pairs: tuple[Callable, Shaped[Array, "..."]]) -> list[Shaped[Array, "..."]]:
    """Reduce each array along its last axis by its own operation of `lax`. All must have one shape."""
    operations, operands = zip(*pairs, strict=True)
    starts = tuple(np.asarray(_START[operation], operand.dtype) for operation, operand in pairs)

    def combine(left: tuple, right: tuple) -> tuple:
        return tuple(operation(a, b) for operation, a, b in zip(operations, left, right, strict=True))

    return list(lax.reduce(detached(operands), starts, combine, (operands[0].ndim - 1,)))


def sums_together(*terms: Float[Array, "*shape samples"]) -> list[Float[Array, "*shape"]]:
    """The sum of each along its last axis, with no derivative."""
    if terms[0].shape[-1] > _MOST_ADDED_IN_SEQUENCE:
        return [jnp.sum(detached(term), -1) for term in terms]
    return reduce_together(*((lax.add, term) for term in terms))


@inlined
def nearest_to_zero(samples: Float[Array, "*batch samples"]) -> Float[Array, "*batch 1"]:
    """The point of the samples' range that is nearest 0, along the last axis.

    Subtracting it takes a large common offset out of a sum, and unlike a mean no outlier can move it away.
    """
    least, most = reduce_together((lax.min, samples), (lax.max, samples))
    return jnp.minimum(jnp.maximum(least, 0), most)[..., None]


@inlined
def weighted_moments(states: States, weights: PerSample) -> tuple[StateVector, States]:
    """The mean, and deviations whose Gram matrix is the covariance."""
    origin = nearest_to_zero(states)
    shift = jnp.sum((states - origin) * weights[None], -1, keepdims=True)
    return (origin + shift)[:, 0], (states - origin - shift) * safe_sqrt(weights)[None]
