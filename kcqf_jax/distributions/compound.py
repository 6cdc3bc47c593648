"""Distributions made from others: mixtures and angles."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Key

from .._support.checks import positive, require
from .._support.derivatives import detached
from .._support.numerics import einsum, safe_sqrt, wrap
from .._support.roots import psd_cholesky, triangular
from .._support.trees import updated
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
from .independent import Independent, with_channels
from .simple import normal_from_root
from .structured import Structured


def _first_two(law: Distribution) -> tuple[Vector, Vector]:
    return law.channel_means(), law.channel_variances()


def _is_wrapped(law: Distribution) -> bool:
    return isinstance(law.law if isinstance(law, Independent) else law, Wrapped)


class Mixture(Distribution):
    """One of several laws, chosen at random.

    Args:
        weights: in proportion to the components' probabilities. With the shape (components,), one choice is made for
            all channels. With (components, size), each of `size` channels makes its own, with weights of its own.
        components: laws of one shape. Where each channel chooses, they are scalar or have independent channels.

    Example:
        >>> glitches = kx.Mixture([0.95, 0.05], [kx.Normal(std=1.0), kx.Normal(std=20.0)])
    """

    weights: Parameter
    components: tuple[Distribution, ...]

    def __init__(self, weights: ArrayLike, components: Sequence[Given]) -> None:
        shares = positive("weights", weights, or_zero=True, max_rank=2)
        require("weights", weights, lambda w: w.sum(0 if w.ndim else None) > 0, "not all zero")
        laws = [as_distribution("components", c) for c in components]
        self.components = tuple(
            with_channels("components", c, shares.shape[1]) if shares.ndim == 2 else c for c in laws
        )
        shapes = [c.shape for c in self.components]
        if shares.shape[:1] != (len(shapes),) or len(set(shapes)) != 1:
            raise ValueError(
                "A Mixture needs one weight for each component, and components of one shape, but weights "
                f"has shape {shares.shape} and the components have shapes {shapes}."
            )
        if any(_is_wrapped(c) for c in self.components):
            raise ValueError("components must not be Wrapped. Wrap the mixture: kx.Wrapped(kx.Mixture(...)).")
        self.weights = shares

    @property
    def shape(self) -> tuple[int, ...]:
        return self.components[0].shape

    @property
    def _each_channel_chooses(self) -> bool:
        return self.weights.ndim == 2

    @property
    def independent(self) -> bool:
        return self.size == 1 or self._each_channel_chooses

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
        return self.weights / self.weights.sum(0, keepdims=True)

    @property
    def _by_channel(self) -> Float[Array, "components size"]:
        return jnp.broadcast_to(self.probabilities.reshape(len(self.components), -1), (len(self.components), self.size))

    def _averaged(self, values: Sequence[Vector] | Float[Array, "components size"]) -> Vector:
        return jnp.sum(self._by_channel * jnp.asarray(values), 0)

    def _choice(self, key: RandomKey, shape: tuple[int, ...]) -> tuple[Int[Array, "..."], Key[Array, " more"]]:
        """Which component each draw takes, and the components' own keys."""
        random_keys, logs = jax.random.split(key, len(self.components) + 1), jnp.log(detached(self.weights)).T
        return jax.random.categorical(random_keys[-1], logs, shape=shape + logs.shape[:-1]), random_keys

    @property
    def chooses(self) -> bool:
        return True

    def log_chance_of_choices(self, key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
        (choice, random_keys), total = self._choice(key, shape), jnp.zeros(shape)
        for i, (component, chance) in enumerate(zip(self.components, self.probabilities, strict=True)):
            is_chosen = (choice == i).reshape(*shape, -1)
            chosen_chance = jnp.where(is_chosen, jnp.broadcast_to(chance, is_chosen.shape), 1)
            within = jnp.where(is_chosen.any(-1), component.log_chance_of_choices(random_keys[i], shape), 0)
            total += jnp.log(chosen_chance).sum(-1) + within
        return total

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        choice, random_keys = self._choice(key, shape)
        draws = [c.sample(random_keys[i], shape) for i, c in enumerate(self.components)]
        choice = jnp.broadcast_to(
            choice.reshape(choice.shape + (1,) * (draws[0].ndim - choice.ndim)), shape + self.shape
        )
        return jnp.where((self.weights.sum(0) > 0).all(), jax.lax.select_n(choice, *draws), jnp.nan)

    def moments(self) -> tuple[Vector, Square]:
        means, roots = (jnp.stack(m) for m in zip(*(c.moments() for c in self.components), strict=True))
        mean = self._averaged(means)
        if self.independent:
            return mean, jnp.diag(self.channel_stds())
        spread = jnp.concatenate([roots, (means - mean[None])[..., None]], axis=-1)
        return mean, psd_cholesky(einsum("c,cik,cjk->ij", self.probabilities, spread, spread))

    def channel_means(self) -> Vector:
        return self._averaged([c.channel_means() for c in self.components])

    def channel_stds(self) -> Vector:
        means, variances = (jnp.stack(m) for m in zip(*(_first_two(c) for c in self.components), strict=True))
        return safe_sqrt(self._averaged(variances + (means - self._averaged(means)[None]) ** 2))

    def mixed_from(self) -> list[tuple[Vector, Distribution]]:
        pairs = zip(self._by_channel, self.components, strict=True)
        return [(chance * share, law) for chance, component in pairs for share, law in component.mixed_from()]

    def channel_log_probs(self, values: ReadingVector) -> ReadingVector:
        terms = jnp.stack([c.channel_log_probs(values) for c in self.components])
        return jax.vmap(log_mix, 1)(terms, self._by_channel)

    def wrapped_channel_log_probs(self, values: ReadingVector, period: ReadingVector) -> ReadingVector:
        terms = jnp.stack([c.wrapped_channel_log_probs(values, period) for c in self.components])
        return jax.vmap(log_mix, 1)(terms, self._by_channel)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        if self._each_channel_chooses:
            return super().marginal_log_prob(value, read)
        terms = jnp.stack([c.marginal_log_prob(value, read) for c in self.components])
        return log_mix(terms, self.probabilities)

    def wrapped_log_prob(self, value: ReadingVector, read: ChannelMask, period: ReadingVector) -> Scalar:
        """Each component is wrapped about its own mean."""
        if self._each_channel_chooses:
            return super().wrapped_log_prob(value, read, period)
        return log_mix(
            jnp.stack([c.wrapped_log_prob(value, read, period) for c in self.components]), self.probabilities
        )

    def tails(self, value: Vector) -> Tails:
        below, above = zip(*(c.tails(value) for c in self.components), strict=True)
        return self._averaged(below), self._averaged(above)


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

    def log_chance_of_choices(self, key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.base.log_chance_of_choices(key, shape)

    def moments(self) -> tuple[Vector, Square]:
        return self.base.moments()

    def channel_means(self) -> Vector:
        return self.base.channel_means()

    def channel_stds(self) -> Vector:
        return self.base.channel_stds()

    def finite_variance(self) -> Truth:
        return self.base.finite_variance()

    def mixed_from(self) -> list[tuple[Vector, Distribution]]:
        return [(chance, updated(self, base=law)) for chance, law in self.base.mixed_from()]

    def channel_log_probs(self, values: ReadingVector) -> ReadingVector:
        return self.base.wrapped_channel_log_probs(values, self.period)

    def marginal_log_prob(self, value: ReadingVector, read: ChannelMask) -> Scalar:
        return self.base.wrapped_log_prob(value, read, self.period)

    def tails(self, value: Vector) -> Tails:
        centre = self.channel_means()
        return self.base.tails(centre + wrap(value - centre, self.period))


class Added(Distribution):
    """The sum of two independent vectors. It can be drawn, and has moments but no known density."""

    a: Distribution
    b: Distribution

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.a.size,)

    @property
    def independent(self) -> bool:
        return self.a.independent and self.b.independent

    @property
    def period(self) -> Vector | None:
        return self.b.period if self.a.period is None else self.a.period

    @property
    def has_density(self) -> bool:
        return False

    def finite_variance(self) -> Truth:
        return self.a.finite_variance() & self.b.finite_variance()

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        a, b = (law.sample(own, shape) for law, own in zip((self.a, self.b), jax.random.split(key), strict=True))
        return a.reshape(shape + self.shape) + b.reshape(shape + self.shape)

    def log_chance_of_choices(self, key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
        first, second = jax.random.split(key)
        return self.a.log_chance_of_choices(first, shape) + self.b.log_chance_of_choices(second, shape)

    def moments(self) -> tuple[Vector, Square]:
        (a, a_root), (b, b_root) = self.a.moments(), self.b.moments()
        return a + b, triangular(jnp.concatenate([a_root, b_root], 1))

    def channel_means(self) -> Vector:
        return self.a.channel_means() + self.b.channel_means()

    def channel_stds(self) -> Vector:
        return safe_sqrt(self.a.channel_variances() + self.b.channel_variances())


def sum_of_laws(a: Distribution, b: Distribution) -> Distribution:
    """Of two independent vectors. It has a density if both are Gaussian."""
    total = Added(a, b)
    if not (is_gaussian_or_wrapped(a) and is_gaussian_or_wrapped(b)):
        return total
    mean, root = (total.channel_means(), total.channel_stds()) if total.independent else total.moments()
    return on_circle(normal_from_root(mean, root), total.period)


def on_circle(law: Distribution, period: Vector | None) -> Distribution:
    """The law wrapped by these periods, unless there are none or it is wrapped already."""
    return law if period is None or law.period is not None else updated(Wrapped(law), periods=period)


def is_gaussian_or_wrapped(law: Distribution) -> bool:
    if isinstance(law, Independent):
        return is_gaussian_or_wrapped(law.law)
    if isinstance(law, Structured):
        return all(map(is_gaussian_or_wrapped, law.laws))
    return law.base.gaussian if isinstance(law, Wrapped) else law.gaussian
