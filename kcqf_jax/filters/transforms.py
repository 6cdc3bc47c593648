"""Ways to pass a Gaussian through a function."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import matmul, safe_sqrt, wrap
from .._support.roots import Deviations, project_out
from .._support.types import Scalar, StateVector, Vector
from .square_root import Gaussian

VectorMap = Callable[[Vector], Vector]


class Image(NamedTuple):
    """The stacked columns of `before` and `after` are a root of the covariance of argument and result."""

    centre: Vector  # the function at the mean
    shift: Vector  # the result's mean, less `centre`
    before: Deviations
    after: Deviations


class Spread(NamedTuple):
    """An `Image` whose argument is correlated with other things, through the columns of its deviations."""

    centre: Vector
    shift: Vector
    slope: Deviations  # the part of the result that is linear in the argument, in those columns
    bend: Deviations  # the rest, in columns of its own


def linearised(function: VectorMap, mean: Float[Array, " n"], deviations: Float[Array, "n _"]) -> Spread:
    def along(direction: StateVector) -> tuple[Vector, Vector]:
        return jax.jvp(function, (mean,), (direction,))

    centre, after = jax.vmap(along, in_axes=1, out_axes=(None, 1))(deviations)
    return Spread(centre, jnp.zeros_like(centre), after, after[:, :0])


def unwound(function: VectorMap, start: StateVector, period: Vector, offset: StateVector, change: Vector) -> Vector:
    """The `change` of an angle from start to start + offset, which may turn by more than half a circle on the way."""
    centre = function(start)

    def double(guess: Vector, share: Scalar) -> tuple[Vector, None]:
        return 2 * (guess + wrap(function(start + share * offset) - centre - guess, period)), None

    guess = detached(lax.scan(double, jnp.zeros_like(centre), 2.0 ** jnp.arange(-6, 0))[0])
    return guess + wrap(change - guess, period)


def unscented(
    function: VectorMap,
    law: Gaussian,
    period: Vector | None,
    alpha: Scalar | float,
    beta: Scalar | float,
    kappa: Scalar | float,
) -> Image:
    """The scaled unscented transform, with angles measured from the central point."""
    size = len(law.mean)
    reach = alpha**2 * (size + kappa)
    offsets = jnp.sqrt(reach) * jnp.concatenate([law.root, -law.root], 1)
    # The centre goes through the same code as the others, so that what is known exactly gets no spread from rounding.
    values = jax.vmap(function, 1, 1)(law.mean[:, None] + jnp.pad(offsets, ((0, 0), (0, 1))))
    values = lax.optimization_barrier(values)  # or XLA evaluates the function again for each use of them
    centre, after = values[:, -1], values[:, :-1] - values[:, -1:]
    if period is not None:
        after = jax.vmap(partial(unwound, function, law.mean, period), 1, 1)(offsets, after)
    shift = after.sum(1) / (2 * reach)
    # The central point's covariance weight can be negative. Moving the origin of the other points by this
    # multiple of the shift has the same effect and needs no subtraction of covariances. Where the textbook
    # covariance could be indefinite, the clip gives the spread about those points' own mean.
    outer_weight = size / reach
    pull = (1 - safe_sqrt(jnp.maximum(1 + outer_weight * (beta - alpha**2), 0))) / outer_weight
    scale = jax.lax.rsqrt(jnp.asarray(2 * reach, float))
    return Image(centre, shift, scale * offsets, scale * (after - pull * shift[:, None]))


def regressed(transform: Callable[[Gaussian], Image], mean: Vector, deviations: Float[Array, "size _"]) -> Spread:
    """For a transform whose points come in opposite pairs. Half their difference is linear in the argument."""
    scales = jnp.abs(deviations).max(1) / 4
    pivots = project_out(deviations, len(mean), jnp.zeros((len(mean), 0)), scales=scales)[2]
    image = transform(Gaussian(mean, pivots.coefficients.T))
    plus, minus = jnp.split(image.after * 0.5**0.5, 2, 1)
    return Spread(image.centre, image.shift, matmul(plus - minus, pivots.units), plus + minus)
