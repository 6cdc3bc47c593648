"""An unknown offset that never changes."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._support.checks import positive
from .._support.draws import Draws
from .._support.roots import Deviations
from .._support.types import NoiseValues, Parameter, Row, Square, Vector
from .base import Noise, Places
from .state_space import StateSpace, constant_space


class Bias(Noise):
    """One Gaussian offset, of mean zero, that lasts the whole run.

    Args:
        std: its standard deviation. A vector gives each channel an offset of its own.

    Example:
        >>> sensor = kx.noise.Sum(kx.noise.Bias(std=0.5), kx.Normal(std=0.1))
    """

    std: Parameter

    def __init__(self, std: ArrayLike = 1.0) -> None:
        self.std = positive("std", std, or_zero=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.std.shape

    @property
    def gaussian(self) -> bool:
        return True

    @property
    def finite_state(self) -> bool:
        return True

    @property
    def channelwise(self) -> bool:
        return True

    def channel_spaces(self, row: Row) -> StateSpace:
        return jax.vmap(constant_space)(self.mean(row)[:, None], self.std.reshape(-1, 1, 1))

    def channel_stds(self, row: Row) -> Vector:
        return self.std.reshape(-1)

    def begin(self, draws: Draws) -> NoiseValues:
        return self.std.reshape(-1, 1) * draws.normal(self.size)

    def advance(self, memory: NoiseValues, draws: Draws, row: Row) -> tuple[NoiseValues, NoiseValues]:
        return memory, memory

    def mean(self, row: Row) -> Vector:
        return jnp.zeros(self.size)

    def covariance(self, i: Row, j: Row) -> Square:
        return jnp.diag(self.std.reshape(-1) ** 2)

    def root_between(self, rows: Places, channels: Places) -> Deviations:
        return jnp.diag(self.std.reshape(-1))[channels]

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        return constant_space(self.mean(row), jnp.diag(self.std.reshape(-1)))
