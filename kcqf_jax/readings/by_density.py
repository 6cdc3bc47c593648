"""Weigh each channel in turn by the law of its error, and keep the mean and the covariance that follow.

What a channel would read without its error is one Gaussian number. Bayes' rule for that number has one dimension,
whatever the size of the state, and the state follows the number as it does in the Kalman update. This is the paper's
quotient in one dimension, and is also known as assumed density filtering. For a mixture of Gaussians it has a closed
form, and any other law is integrated by `kernels.quadrature`.

The order of the channels can matter, and `in_turn` sees to that. Of a `Sum`, one term is weighed so. The others
join the Gaussian, with their memory.
"""

import dataclasses
import functools
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.forms import Form
from .._support.numerics import LOG_2PI, joined, matmul, wrap
from .._support.roots import stacked, whitener_of_root, widened
from .._support.trees import take
from .._support.types import (
    Channel,
    ChannelMask,
    Inputs,
    Memory,
    Prediction,
    ReadingVector,
    Row,
    Scalar,
    Truth,
    Vector,
)
from ..distributions import Distribution, Mixture, Wrapped
from ..distributions.compound import Added, is_gaussian_or_wrapped
from ..distributions.simple import normal_from_root
from ..distributions.structured import Structured, laws_by_channels
from ..kernels.conditioning import Gaussian
from ..kernels.directions import length_and_direction, merged, with_moments_along
from ..kernels.quadrature import Peak, Weighed, mixed, mixture_of, side_by_side, weigh_by_gaussian, weigh_normal
from ..noise import Dependent, Noise, Switching
from ..noise.state_space import StateSpace, constant_space
from ..noise.state_space import side_by_side as spaces_side_by_side
from ..observation import Observation, fixed_law
from ..observation.terms import Parts, split_off_shape
from ..record import Faults, Innovation
from .agreement import Comparison, has_a_rival, usual_errors
from .by_moments import ByMoments
from .gaussian import Joint, Update, reading_by, space_of_readings, with_memory
from .in_turn import Factor, Outcome, over_channels
from .samples import tails_about_a_gaussian


class Errors(NamedTuple):
    """The law of some channels' errors: one of `laws`, picked by one chain for all channels or by one for each."""

    channels: slice
    laws: Sequence[Distribution]
    chances: Float[Array, "laws chains"]


class _Readings(NamedTuple):
    """Each is its `loadings` times the belief's vector, plus an error."""

    loadings: Float[Array, "*channels size"]
    residuals: Float[Array, "*channels"]
    read: Bool[Array, "*channels"]
    period: Float[Array, "*channels"] | None

    def beside(self, belief: Gaussian, centres: Vector, stds: Vector) -> Comparison:
        """For errors with these means and standard deviations."""
        loadings, residuals, belief = detached((self.loadings, self.residuals, belief))
        residuals = wrap(residuals - centres - matmul(loadings, belief.mean), self.period)
        return Comparison(matmul(loadings, belief.root), residuals, stds, self.read)


