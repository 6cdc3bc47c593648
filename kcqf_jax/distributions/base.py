"""What the filters ask of a distribution.

Besides draws and moments they need marginal densities, since a key or a reading with gaps covers only some channels.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support.numerics import gram, safe_sqrt
from .._support.types import Channel, ChannelMask, Parameter, RandomKey, ReadingVector, Scalar, Square, Vector


class Distribution(eqx.Module):
    """The law of a scalar or a vector.

    A subclass with `independent` channels gives `channel_log_prob`; any other gives `marginal_log_prob`.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent draws, of shape `shape + self.shape`."""

    @abc.abstractmethod
    def moments(self) -> tuple[Vector, Square]:
        """The mean as a vector, and a square matrix L whose L @ L.T is the covariance."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def independent(self) -> bool:
        return self.size == 1

    @property
    def gaussian(self) -> bool:
        return False

    @property
    def has_density(self) -> bool:
        """False where there is known to be none. Traced parameters get the benefit of the doubt."""
        return True

    @property
    def has_variance(self) -> bool:
        return True

    @property
    def period(self) -> Vector | None:
        """Each channel's period, with 0 for one that is no angle; None without angles."""
        return None

    @property
    def mean(self) -> Parameter:
        return self.moments()[0].reshape(self.shape)

    @property
    def cov(self) -> Parameter:
        return gram(self.moments()[1]).reshape(self.shape * 2)

    @property
    def var(self) -> Parameter:
        return jnp.diag(self.cov) if self.shape else self.cov

    @property
    def std(self) -> Parameter:
        return safe_sqrt(self.var)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """The joint log density of all channels. Leading axes of `value` are kept."""
        value = jnp.asarray(value, float)
        leading = value.shape[: value.ndim - len(self.shape)]
        if value.shape[len(leading) :] != self.shape:
            raise ValueError(f"value must end in the law's shape {self.shape}, but has shape {value.shape}.")
        joint = jax.vmap(self.marginal_log_prob, (0, None))
        return joint(value.reshape(-1, self.size), jnp.ones(self.size, bool)).reshape(leading)

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        """The marginal log density of one channel at one value."""
        return self.marginal_log_prob(jnp.full(self.size, value), jnp.arange(self.size) == channel)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        """The joint log density of the channels that were read. The other values must be finite."""
        terms = jax.vmap(self.channel_log_prob)(value, jnp.arange(self.size))
        return jnp.where(read, terms, 0).sum()
