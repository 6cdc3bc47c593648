"""How the particle filter weighs a particle by a row's readings, for each kind of measurement noise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import finite_peak, joined, matmul, push, safe_divide, safe_log
from .._support.trees import updated
from .._support.types import ChannelMask, Inputs, PerSample, Predicted, ReadingVector, Row, Scalar, Vector
from ..distributions.base import Distribution
from ..distributions.compound import Wrapped
from ..distributions.structured import Structured
from ..engine.system import System, log_densities_of
from ..noise.autoregressive import AR
from ..noise.base import Noise
from ..noise.bundle import Bundle, leaves_by_channels, leaves_of_noise
from ..noise.switching import Switching
from ..readings.moments import LawAt, fixed_law
from ..readings.terms import split_terms
from ..readings.tracking import Remembered, first_tracked, having_seen, next_value
from .tracking import ByMoments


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
        self,
        past: Remembered,
        predicted: Predicted,
        log_weights: PerSample,
        y: ReadingVector,
        draws: Draws,
        row: Row,
        u: Inputs,
    ) -> Weighed:
        """`log_weights` are the particles' before the readings."""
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
        self,
        past: Remembered,
        predicted: Predicted,
        log_weights: PerSample,
        y: ReadingVector,
        draws: Draws,
        row: Row,
        u: Inputs,
    ) -> Weighed:
        unstable = 0 * self.noise.stationary.sum()  # NaN for explosive traced coefficients
        shift, law = self.noise.carried(past.own) + unstable, self.noise.innovation
        law_at = partial(fixed_law, law)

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
        self,
        past: Remembered,
        predicted: Predicted,
        log_weights: PerSample,
        y: ReadingVector,
        draws: Draws,
        row: Row,
        u: Inputs,
    ) -> Weighed:
        space, readings = self.noise.state_space(row, self.n_keys), self.system.space_of_readings()
        shift, law = next_value(space, past)
        law_at = partial(fixed_law, updated(Wrapped(law), periods=readings.period) if readings.has_angles else law)
        surprise = (jnp.nan_to_num(y) - space.mean)[:, None] - predicted - shift
        remember = partial(having_seen, space, past, readings.wrapped(surprise))
        return Weighed(self._log_densities(law_at, predicted + shift, y), law_at, predicted + shift, remember)


class _ByRegimes(Weighting):
    """A `Switching` noise. Each particle keeps the chances of the regimes, given the errors that it has seen."""

    noise: Switching

    def begin(self, draws: Draws) -> Remembered:
        return Remembered(jnp.repeat(self.noise.first_regimes()[..., None], draws.count, -1))

    def weigh(
        self,
        past: Remembered,
        predicted: Predicted,
        log_weights: PerSample,
        y: ReadingVector,
        draws: Draws,
        row: Row,
        u: Inputs,
    ) -> Weighed:
        noise, read = self.noise, ~jnp.isnan(y)
        errors = self.system.space_of_readings().difference(jnp.nan_to_num(y)[:, None], predicted)

        def of_chains(law: Distribution, error: Vector) -> Vector:
            if noise.chains == 1:
                return law.marginal_log_prob(error, read)[None]
            return jnp.where(read, law.channel_log_probs(error), 0)

        logs = jnp.stack([jax.vmap(partial(of_chains, law), 1, 1)(errors) for law in noise.components])
        top = finite_peak(detached(jnp.where(past.own > 0, logs, -jnp.inf).max(0, keepdims=True)))
        weights = past.own * jnp.exp(jnp.minimum(logs - top, 80))
        total = weights.sum(0, keepdims=True)

        def remember(counted: ChannelMask) -> Remembered:
            return Remembered(
                noise.next_regimes(jnp.where(counted.any() & (total > 0), safe_divide(weights, total), past.own))
            )

        law = noise.law_given(matmul(past.own, jax.nn.softmax(log_weights)))
        return Weighed(jnp.sum(top + safe_log(total), (0, 1)), partial(fixed_law, law), predicted, remember)


