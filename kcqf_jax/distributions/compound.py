"""Distributions made from others: mixtures and angles."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._support.checks import positive, require
from .._support.numerics import einsum, matmul, safe_sqrt, wrap
from .._support.roots import psd_cholesky
from .._support.types import (
    ChannelMask,
    Given,
    Parameter,
    RandomKey,
    ReadingVector,
    Scalar,
    Square,
    Tails,
    Truth,
    Vector,
)
from .base import Distribution, log_mix
from .foreign import as_distribution
from .structured import Structured


def _first_two(law: Distribution) -> tuple[Vector, Vector]:
    return law.moments()[0], law.channel_variances()


class Mixture(Distribution):
    """One of several laws, chosen at random.

    Args:
        weights: of shape (components,), in proportion to their probabilities.
        components: laws of one shape.

    Example:
        >>> glitches = kx.Mixture([0.95, 0.05], [kx.Normal(std=1.0), kx.Normal(std=20.0)])
    """

    weights: Parameter
    components: tuple[Distribution, ...]

    def __init__(self, weights: ArrayLike, components: Sequence[Given]) -> None:
        shares = positive("weights", weights, or_zero=True)
        require("weights", weights, lambda w: w.sum() > 0, "not all zero")
        self.components = tuple(as_distribution("components", c) for c in components)
        shapes = [c.shape for c in self.components]
        if shares.shape != (len(shapes),) or len(set(shapes)) != 1:
            raise ValueError(
                "A Mixture needs one weight for each component, and components of one shape, but weights "
                f"has shape {shares.shape} and the components have shapes {shapes}."
            )
        if any(isinstance(c, Wrapped) for c in self.components):
            raise ValueError("components must not be Wrapped. Wrap the mixture: kx.Wrapped(kx.Mixture(...)).")
        self.weights = shares

    @property
    def shape(self) -> tuple[int, ...]:
        return self.components[0].shape

    @property
    def has_density(self) -> bool:
        return all(c.has_density for c in self.components)

    @property
    def has_variance(self) -> bool:
        return all(c.has_variance for c in self.components)

    @property
    def discrete(self) -> bool:
        return all(c.discrete for c in self.components)

    def finite_variance(self) -> Truth:
        return jnp.stack([c.finite_variance() for c in self.components]).all()

    @property
    def probabilities(self) -> Parameter:
        return self.weights / self.weights.sum()

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        random_keys = jax.random.split(key, len(self.components) + 1)
        choice = jax.random.categorical(random_keys[-1], jnp.log(jax.lax.stop_gradient(self.weights)), shape=shape)
        draws = [c.sample(random_keys[i], shape) for i, c in enumerate(self.components)]
        choice = jnp.broadcast_to(choice.reshape(shape + (1,) * len(self.shape)), shape + self.shape)
        return jnp.where(self.weights.sum() > 0, jax.lax.select_n(choice, *draws), jnp.nan)

    def moments(self) -> tuple[Vector, Square]:
        means, roots = (jnp.stack(m) for m in zip(*(c.moments() for c in self.components), strict=True))
        mean = einsum("c,ci->i", self.probabilities, means)
        spread = jnp.concatenate([roots, (means - mean[None])[..., None]], axis=-1)
        return mean, psd_cholesky(einsum("c,cik,cjk->ij", self.probabilities, spread, spread))

    def channel_stds(self) -> Vector:
        means, variances = (jnp.stack(m) for m in zip(*(_first_two(c) for c in self.components), strict=True))
        spread = variances + (means - matmul(self.probabilities, means)[None]) ** 2
        return safe_sqrt(matmul(self.probabilities, spread))

    def channel_log_probs(self, values: ReadingVector) -> ReadingVector:
        terms = jnp.stack([c.channel_log_probs(values) for c in self.components])
        return jax.vmap(log_mix, (1, None))(terms, self.probabilities)

    def wrapped_channel_log_probs(self, values: ReadingVector, period: ReadingVector) -> ReadingVector:
        terms = jnp.stack([c.wrapped_channel_log_probs(values, period) for c in self.components])
        return jax.vmap(log_mix, (1, None))(terms, self.probabilities)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        terms = jnp.stack([c.marginal_log_prob(value, read) for c in self.components])
        return log_mix(terms, self.probabilities)

    def wrapped_log_prob(self, value: ReadingVector, read: ChannelMask, period: ReadingVector) -> Scalar:
        """Each component is wrapped about its own mean."""
        return log_mix(
            jnp.stack([c.wrapped_log_prob(value, read, period) for c in self.components]), self.probabilities
        )

    def tails(self, value: Vector) -> Tails:
        below, above = (jnp.stack(side) for side in zip(*(c.tails(value) for c in self.components), strict=True))
        return matmul(self.probabilities, below), matmul(self.probabilities, above)


class Wrapped(Distribution):
    """Noise on an angle. Every filter measures that channel's residual round the circle.

    Args:
        base: the law to wrap.
        channels: which entries of a vector are angles; all by default.
        period: a full turn: 360 for degrees.

    Example:
        >>> range_and_bearing = kx.Wrapped(kx.Normal(0.0, std=[0.5, 0.02]), channels=[1])
    """

    base: Distribution
    periods: Parameter

    def __init__(self, base: Given, *, channels: Sequence[int] | None = None, period: ArrayLike = 2 * math.pi) -> None:
        self.base = as_distribution("base", base)
        every = range(self.base.size)
        chosen = list(every if channels is None else channels)
        if not set(chosen) <= set(every):
            raise ValueError(f"channels must be among {list(every)}, but got {chosen}.")
        self.periods = jnp.where(np.isin(every, chosen), positive("period", period, max_rank=0), 0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def independent(self) -> bool:
        return self.base.independent

    @property
    def has_density(self) -> bool:
        return self.base.has_density

    @property
    def has_variance(self) -> bool:
        return self.base.has_variance

    @property
    def period(self) -> Vector:
        return jax.lax.stop_gradient(self.periods)

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return wrap(self.base.sample(key, shape), jnp.broadcast_to(self.period.reshape(self.shape), shape + self.shape))

    def moments(self) -> tuple[Vector, Square]:
        return self.base.moments()

    def channel_stds(self) -> Vector:
        return self.base.channel_stds()

    def finite_variance(self) -> Truth:
        return self.base.finite_variance()

    def channel_log_probs(self, values: ReadingVector) -> ReadingVector:
        return self.base.wrapped_channel_log_probs(values, self.period)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        return self.base.wrapped_log_prob(value, read, self.period)

    def tails(self, value: Vector) -> Tails:
        centre = self.moments()[0]
        return self.base.tails(centre + wrap(value - centre, self.period))


def is_gaussian_or_wrapped(law: Distribution) -> bool:
    if isinstance(law, Structured):
        return all(map(is_gaussian_or_wrapped, law.laws))
    return law.base.gaussian if isinstance(law, Wrapped) else law.gaussian