def _one_by_one(form: Form, belief: Gaussian, readings: _Readings, errors: Errors) -> tuple[Gaussian, Outcome]:
    """For laws whose channels are independent."""
    parts = [law.mixed_from() for law in errors.laws]
    tables = [[(chance, part.channel_means(), part.channel_stds()) for chance, part in own] for own in parts]

    def step(belief: Gaussian, channel: Channel, item: tuple, wanted: Truth | bool) -> tuple[Gaussian, Outcome, Factor]:
        reading, chances, entries = item
        reading = reading._replace(read=reading.read & wanted)
        slope, direction = length_and_direction(jnp.sum(reading.loadings[:, None] * belief.root, 0))
        residual = reading.residuals - jnp.sum(reading.loadings * belief.mean)

        def by(law: Distribution, centre: Scalar, std: Scalar) -> Weighed:
            offset = wrap(residual - centre, reading.period)
            if is_gaussian_or_wrapped(law):
                return weigh_by_gaussian(offset, *(jnp.where(reading.read, value, 0) for value in (slope, std)))
            log_density = jax.vmap(lambda z: law.channel_log_prob(centre + offset - slope * z, channel))
            return weigh_normal(form, log_density, peak_at(offset, slope, std), reading.read, law.reach)

        of_laws = [
            mixture_of(
                [entry[0] for entry in own], [by(part[1], *entry[1:]) for part, entry in zip(law, own, strict=True)]
            )
            for law, own in zip(parts, entries, strict=True)
        ]
        weighed, chances = mixed(chances, side_by_side(of_laws)) if len(of_laws) > 1 else (of_laws[0], chances)
        belief = with_moments_along(belief, direction, weighed.mean, weighed.variance)
        return (
            belief,
            Outcome(weighed.log_total, weighed.unresolved, chances),
            Factor.of(reading.loadings, belief, weighed),
        )

    def compared() -> Comparison:
        return readings.beside(belief, *usual_errors(errors.laws, errors.chances))

    size, is_gaussian = len(readings.read), len(parts) == 1 and is_gaussian_or_wrapped(errors.laws[0])
    by_channel = readings, jnp.broadcast_to(errors.chances.T, (size, len(parts))), tables
    return over_channels(step, belief, size, by_channel, None if is_gaussian else compared)


def peak_at(offset: Scalar, slope: Scalar, std: Scalar) -> Peak:
    """For a reading that lies `offset` from its mean at z = 0."""
    moves = jnp.abs(slope) > 1e-9 * (std + jnp.abs(offset))
    slope = jnp.where(moves, slope, 1)
    return Peak(jnp.where(moves, offset / slope, jnp.inf), jnp.where(moves, std / jnp.abs(slope), jnp.inf))


def _weigh(form: Form, belief: Gaussian, readings: _Readings, errors: Errors) -> tuple[Gaussian, Outcome]:
    law, chains = errors.laws[0], errors.chances.shape[1]
    if all(law.independent for law in errors.laws) and (len(errors.laws) == 1 or chains == law.size):
        return _one_by_one(form, belief, readings, errors)
    if len(errors.laws) > 1:
        return _with_one_choice(form, belief, readings, errors)
    if isinstance(law, Wrapped):
        return _weigh(form, belief, readings, errors._replace(laws=[law.base]))
    if isinstance(law, Mixture):
        return _with_one_choice(
            form, belief, readings, Errors(errors.channels, law.components, law.probabilities[:, None])
        )
    if not law.gaussian:
        raise dependent_channels()
    mean, root = law.moments()
    whiten, constant = whitener_of_root(root, readings.read)
    residuals = matmul(whiten, wrap(readings.residuals - mean, readings.period))
    whitened = _Readings(matmul(whiten, readings.loadings), residuals, readings.read, None)
    unit = normal_from_root(jnp.zeros(law.size), jnp.ones(law.size))
    belief, outcome = _one_by_one(form, belief, whitened, errors._replace(laws=[unit]))
    return belief, outcome._replace(log_density=outcome.log_density + constant + LOG_2PI / 2 * readings.read.sum())


def _with_one_choice(form: Form, belief: Gaussian, readings: _Readings, errors: Errors) -> tuple[Gaussian, Outcome]:
    """One law serves all the channels, so the whole row is weighed by each."""
    each = (_weigh(form, belief, readings, Errors(errors.channels, [law], jnp.ones((1, 1)))) for law in errors.laws)
    beliefs, outcomes = zip(*each, strict=True)
    parts = side_by_side([Weighed(log, jnp.zeros(()), jnp.ones(()), unresolved) for log, unresolved, _ in outcomes])
    weighed, shares = mixed(errors.chances[:, 0], parts)
    return merged(shares, list(beliefs)), Outcome(weighed.log_total, weighed.unresolved, shares[:, None])


def _no_noise(size: int) -> Distribution:
    return normal_from_root(jnp.zeros(size), jnp.zeros(size))


def dependent_channels() -> ValueError:
    return ValueError(
        'update="density" weighs the channels one by one, but in the law of measurement_noise they depend on each '
        'other. Give each its own law, as kx.Independent does. Or use update="moments" or kx.ParticleFilter.'
    )