class _PartlyDrawn(Weighting):
    """A sum. The particles draw some terms, and are weighed by the density of what is left."""

    drawn: Noise
    left: Weighting

    def begin(self, draws: Draws) -> Remembered:
        return Remembered((self.drawn.begin(draws.part(0)), self.left.begin(draws.part(1)).own))

    def weigh(
        self,
        past: Remembered,
        predicted: Predicted,
        log_weights: PerSample,
        y: ReadingVector,
        draws: Draws,
        row: Row,
        u: Inputs,
    ) -> Weighed:
        memory, errors = self.drawn.advance(past.own[0], draws.part(0), row)
        weighed = self.left.weigh(Remembered(past.own[1]), predicted + errors, log_weights, y, draws.part(1), row, u)
        return weighed._replace(remember=lambda read: Remembered((memory, weighed.remember(read).own)))


class _ByLeaves(Weighting):
    """A pytree of noises, each of which is weighed in its own way."""

    leaves: list[Weighting]

    def begin(self, draws: Draws) -> Remembered:
        return _side_by_side([leaf.begin(draws.part(i)) for i, leaf in enumerate(self.leaves)])

    def weigh(
        self,
        past: Remembered,
        predicted: Predicted,
        log_weights: PerSample,
        y: ReadingVector,
        draws: Draws,
        row: Row,
        u: Inputs,
    ) -> Weighed:
        places, each = [channels for channels, _ in leaves_by_channels(self.system.measurement_noise)], []
        for i, (leaf, own) in enumerate(zip(self.leaves, places, strict=True)):
            before = Remembered(past.own[i], past.shared[i])
            each.append(leaf.weigh(before, predicted[own], log_weights, y[own], draws.part(i), row, u))

        def remember(read: ChannelMask) -> Remembered:
            return _side_by_side([weighed.remember(read[own]) for weighed, own in zip(each, places, strict=True)])

        law = Structured([weighed.law_at(weighed.predicted[:, 0])[0] for weighed in each])
        log_density = jnp.stack([weighed.log_density for weighed in each]).sum(0)
        return Weighed(log_density, partial(fixed_law, law), joined([weighed.predicted for weighed in each]), remember)


def _side_by_side(memories: list[Remembered]) -> Remembered:
    return Remembered([memory.own for memory in memories], [memory.shared for memory in memories])


def _has_innovation_density(noise: Noise) -> bool:
    return (
        isinstance(noise, AR) and not noise.gaussian and noise.innovation.has_density and noise.innovation.independent
    )


def _has_no_conditional(noise: Noise) -> bool:
    return not noise.white and len(noise.terms) == 1 and not noise.has_conditional


def _can_be_split(noise: Noise) -> bool:
    """Whether one term has a density and the others can be drawn. Copies of a bias or a drift would never part."""
    terms = split_terms(noise)[0]
    rest = [] if terms.rest is None else terms.rest.terms
    return terms.shaped is not None and all(term.white or isinstance(term, AR | Switching) for term in rest)


def _weighs_as_a_whole(noise: Noise) -> bool:
    if noise.white:
        return noise.has_density
    return _has_innovation_density(noise) or (noise.gaussian and noise.finite_state and not _has_no_conditional(noise))


def weighs_exactly(noise: Noise) -> bool:
    """Whether particles can take this measurement noise with no keys."""
    leaves = leaves_of_noise(noise)
    return _weighs_as_a_whole(noise) or all(_weighs_as_a_whole(leaf) or _can_be_split(leaf) for leaf in leaves)


def weighting_for(system: System, n_keys: int | None) -> Weighting:
    """The most exact way to weigh that this measurement noise allows. With `n_keys`, no term of a sum is drawn."""
    noise = system.measurement_noise

    def of_part(part: Noise) -> Weighting:
        return weighting_for(updated(system, measurement_noise=part), None)

    if noise.white and noise.has_density:
        return Weighting(system)
    if isinstance(noise, AR) and _has_innovation_density(noise):
        return _ByInnovations(system, noise)
    switches = any(isinstance(term, Switching) for term in noise.terms)
    if _weighs_as_a_whole(noise) or not weighs_exactly(noise) or (n_keys is not None and not switches):
        return _Integrated(system, ByMoments(noise) if _has_no_conditional(noise) else noise, n_keys)
    if isinstance(noise, Switching):
        return _ByRegimes(system, noise)
    if isinstance(noise, Bundle):
        return _ByLeaves(system, [of_part(leaf) for leaf in leaves_of_noise(noise)])
    _, shaped, rest = split_terms(noise)[0]
    assert shaped is not None and rest is not None
    return _PartlyDrawn(system, rest, of_part(shaped))
