"""What the filters ask of a distribution.

Besides draws and moments they need marginal densities, since a key or a reading with gaps covers only some channels.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from .._support.numerics import diagonal, gram, safe_divide, safe_sqrt, wrap
from .._support.types import (
    Channel,
    ChannelMask,
    Parameter,
    RandomKey,
    ReadingVector,
    Scalar,
    Square,
    Tails,
    Truth,
    Vector,
)

_TAIL_DRAWS = 1024


class Distribution(eqx.Module):
    """The law of an array. Its entries, in order, are its channels.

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
    def closed_form(self) -> bool:
        """Whether its density and its moments are plain formulas, with no loop and none of a user's code."""
        return False

    @property
    def reach(self) -> float:
        """How many standard deviations from its mean each channel's density ends, on both sides."""
        return math.inf

    @property
    def discrete(self) -> bool:
        return False

    @property
    def chooses(self) -> bool:
        """Whether a draw is a discrete choice, whose parameters get their gradient from `log_chance_of_choices`."""
        return False

    def log_chance_of_choices(self, key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """For each draw of `sample(key, shape)`, the log probability of its discrete choices, up to a constant."""
        return jnp.zeros(shape)

    @property
    def discrete_channels(self) -> Bool[np.ndarray, " size"]:
        return np.full(self.size, self.discrete)

    def channel_means(self) -> Vector:
        """Of `moments`. Independent channels need no matrix."""
        return self.moments()[0]

    def channel_stds(self) -> Vector:
        """Of `moments`, so a scale stands in where the law has no variance. Independent channels need no matrix."""
        root = self.moments()[1]
        return jnp.abs(diagonal(root)) if self.independent else safe_sqrt(jnp.sum(root**2, 1))

    def channel_variances(self) -> Vector:
        return self.channel_stds() ** 2

    def mixed_from(self) -> list[tuple[Vector, "Distribution"]]:
        """For independent channels: laws that are no mixtures, and each channel's chance of being drawn from each."""
        return [(jnp.ones(self.size), self)]

    def censored(self) -> ChannelMask | None:
        """The channels whose reading is only a bound on a draw, or None if none can be."""
        return None

    def finite_variance(self) -> Truth:
        """As `has_variance`, for traced parameters too."""
        return jnp.asarray(True)

    def checked_moments(self) -> tuple[Vector, Square]:
        """`moments`, with NaN, which the drivers flag, if the law has no variance."""
        mean, root = self.moments()
        return mean, root + jnp.where(self.finite_variance(), 0, jnp.nan)

    @property
    def period(self) -> Vector | None:
        """Each channel's period, with 0 for one that is no angle; None without angles."""
        return None

    @property
    def mean(self) -> Parameter:
        return self.channel_means().reshape(self.shape)

    @property
    def cov(self) -> Parameter:
        return gram(self.moments()[1]).reshape(self.shape * 2)

    @property
    def var(self) -> Parameter:
        return self.channel_variances().reshape(self.shape)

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

    def channel_log_probs(self, values: ReadingVector) -> ReadingVector:
        """The marginal log density of every channel, each at its own value."""
        return jax.vmap(self.channel_log_prob)(values, jnp.arange(self.size))

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        """The joint log density of the channels that were read. The other values must be finite."""
        return jnp.where(read, self.channel_log_probs(value), 0).sum()

    def mass_beyond(self, reach: Vector) -> Vector:
        """Each channel's chance of lying farther than `reach` from its mean, where that is known and can matter."""
        return jnp.zeros(self.size)

    def wrapped_log_prob(self, value: ReadingVector, read: ChannelMask, period: ReadingVector) -> Scalar:
        """`marginal_log_prob`, summed over the turns of the channels that are angles.

        One turn either way covers a standard deviation of up to a third of the circle.
        """
        if self.independent:
            return jnp.where(read, self.wrapped_channel_log_probs(value, period), 0).sum()
        centre, is_angle = self.channel_means(), read & (period > 0)
        nearest = centre + wrap(value - centre, period)
        turns = np.concatenate([np.zeros((1, self.size)), np.eye(self.size), -np.eye(self.size)])
        terms = jax.vmap(self.marginal_log_prob, (0, None))(nearest[None] + turns * period[None], read)
        return log_mix(terms, jnp.concatenate([jnp.ones(1), is_angle, is_angle]))

    def wrapped_channel_log_probs(self, values: ReadingVector, period: ReadingVector) -> ReadingVector:
        """`channel_log_probs`, likewise. What lies beyond those turns is spread evenly round the circle."""
        centre, is_angle = self.channel_means(), (period > 0).astype(float)
        nearest = centre + wrap(values - centre, period)
        terms = [self.channel_log_probs(nearest + turn * period) for turn in (0, -1, 1)]
        weights = jnp.ones(self.size), is_angle, is_angle, safe_divide(self.mass_beyond(1.5 * period), period)
        return jax.vmap(log_mix, 1)(jnp.stack([*terms, jnp.zeros(self.size)]), jnp.stack(weights))

    def tails(self, value: Vector) -> Tails:
        """Each channel's chance of a smaller value, and of a larger. By default they come from fixed draws."""
        draws = self.sample(jax.random.key(0), (_TAIL_DRAWS,)).reshape(_TAIL_DRAWS, -1)
        below, above = (
            (side.sum(0) + 0.25) / (_TAIL_DRAWS + 0.5) for side in (draws < value[None], draws > value[None])
        )
        return below, above


def log_mix(log_terms: Float[Array, " terms"], weights: Float[Array, " terms"]) -> Scalar:
    """log(weights @ exp(log_terms)), with a finite gradient where every term is impossible."""
    counts = (weights != 0) & (log_terms != -jnp.inf)
    terms = jnp.where(counts, log_terms + jnp.log(jnp.where(counts, weights, 1)), -jnp.inf)
    return jnp.where(counts.any(), jax.nn.logsumexp(jnp.where(counts.any(), terms, 0)), -jnp.inf)