def as_update(belief: Gaussian, outcomes: list[Outcome], rival: Truth | None, regimes: Memory = None) -> Update:
    log_likelihood = jnp.stack([outcome.log_density for outcome in outcomes]).sum()
    unresolved = jnp.stack([outcome.unresolved for outcome in outcomes] + ([] if rival is None else [rival])).any()
    faults = Faults(impossible=log_likelihood == -jnp.inf, unconverged=unresolved)
    return Update(belief.mean, belief.root, log_likelihood, faults, jnp.asarray(False), regimes)


@dataclasses.dataclass(frozen=True)
class ByDensity(ByMoments):
    """For errors that are added to what `measurement` gives. `regimes` has each `Switching` term's chances.

    A term that is a function is taken at the prediction from the state's mean.
    """

    @functools.cached_property
    def _parts(self) -> list[tuple[Observation, Parts]]:
        return [(block, split_off_shape(block.noise)) for block in self.system.observation.blocks]

    def memory(self, row: Row, predicted: Prediction | None = None, u: Inputs = None) -> StateSpace | None:
        def of_block(block: Observation, rest: Noise | None) -> StateSpace:
            if rest is None:
                return constant_space(jnp.zeros(block.size), jnp.zeros((block.size, 0)))
            return Observation(rest).state_space(row, self.n_keys, take(predicted, block.entries), u)

        if self.system.observation.added is None:
            return None
        return spaces_side_by_side([of_block(block, parts.rest) for block, parts in self._parts])

    def first_regimes(self) -> Memory:
        return [term.first_regimes() for _, (term, _) in self._parts if isinstance(term, Switching)] or None

    def regimes_unread(self, regimes: Memory) -> Memory:
        """The chances one row later, if that row was not read."""
        terms = [term for _, (term, _) in self._parts if isinstance(term, Switching)]
        return [term.next_regimes(own) for term, own in zip(terms, regimes or [], strict=True)] or None

    def _predicted(self, state: Gaussian | Joint, row: Row, u: Inputs) -> Prediction | None:
        system = self.system
        return system.measurement(state.mean[: system.state_size], row, u) if system.observation.depends else None

    def _errors(
        self, regimes: Memory, predicted: Prediction | None, row: Row, u: Inputs
    ) -> list[tuple[Errors, Switching | None]]:
        found, regimes = [], iter(regimes or [])
        for block, (term, _) in self._parts:
            if isinstance(term, Switching):
                found.append((Errors(block.channels, term.components, next(regimes)), term))
                continue
            if isinstance(term, Dependent) and predicted is not None:
                law = term.law_at(predicted[block.entries], row, u)
            else:
                law = _no_noise(block.size) if term is None else term.law(row)
            for own, part in laws_by_channels(law):
                channels = slice(block.first_channel + own.start, block.first_channel + own.stop)
                found.append((Errors(channels, [part], jnp.ones((1, 1))), None))
        return found

    def _law(self, regimes: Memory, predicted: Prediction | None, row: Row, u: Inputs) -> Distribution:
        each = self._errors(regimes, predicted, row, u)
        return Structured([own.laws[0] if term is None else term.law_given(own.chances) for own, term in each])

    def law_given(
        self, gaussian: Distribution, regimes: Memory, row: Row, u: Inputs, predicted: Prediction
    ) -> tuple[Distribution, Vector]:
        """A function that joins the Gaussian is not in `gaussian`, since it needs the prediction."""
        laws = [
            _no_noise(block.size)
            if block.function is None or block.function is term
            else block.function.law_at(predicted[block.entries], row, u)
            for block, (term, _) in self._parts
        ]
        gaussian = Added(gaussian, Structured(laws)) if self.system.observation.depends else gaussian
        return Added(gaussian, self._law(regimes, predicted, row, u)), self.system.observation.origin(predicted)

    def joint(self, prior: Gaussian, row: Row, u: Inputs) -> Joint:
        """Its reading lacks the terms that are weighed by their laws."""
        system, observation, at_mean = self.system, self.system.observation, self._predicted(prior, row, u)
        state, memory = take(prior, slice(system.state_size)), self.memory(row, at_mean, u)

        def reading_of(x: Vector) -> ReadingVector:
            origin = observation.origin(predicted := system.measurement(x, row, u))
            if at_mean is None or not observation.is_mixed:
                return origin
            here, there = (observation.law_of_functions(at, row, u).channel_means() for at in (predicted, at_mean))
            return origin + (here - there)  # a function's mean may follow the prediction

        space = space_of_readings(system, state.mean, row, u)
        reading, magnitudes = reading_by(self.transform, reading_of, state, space)
        if memory is None:
            return Joint(*prior, *reading, magnitudes, reading.root[:, :0], space)
        return with_memory(prior, reading._replace(mean=reading.mean + memory.mean), magnitudes, space, memory)

    def weighed_channels(self) -> np.ndarray:
        """Which have a term that is weighed by its law. The others' noise is all in the Gaussian."""
        return np.concatenate([np.full(block.size, term is not None) for block, (term, _) in self._parts])

    def update(
        self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> Update:
        update = self.weigh(joint, regimes, y, row, u)
        return update._replace(regimes=self.regimes_unread(update.regimes))

    @jax.named_scope("update")
    def weigh(self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Inputs) -> Update:
        """The update, with the chances of this row's regimes, and not of the next's."""
        read, whole, (channels, width) = ~jnp.isnan(y), len(joint.mean), joint.readings.shape
        # Each channel changes the rows of all the others. If those are many, it changes the standard normals instead.
        has_few = channels <= width
        if has_few:
            rows, loadings = stacked(joint.states, joint.readings), jnp.eye(channels, whole + channels, whole)
        else:
            rows, loadings = jnp.eye(width), joint.readings
        readings = _Readings(loadings, jnp.where(read, y - joint.expected, 0), read, joint.space.period)
        belief = prior = Gaussian(jnp.zeros(len(rows)), rows)
        each, outcomes, chances, rival = self._errors(regimes, self._predicted(joint, row, u), row, u), [], [], None
        for errors, term in each:
            belief, outcome = _weigh(self.system.form, belief, take(readings, errors.channels), errors)
            outcomes.append(outcome)
            chances += [] if term is None else [outcome.chances]
        if channels > 1 and self.system.wants_status:
            usual = [joined(part) for part in zip(*(usual_errors(*errors[1:]) for errors, _ in each), strict=True)]
            rival = has_a_rival(readings.beside(prior, *usual), readings.beside(belief, *usual))
        shift, root = take(belief, slice(whole)) if has_few else through(widened(joint.states, width), belief)
        return as_update(Gaussian(joint.mean + shift, root), outcomes, rival, chances or None)

    def innovation(
        self, joint: Joint, regimes: Memory, update: Update, y: ReadingVector, row: Row, u: Inputs
    ) -> Innovation:
        law, alone = detached(self._law(regimes, self._predicted(joint, row, u), row, u)), joint.reading_moments()
        expected = alone._replace(
            centre=alone.centre + law.channel_means(), noise=alone.noise + law.channel_variances()
        )
        tails = None
        if self.system.wants_tails:
            # A term that is all in the Gaussian has no spread of its own, so the grid's steps are blurred.
            std = jnp.sqrt(alone.signal + alone.noise)
            tails = tails_about_a_gaussian(partial(fixed_law, law), y, alone.centre, std)
        is_whole = all(rest is None or Observation(rest).is_gaussian for _, (_, rest) in self._parts)
        return Innovation(
            expected.against(y), reliable=jnp.asarray(True), tails=tails, only_moments=True, by_density=is_whole
        )


def through(rows: Float[Array, "whole width"], normals: Gaussian) -> Gaussian:
    """The law of `rows` times those normals."""
    moved = matmul(rows, joined([normals.mean[:, None], normals.root], 1))
    return Gaussian(moved[:, 0], moved[:, 1:])
