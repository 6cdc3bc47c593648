"""Ways to pass a Gaussian through a function: by its Jacobian, or by sigma points.

A Gaussian comes as a mean and the columns of a root of its covariance. Each column stands for one independent
standard normal, which other variables may share. So a result keeps its linear part in the same columns, and with
them its correlation with everything else.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._support.derivatives import detached, with_derivative_of
from .._support.numerics import epsilon, joined, matmul, padded, safe_sqrt
from .._support.roots import Deviations, project_out, triangular
from .._support.spaces import FLAT, Space
from .._support.tracing import inlined
from .._support.types import RandomKey, Scalar, Square, StateVector, Vector
from .conditioning import Gaussian

VectorMap = Callable[[Vector], Vector]


class Transformed(NamedTuple):
    """A function's result for a Gaussian argument."""

    centre: Vector  # the function at the mean
    shift: Vector | None  # the result's mean less `centre`, if they can differ
    linear: Deviations  # the part of the result that is linear in the argument, in the argument's columns
    rest: Deviations  # the remainder, in columns of its own

    @property
    def mean(self) -> Vector:
        return self.centre if self.shift is None else self.centre + self.shift

    @property
    def root(self) -> Deviations:
        return joined([self.linear, self.rest], 1)


# The last argument is the space of the results.
Transform = Callable[[VectorMap, Gaussian, Space], Transformed]


def linearised(function: VectorMap, law: Gaussian, space: Space = FLAT) -> Transformed:
    """The extended Kalman filter's transform: the derivative along each column."""

    def along(direction: StateVector) -> tuple[Vector, Vector]:
        return jax.jvp(function, (law.mean,), (direction,))

    centre, linear = jax.vmap(along, in_axes=1, out_axes=(None, 1))(law.root)
    return Transformed(centre, None, linear, linear[:, :0])


def beyond_the_tangent(linear: Deviations, tangent: Deviations, magnitudes: Vector) -> Deviations:
    """What sigma points add to a Jacobian's columns. The mere rounding of values of those magnitudes is dropped."""
    curved = linear - tangent
    return with_derivative_of(jnp.where(jnp.abs(curved) > 8 * epsilon() * magnitudes[:, None], curved, 0), curved)


def unwound(function: VectorMap, start: StateVector, space: Space, offset: StateVector, change: Vector) -> Vector:
    """The `change` of an angle from start to start + offset, which may turn by more than half a circle on the way."""
    centre = function(start)

    def double(guess: Vector, share: Scalar) -> tuple[Vector, None]:
        return 2 * space.nearest_to(guess, function(start + share * offset) - centre), None

    guess = detached(lax.scan(double, jnp.zeros_like(centre), 2.0 ** jnp.arange(-6, 0))[0])
    return space.nearest_to(guess, change)


class SigmaPoints(NamedTuple):
    """The scaled unscented transform for an argument of one size. Calling it transforms a Gaussian."""

    distance: Scalar | float  # of the outer points from the mean, in standard deviations
    centring: Scalar | float  # the multiple of the mean's shift from which their spread is measured

    @staticmethod
    @inlined
    def of(size: int, alpha: Scalar | float, beta: Scalar | float, kappa: Scalar | float) -> "SigmaPoints":
        """The central point's covariance weight can be negative, which a square root cannot hold.

        Moving the origin of the other points has the same effect. Where the textbook covariance could be indefinite,
        the clip gives the spread about those points' own mean.
        """
        square = alpha**2 * (size + kappa)
        outer_weight = size / square
        centring = (1 - safe_sqrt(jnp.maximum(1 + outer_weight * (beta - alpha**2), 0))) / outer_weight
        return SigmaPoints(jnp.sqrt(square), centring)

    def __call__(self, function: VectorMap, law: Gaussian, space: Space = FLAT) -> Transformed:
        """A root that is wider than it is high is made square first, to need the fewest points."""
        root, units = law.root, None
        if root.shape[1] != len(root):
            pivots = project_out(root, len(root), scales=jnp.abs(root).max(1) / 4)[2]
            root, units = pivots.coefficients.T, pivots.units
        offsets, points = self._points(law.mean, root)
        values = jax.vmap(function, 1, 1)(points)
        values = space.in_the_plane_of(values[:, -1:], values)
        centre, changes = values[:, -1], values[:, :-1] - values[:, -1:]
        if space.has_angles:
            changes = jax.vmap(partial(unwound, function, law.mean, space), 1, 1)(offsets, changes)
        shift, linear, rest = self._moments(changes)
        return Transformed(centre, shift, linear if units is None else matmul(linear, units), rest)

    @inlined
    def _points(self, mean: Vector, root: Square) -> tuple[Deviations, Deviations]:
        """The centre is the last point. Evaluated with the others, it gives what is known exactly no false spread."""
        offsets = self.distance * joined([root, -root], 1)
        return offsets, mean[:, None] + padded(offsets, (0, 0), (0, 1))

    @inlined
    def _moments(self, changes: Deviations) -> tuple[Vector, Deviations, Deviations]:
        """The points come in opposite pairs. Half of a pair's difference is linear in the argument."""
        # XLA would evaluate the function again for each use of its values, but it never repeats a division. The
        # barrier keeps that from becoming a product.
        plus, minus = jnp.split(changes / lax.optimization_barrier(jnp.asarray(2 * self.distance, float)), 2, 1)
        # Under a wide prior, the rounding that is left of two opposite changes would pass for a noise on the result.
        both = plus + minus
        both = with_derivative_of(jnp.where(jnp.abs(both) <= epsilon() * jnp.abs(plus), 0, both), both)
        shift = both.sum(1) / self.distance
        return shift, plus - minus, both - self.centring / self.distance * shift[:, None]


def points_with_moments_of(law: Gaussian, key: RandomKey, count: int) -> Deviations:
    """At least `count` draws, in opposite pairs, adjusted to have exactly the law's mean and covariance."""
    size = len(law.mean)
    normals = project_out(jax.random.normal(key, (size, max(count // 2, 4 * size))), size)[2].units
    offsets = matmul(triangular(law.root), normals) * normals.shape[1] ** 0.5
    return law.mean[:, None] + joined([offsets, -offsets], 1)


def unscented(function: VectorMap, law: Gaussian, space: Space = FLAT) -> Transformed:
    """The unscented transform with its usual parameters."""
    return SigmaPoints.of(len(law.mean), alpha=1.0, beta=2.0, kappa=0.0)(function, law, space)
