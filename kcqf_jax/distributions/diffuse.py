"""A start of which nothing is known."""

import numbers
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import count
from .._support.types import Parameter, RandomKey, Square, Vector
from .base import Distribution

CANNOT_BE_DRAWN = (
    "a kx.Diffuse cannot be drawn. Use kx.EKF, kx.UKF or kx.CKF. Or say roughly where that part starts, as with "
    "kx.Normal(0.0, std=10.0), which a part of kx.parts takes as start=."
)


class Diffuse(Distribution):
    """A start of which nothing is known: the limit of a `Normal` whose variance grows without bound.

    It may be `initial`, or any leaf of it. `EKF`, `UKF` and `CKF` take it. A component that the readings have not yet
    fixed has an infinite `std`, and a mean that says nothing. The log-likelihood is Durbin and Koopman's diffuse one.

    Args:
        shape: that of this part of the state.

    Example:
        >>> unknown = kx.systems.local_level(initial=kx.Diffuse())
        >>> kx.run(kx.EKF(), unknown, [None, 1120.0]).std.round().tolist()
        [inf, 123.0]
    """

    _shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, shape: int | Sequence[int] = ()) -> None:
        if not isinstance(shape, numbers.Integral | tuple | list):
            raise TypeError(f"shape must be a whole number or a tuple of them, but got {shape!r}.")
        self._shape = tuple(count("shape", size) for size in (shape if isinstance(shape, Sequence) else [shape]))

    def __repr__(self) -> str:
        return f"Diffuse({self.shape or ''})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def independent(self) -> bool:
        return True

    @property
    def gaussian(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return False

    @property
    def cov(self) -> Parameter:
        return jnp.diag(self.channel_stds()).reshape(self.shape * 2)

    def channel_means(self) -> Vector:
        return jnp.zeros(self.size)

    def channel_stds(self) -> Vector:
        return jnp.full(self.size, jnp.inf)

    def moments(self) -> tuple[Vector, Square]:
        raise TypeError("This call needs a finite variance, but a kx.Diffuse has none.")

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        raise ValueError(f"This call draws from initial, but {CANNOT_BE_DRAWN}")
