"""How the particle filter weighs a particle by a row's readings, for each kind of measurement noise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._support.draws import Draws
from .._support.numerics import einsum, push
from .._support.trees import updated
from .._support.types import ChannelMask, Inputs, PerSample, Predicted, ReadingVector, Row, Scalar, Vector
from ..distributions.base import Distribution
from ..distributions.compound import Wrapped
from ..engine.system import System, log_densities_of
from ..noise.autoregressive import AR
from ..noise.base import Noise
from ..readings.moments import LawAt
from .tracking import ByMoments, Remembered, first_tracked, having_seen, next_value


class Weighed(NamedTuple):
    """Each particle's density of a row's readings, and the law that it came from."""

    log_density: PerSample
    law_at: LawAt
    predicted: Predicted  # what `law_at` takes
    remember: Callable[[ChannelMask], Remembered]  # given the channels that count in the end


class Weighting(eqx.Module):
    """White noise with a density. The subclasses have memory."""

    system: System

    @property
    def only_moments(self) -> bool:
        """Whether a Gaussian stands in for the noise."""
        return False

    def begin(self, draws: Draws) -> Remembered:
        return Remembered(None)

    def weigh(
        self, past: Remembered, predicted: Predicted, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> Weighed:
        law_at = partial(self.system.reading_law, row=row, u=u)
        return Weighed(self._log_densities(law_at, predicted, y), law_at, predicted, lambda _: past)

    def _log_densities(self, law_at: LawAt, predicted: Predicted, y: ReadingVector) -> PerSample:
        def of_particle(prediction: Vector) -> Scalar:
            law, origin = law_at(prediction)
            return law.marginal_log_prob(jnp.nan_to_num(y) - origin, ~jnp.isnan(y))

        return log_densities_of(self.system, of_particle, predicted)


class _ByInnovations(Weighting):
    """AR noise that is not Gaussian. A particle keeps its last errors, and draws those that were not read."""

    noise: AR

    def begin(self, draws: Draws) -> Remembered:
        return Remembered(self.noise.begin(draws))

    def weigh(
        self, past: Remembered, predicted: Predicted, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> Weighed:
        unstable = 0 * self.noise.stationary[0, 0]  # NaN for explosive traced coefficients
        shift, law = einsum("pij,pjn->in", self.noise.matrices, past.own) + unstable, self.noise.innovation
        law_at = partial(_fixed_law, law)

        def remember(read: ChannelMask) -> Remembered:
            errors = jnp.where(read[:, None], jnp.nan_to_num(y)[:, None] - predicted, shift + draws.sample(law))
            return Remembered(push(past.own, errors))

        return Weighed(self._log_densities(law_at, predicted + shift, y), law_at, predicted + shift, remember)


class _Integrated(Weighting):
    """Gaussian noise, or the Gaussian with a noise's moments. Nothing of it is drawn."""

    noise: Noise
    n_keys: int | None

    @property
    def only_moments(self) -> bool:
        return not self.system.measurement_noise.gaussian

    def begin(self, draws: Draws) -> Remembered:
        return first_tracked(self.noise.state_space(jnp.int32(0), self.n_keys), draws.count)

    def weigh(
        self, past: Remembered, predicted: Predicted, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> Weighed:
        space, readings = self.noise.state_space(row, self.n_keys), self.system.space_of_readings()
        shift, law = next_value(space, past)
        law_at = partial(_fixed_law, updated(Wrapped(law), periods=readings.period) if readings.has_angles else law)
        surprise = (jnp.nan_to_num(y) - space.mean)[:, None] - predicted - shift
        remember = partial(having_seen, space, past, readings.wrapped(surprise))
        return Weighed(self._log_densities(law_at, predicted + shift, y), law_at, predicted + shift, remember)


def _fixed_law(law: Distribution, predicted: Vector) -> tuple[Distribution, Vector]:
    return law, predicted


def _has_innovation_density(noise: Noise) -> bool:
    return (
        isinstance(noise, AR) and not noise.gaussian and noise.innovation.has_density and noise.innovation.independent
    )


def _has_no_conditional(noise: Noise) -> bool:
    return not noise.white and len(noise.terms) == 1 and not noise.has_conditional


def weighs_exactly(noise: Noise) -> bool:
    """Whether particles can take this measurement noise with no keys."""
    if noise.white:
        return noise.has_density
    return _has_innovation_density(noise) or (noise.gaussian and noise.finite_state and not _has_no_conditional(noise))


def weighting_for(system: System, n_keys: int | None) -> Weighting:
    """The most exact way to weigh that this measurement noise allows."""
    noise = system.measurement_noise
    if noise.white and noise.has_density:
        return Weighting(system)
    if isinstance(noise, AR) and _has_innovation_density(noise):
        return _ByInnovations(system, noise)
    return _Integrated(system, ByMoments(noise) if _has_no_conditional(noise) else noise, n_keys)
