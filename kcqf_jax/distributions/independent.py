"""A vector of independent draws of one scalar law."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import count
from .._support.types import Channel, ChannelMask, Given, RandomKey, ReadingVector, Scalar, Square, Tails, Truth, Vector
from .base import Distribution
from .foreign import as_distribution


class Independent(Distribution):
    """A vector of independent draws of a scalar law. With a `Mixture`, each channel has outliers of its own.

    Args:
        law: the law of one channel.
        size: the number of channels.

    Example:
        >>> glitches = kx.Mixture([0.95, 0.05], [kx.Normal(std=1.0), kx.Normal(std=20.0)])
        >>> kx.Independent(glitches, 12).shape
        (12,)
    """

    law: Distribution
    channels: int = eqx.field(static=True)

    def __init__(self, law: Given, size: int) -> None:
        self.law, self.channels = as_distribution("law", law), count("size", size)
        if self.law.size != 1:
            raise ValueError(f"law must be that of a scalar, but has shape {self.law.shape}. Give one channel's law.")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.channels,)

    @property
    def independent(self) -> bool:
        return True

    @property
    def gaussian(self) -> bool:
        return self.law.gaussian

    @property
    def has_density(self) -> bool:
        return self.law.has_density

    @property
    def has_variance(self) -> bool:
        return self.law.has_variance

    @property
    def closed_form(self) -> bool:
        return self.law.closed_form

    @property
    def reach(self) -> float:
        return self.law.reach

    @property
    def discrete(self) -> bool:
        return self.law.discrete

    @property
    def period(self) -> Vector | None:
        return None if self.law.period is None else self._for_all(self.law.period)

    def _for_all(self, value: Array) -> Array:
        return jnp.broadcast_to(value, self.shape)

    def finite_variance(self) -> Truth:
        return self.law.finite_variance()

    def censored(self) -> ChannelMask | None:
        censored = self.law.censored()
        return None if censored is None else self._for_all(censored)

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return self.law.sample(key, shape + self.shape).reshape(shape + self.shape)

    def log_chance_of_choices(self, key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.law.log_chance_of_choices(key, shape + self.shape).sum(-1)

    def moments(self) -> tuple[Vector, Square]:
        return self.channel_means(), jnp.diag(self.channel_stds())

    def channel_means(self) -> Vector:
        return self._for_all(self.law.channel_means())

    def channel_stds(self) -> Vector:
        return self._for_all(self.law.channel_stds())

    def mixed_from(self) -> list[tuple[Vector, Distribution]]:
        return [(self._for_all(chance), Independent(law, self.channels)) for chance, law in self.law.mixed_from()]

    def channel_log_prob(self, value: Scalar, channel: Channel) -> Scalar:
        return self.law.channel_log_prob(value, 0)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        return jax.vmap(self.law.marginal_log_prob)(value[:, None], read[:, None]).sum()

    def wrapped_channel_log_probs(self, values: ReadingVector, period: ReadingVector) -> ReadingVector:
        return jax.vmap(self.law.wrapped_channel_log_probs)(values[:, None], period[:, None])[:, 0]

    def mass_beyond(self, reach: Vector) -> Vector:
        return jax.vmap(self.law.mass_beyond)(reach[:, None])[:, 0]

    def tails(self, value: Vector) -> Tails:
        below, above = jax.vmap(self.law.tails)(value[:, None])
        return below[:, 0], above[:, 0]


def with_channels(name: str, law: Distribution, size: int) -> Distribution:
    """A law of `size` independent channels, from one that is that already or from a scalar's."""
    if law.shape == (size,) and law.independent:
        return law
    if law.size != 1:
        raise ValueError(
            f"{name} must be laws of a scalar, or of {size} independent channels, but one has shape {law.shape}"
            f"{'' if law.independent else ' and dependent channels'}."
        )
    return Independent(law, size)
