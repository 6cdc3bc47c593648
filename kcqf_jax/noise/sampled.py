"""Noise that is known only through a simulator."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import optional_count
from .._support.draws import Draws
from .._support.numerics import matmul
from .._support.trees import as_pytree, updated
from .._support.types import Given, NoiseRows, NoiseValues, Row, Square, Vector
from .base import Noise, WholePaths, require_length, require_paths

_LIBRARY_SIZE = 2048


class Sampled(WholePaths):
    """Noise that you can only simulate, or have recorded. Its moments, if needed, come from 2,048 fixed paths.

    Args:
        draw: `draw(key, steps)` returns one whole path, of shape (steps,) or (steps, size).
        steps: the length of its paths; by default that of the data.

    Example:
        >>> drift = kx.noise.Sampled(lambda key, steps: jax.random.laplace(key, (steps,)).cumsum())
    """

    draw: Callable[..., Given]
    steps: int | None = eqx.field(static=True)
    library: Float[Array, "steps ... paths"]  # set by bind

    def __init__(self, draw: Callable[..., Given], *, steps: int | None = None) -> None:
        self.draw = as_pytree("draw", draw)
        self.steps = optional_count("steps", steps)
        self.library = None  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.library.shape[1:-1]

    @property
    def length(self) -> int | None:
        return self.steps

    def bind(self, steps: int | None) -> Noise:
        steps = require_length("Sampled", self.steps or steps)
        random_keys = jax.random.split(jax.random.key(0), _LIBRARY_SIZE)
        try:
            library = jax.vmap(lambda key: jnp.asarray(self.draw(key, steps), float), out_axes=-1)(random_keys)
        except TypeError as error:
            raise TypeError(
                "draw must take (key, steps) and use jax.numpy, with recorded paths in a jnp array, but "
                f"calling it gave: {str(error).splitlines()[0]}"
            ) from error
        if library.ndim not in (2, 3) or len(library) != steps:
            raise ValueError(
                f"draw(key, {steps}) must return shape ({steps},) or ({steps}, size), but returned "
                f"{library.shape[:-1]}. If its paths are too short, filter fewer steps."
            )
        return updated(self, steps=steps, library=library)

    def begin(self, draws: Draws) -> NoiseRows:
        steps = len(self.library)
        require_paths(steps * self.size, draws)
        return draws.each(lambda key: jnp.asarray(self.draw(key, steps), float).reshape(steps, self.size))

    def _at(self, row: Row) -> NoiseValues:
        return self.library[row].reshape(self.size, -1)

    def mean(self, row: Row) -> Vector:
        return self._at(row).mean(-1)

    def covariance(self, i: Row, j: Row) -> Square:
        a, b = (self._at(row) - self.mean(row)[:, None] for row in (i, j))
        return matmul(a, b.T) / _LIBRARY_SIZE
