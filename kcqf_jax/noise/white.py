"""Noise without memory."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._support.draws import Draws
from .._support.layout import Layout
from .._support.numerics import gram
from .._support.trees import as_pytree
from .._support.types import Given, Inputs, NoiseValues, Prediction, ReadingVector, Row, Square, Tree, Vector
from ..distributions import Distribution, as_distribution, is_distribution
from ..distributions.bounded import Bounded
from ..distributions.structured import as_joint_law
from .base import MANY_ENTRIES, Noise
from .bounded import Drifting
from .state_space import StateSpace


class Fresh(Noise):
    def begin(self, draws: Draws) -> None:
        return None

    @property
    def white(self) -> bool:
        return True


class White(Fresh):
    """A fresh draw from one distribution at every row."""

    distribution: Distribution

    @property
    def shape(self) -> tuple[int, ...]:
        return self.distribution.shape

    @property
    def gaussian(self) -> bool:
        return self.distribution.gaussian

    @property
    def has_density(self) -> bool:
        return self.distribution.has_density

    @property
    def has_variance(self) -> bool:
        return self.distribution.has_variance

    @property
    def period(self) -> Vector | None:
        return self.distribution.period

    @property
    def has_independent_channels(self) -> bool:
        return self.distribution.independent

    def channel_stds(self, row: Row) -> Vector:
        return self.distribution.channel_stds()

    def channel_spaces(self, row: Row) -> StateSpace:
        spaces = super().channel_spaces(row)
        return spaces._replace(fresh=spaces.fresh + jnp.where(self.distribution.finite_variance(), 0, jnp.nan))

    def advance(self, memory: None, draws: Draws, row: Row) -> tuple[None, NoiseValues]:
        return None, draws.sample(self.distribution)

    def mean(self, row: Row) -> Vector:
        return self.distribution.channel_means()

    def covariance(self, i: Row, j: Row) -> Square:
        return jnp.where(i == j, gram(self.distribution.moments()[1]), 0)

    def law(self, row: Row) -> Distribution:
        return self.distribution


class Memoryless(Fresh):
    """Each row has the law that it has in `noise`, but is drawn afresh."""

    noise: Noise

    @property
    def shape(self) -> tuple[int, ...]:
        return self.noise.shape

    @property
    def length(self) -> int | None:
        return self.noise.length

    @property
    def span(self) -> int | None:
        return self.noise.span

    @property
    def gaussian(self) -> bool:
        return self.noise.gaussian

    @property
    def has_variance(self) -> bool:
        return self.noise.has_variance

    @property
    def has_independent_channels(self) -> bool:
        return self.noise.channelwise and self.size > MANY_ENTRIES

    def channel_stds(self, row: Row) -> Vector:
        return self.noise.channel_stds(row)

    def bind(self, steps: int | None) -> Noise:
        return Memoryless(self.noise.bind(steps))

    def advance(self, memory: None, draws: Draws, row: Row) -> tuple[None, NoiseValues]:
        if self.gaussian:
            return None, draws.sample(self.law(row))
        return None, self.noise.advance(self.noise.begin(draws.part(0)), draws.part(1), row)[1]

    def mean(self, row: Row) -> Vector:
        return self.noise.mean(row)

    def covariance(self, i: Row, j: Row) -> Square:
        return jnp.where(i == j, self.noise.covariance(i, i), 0)


class Signature(NamedTuple):
    """What tracing a noise's function showed, when the model was bound."""

    prediction: Layout  # of what it takes
    shape: tuple[int, ...]  # of its law
    gaussian: bool = False  # perhaps wrapped round a circle
    independent: bool = False


class Dependent(Fresh):
    """White measurement noise whose law changes. A bare function given as `measurement_noise` means this.

    It may also be one term of a `Sum`, or a leaf of a dict of noises. There it gets its own entry of the prediction.

    Args:
        law: `law(predicted, k, u)` returns the error's distribution, which needs a density. `predicted` is what
            `measurement(x, k, u)` gave.

    Example:
        >>> two_percent = kx.noise.Dependent(lambda predicted, k, u: kx.Normal(std=0.02 * abs(predicted)))
    """

    function: Callable[..., Given]
    _signature: Signature | None = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def __init__(self, law: Callable[..., Given]) -> None:
        self.function = as_pytree("law", law)

    def given(self, predicted: Tree, k: Row, u: Inputs) -> Distribution:
        return as_joint_law("What measurement_noise returns", self.function(predicted, k, u))

    @property
    def signature(self) -> Signature:
        return self._signature or self._needs_a_prediction()

    def law_at(self, predicted: Prediction, row: Row, u: Inputs) -> Distribution:
        """`given`, for a vector that starts with the prediction."""
        return self.given(self.signature.prediction.unpack(predicted), row + 1, u)

    def origin(self, predicted: Prediction, channels: int) -> ReadingVector:
        """The reading is this, plus a draw from the law."""
        return predicted

    @property
    def has_density(self) -> bool:
        return True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.signature.shape

    @property
    def has_independent_channels(self) -> bool:
        return self._signature is not None and self._signature.independent

    def _needs_a_prediction(self, *_: Given) -> Given:
        raise TypeError(f"{type(self).__name__} noise has a law only once a measurement is predicted.")

    advance = mean = covariance = _needs_a_prediction  # pyright: ignore[reportAssignmentType]


class Reading(Dependent):
    """The law of the reading itself, and not of an error that is added, as for counts.

    Args:
        law: `law(predicted, k, u)` returns a distribution with a density, or a dict of them by channel. `predicted`
            is what `measurement(x, k, u)` gave, which may be any pytree. The reading's shape is the law's. As a
            leaf of a dict of noises, it gets the entry of that name.

    Example:
        >>> returns = kx.noise.Reading(lambda day, k, u: kx.Normal(day["mean"], std=day["std"]))
    """

    def origin(self, predicted: Prediction, channels: int) -> ReadingVector:
        return jnp.zeros(channels)


def as_noise(name: str, noise: Given) -> Noise:
    if isinstance(noise, Noise):
        return noise
    if callable(noise) and not isinstance(noise, type) and not is_distribution(noise):
        return Dependent(noise)
    if isinstance(noise, Bounded) and noise.change is not None:
        return Drifting(noise)
    return White(as_distribution(name, noise))
