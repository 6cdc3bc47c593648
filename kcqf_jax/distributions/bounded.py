"""A value of which only the bounds are known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support.checks import ANY_RANK, is_traced, parameter, positive, require
from .._support.types import Parameter, RandomKey, Scalar, Square, Values, Vector
from .base import Distribution
from .simple import same_shape

NO_DENSITY = "Use kx.ZonotopeFilter or kx.BoxFilter. Or, if all values within the bounds are alike, write kx.Uniform."


class Bounded(Distribution):
    """A start or a noise that lies within bounds, with no density. Arrays give a bound for each entry.

    Only `ZonotopeFilter` and `BoxFilter` take it. `simulate` draws it inside its bounds, or at them.

    Args:
        lower: the least that it can be.
        upper: the most.
        change: for a noise, the most that it can move from one row to the next. With 0 it is a constant offset.

    Example:
        >>> tolerance = kx.Bounded(-0.5, 0.5)
        >>> drifting = kx.Bounded(-2.0, 2.0, change=0.01)
    """

    lower: Parameter
    upper: Parameter
    change: Parameter | None
    _at_bounds: Scalar | None  # the share of draws that lie at a bound. Only `simulate` sets it.

    def __init__(self, lower: ArrayLike, upper: ArrayLike, *, change: ArrayLike | None = None) -> None:
        given = {"lower": parameter("lower", lower, ANY_RANK), "upper": parameter("upper", upper, ANY_RANK)}
        if change is not None:
            given["change"] = positive("change", change, or_zero=True, max_rank=ANY_RANK)
        self.lower, top, *changes = same_shape(**given)
        if not is_traced((lower, upper)):
            require("upper - lower", np.subtract(upper, lower), lambda width: width >= 0, "zero or positive")
        self.upper = jnp.where(top >= self.lower, top, jnp.nan)
        self.change, self._at_bounds = next(iter(changes), None), None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lower.shape

    @property
    def independent(self) -> bool:
        return True

    @property
    def has_density(self) -> bool:
        return False

    def moments(self) -> tuple[Vector, Square]:
        raise TypeError(f"This call needs a density or moments, but a kx.Bounded has neither. {NO_DENSITY}")

    def between(self, key: RandomKey, lower: Values, upper: Values) -> Values:
        """Draws within these ends. A uniform number is stretched, so that the share `_at_bounds` falls beyond them."""
        shares = jax.random.uniform(key, lower.shape)
        if self._at_bounds is not None:
            shares = (shares - 0.5) / jnp.maximum(1 - self._at_bounds, 1e-12) + 0.5
        inside = jnp.clip(lower + shares * (upper - lower), lower, upper)
        return jnp.where(shares >= 1, upper, inside)

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return self.between(key, *(jnp.broadcast_to(end, shape + self.shape) for end in (self.lower, self.upper)))
