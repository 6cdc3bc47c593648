"""Ways to pass a Gaussian through a function."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._support.derivatives import detached
from .._support.numerics import safe_sqrt, wrap
from .._support.roots import Deviations
from .._support.types import Scalar, StateVector, Vector
from .square_root import Gaussian

VectorMap = Callable[[Vector], Vector]


class Image(NamedTuple):
    """The stacked columns of `before` and `after` are a root of the covariance of argument and result."""

    centre: Vector  # the function at the mean
    shift: Vector  # the result's mean, less `centre`
    before: Deviations
    after: Deviations


def linearised(function: VectorMap, law: Gaussian) -> Image:
    def along(direction: StateVector) -> tuple[Vector, Vector]:
        return jax.jvp(function, (law.mean,), (direction,))

    centre, after = jax.vmap(along, in_axes=1, out_axes=(None, 1))(law.root)
    return Image(centre, jnp.zeros_like(centre), law.root, after)


def change_along(function: VectorMap, start: StateVector, period: Vector | None, offset: StateVector) -> Vector:
    """function(start + offset) - function(start), where an angle may turn by more than half a circle on the way."""
    centre = function(start)
    change = function(start + offset) - centre
    if period is None:
        return change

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
    centre = function(law.mean)
    after = jax.vmap(partial(change_along, function, law.mean, period), 1, 1)(offsets)
    shift = after.sum(1) / (2 * reach)
    # The central point's covariance weight can be negative. Moving the origin of the other points by this
    # multiple of the shift has the same effect and needs no subtraction of covariances. Where the textbook
    # covariance could be indefinite, the clip gives the spread about those points' own mean.
    outer_weight = size / reach
    pull = (1 - safe_sqrt(jnp.maximum(1 + outer_weight * (beta - alpha**2), 0))) / outer_weight
    scale = jax.lax.rsqrt(jnp.asarray(2 * reach, float))
    return Image(centre, shift, scale * offsets, scale * (after - pull * shift[:, None]))
