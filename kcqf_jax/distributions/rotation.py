"""The law of a rotation in three dimensions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support import quaternions
from .._support.checks import parameter, positive, require
from .._support.numerics import padded
from .._support.types import Parameter, RandomKey, Square, Vector
from .base import Distribution

# Of each angle, where any rotation is alike.
_WIDEST_STD = math.sqrt((math.pi**2 / 3 + 2) / 3)


class RandomRotation(Distribution):
    """A rotation that is known roughly, or not at all.

    As `initial`, or a leaf of it, it makes that part of the state a unit quaternion (w, x, y, z). The model's functions
    get it as a plain array. An estimate's `mean` has unit length, and its `std` and `cov` are of three angles in
    radians, about the body's axes: the true rotation is the mean times the rotation by those angles.

    Args:
        quaternion: the likeliest rotation, as (w, x, y, z).
        std: of those angles, as one number or three. With None, any rotation is alike.

    Example:
        >>> level = kx.RandomRotation([1.0, 0.0, 0.0, 0.0], std=[0.05, 0.05, 0.5])
        >>> level.mean.shape, level.cov.shape
        ((4,), (3, 3))
    """

    quaternion: Float[Array, "4"]
    scale: Float[Array, "3"] | None

    def __init__(self, quaternion: ArrayLike, *, std: ArrayLike | None) -> None:
        given = parameter("quaternion", quaternion)
        if given.shape != (4,):
            raise ValueError(f"quaternion must be four numbers (w, x, y, z), but has shape {given.shape}.")
        require("quaternion", quaternion, lambda q: abs(np.linalg.norm(q) - 1) < 0.1, "of length 1")
        scale = None if std is None else positive("std", std, or_zero=True)
        if scale is not None and scale.shape not in ((), (3,)):
            raise ValueError(f"std must be one number, or three for the body's axes, but has shape {scale.shape}.")
        self.quaternion, self.scale = quaternions.unit(given), None if scale is None else jnp.broadcast_to(scale, (3,))

    @property
    def shape(self) -> tuple[int, ...]:
        return (4,)

    @property
    def has_density(self) -> bool:
        return False

    @property
    def var(self) -> Parameter:
        return jnp.full(3, _WIDEST_STD**2) if self.scale is None else self.scale**2

    @property
    def cov(self) -> Parameter:
        return jnp.diag(self.var)

    def moments(self) -> tuple[Vector, Square]:
        """Of the Gaussian in the plane that touches the sphere of quaternions."""
        root = quaternions.change_for(self.quaternion[:, None], jnp.diag(self.std))
        return self.quaternion, padded(root, (0, 0), (0, 1))

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        normals, centre = jax.random.normal(key, (4, math.prod(shape))), self.quaternion[:, None]
        if self.scale is None:
            draws = quaternions.unit(normals)
        else:
            draws = quaternions.turned(centre, self.scale[:, None] * normals[1:])
        return quaternions.on_the_side_of(centre, draws).T.reshape(*shape, 4)
