"""Weigh each channel in turn by the law of its error, and keep the mean and the covariance that follow.

What a channel would read without its error is one Gaussian number. Bayes' rule for that number has one dimension,
whatever the size of the state, and the state follows the number as it does in the Kalman update. This is the paper's
quotient in one dimension, and is also known as assumed density filtering. For a mixture of Gaussians it has a closed
form, and any other law is integrated by `kernels.quadrature`.

Of a `Sum`, one term is weighed so. The others join the Gaussian, with their memory.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.forms import Form
from .._support.numerics import LOG_2PI, joined, matmul, wrap
from .._support.roots import stacked, whitener_of_root, widened
from .._support.trees import row_numbers, take
from .._support.types import (
    Channel,
    ChannelMask,
    Inputs,
    Memory,
    ReadingVector,
    Row,
    Scalar,
    Square,
    Tree,
    Truth,
    Vector,
)
from ..distributions import Distribution, Mixture, Wrapped
from ..distributions.compound import Added, is_gaussian_or_wrapped
from ..distributions.structured import Structured, laws_by_channels
from ..kernels.conditioning import Gaussian
from ..kernels.directions import length_and_direction, merged, with_moments_along
from ..kernels.quadrature import Peak, Weighed, mixed, mixture_of, side_by_side, weigh_by_gaussian, weigh_normal
from ..noise import Switching
from ..noise.base import normal_from_root
from ..noise.state_space import StateSpace
from ..noise.state_space import side_by_side as spaces_side_by_side
from ..record import Faults, Innovation
from .by_moments import ByMoments
from .gaussian import Joint, Update, reading_by, space_of_readings, with_memory
from .moments import fixed_law
from .samples import tails_about_a_gaussian
from .terms import split_terms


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


class Outcome(NamedTuple):
    log_density: Scalar
    unresolved: Truth
    chances: Memory = None  # of each law for each chain, given the readings


def over_channels(
    step: Callable[[Gaussian, Channel, Tree], tuple[Gaussian, Outcome]], belief: Gaussian, size: int, by_channel: Tree
) -> tuple[Gaussian, Outcome]:
    """Take the channels one after another. The chances come back with the channels last."""
    if size == 1:
        belief, outcome = step(belief, 0, take(by_channel, 0))
        return belief, outcome._replace(chances=take(outcome.chances, np.s_[:, None]))
    belief, each = lax.scan(lambda belief, item: step(belief, *item), belief, (row_numbers(size), by_channel))
    return belief, Outcome(each.log_density.sum(), each.unresolved.any(), jax.tree.map(jnp.transpose, each.chances))


def _one_by_one(form: Form, belief: Gaussian, readings: _Readings, errors: Errors) -> tuple[Gaussian, Outcome]:
    """For laws whose channels are independent."""
    parts = [law.mixed_from() for law in errors.laws]
    tables = [[(chance, part.channel_means(), part.channel_stds()) for chance, part in own] for own in parts]

    def step(belief: Gaussian, channel: Channel, item: tuple) -> tuple[Gaussian, Outcome]:
        reading, chances, entries = item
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
        return belief, Outcome(weighed.log_total, weighed.unresolved, chances)

    size = len(readings.read)
    return over_channels(step, belief, size, (readings, jnp.broadcast_to(errors.chances.T, (size, len(parts))), tables))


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


def dependent_channels() -> ValueError:
    return ValueError(
        'update="density" weighs the channels one by one, but in the law of measurement_noise they depend on each '
        'other. Give each its own law, as kx.Independent does. Or use update="moments" or kx.ParticleFilter.'
    )


def as_update(belief: Gaussian, outcomes: list[Outcome], regimes: Memory = None) -> Update:
    log_likelihood = jnp.stack([outcome.log_density for outcome in outcomes]).sum()
    unresolved = jnp.stack([outcome.unresolved for outcome in outcomes]).any()
    faults = Faults(impossible=log_likelihood == -jnp.inf, unconverged=unresolved)
    return Update(belief.mean, belief.root, log_likelihood, faults, jnp.asarray(False), regimes)


@dataclasses.dataclass(frozen=True)
class ByDensity(ByMoments):
    """For errors that are added to what `measurement` gives. `regimes` has each `Switching` term's chances."""

    def memory(self, row: Row) -> StateSpace | None:
        if self.system.noise_depends:
            return None
        leaves = split_terms(self.system.measurement_noise)
        return spaces_side_by_side([terms.rest_as_a_system(row, self.n_keys) for terms in leaves])

    def first_regimes(self) -> Memory:
        shaped = [] if self.system.noise_depends else [t.shaped for t in split_terms(self.system.measurement_noise)]
        return [term.first_regimes() for term in shaped if isinstance(term, Switching)] or None

    def _errors(self, regimes: Memory, row: Row, u: Inputs) -> list[tuple[Errors, Switching | None]]:
        certain = jnp.ones((1, 1))
        if self.system.noise_depends:  # but not on the prediction
            law = self.system.reading_law(jnp.ones(self.system.prediction_size), row, u)[0]
            return [(Errors(channels, [own], certain), None) for channels, own in laws_by_channels(law)]
        found, regimes = [], iter(regimes or [])
        for terms in split_terms(self.system.measurement_noise):
            if isinstance(term := terms.shaped, Switching):
                found.append((Errors(terms.channels, term.components, next(regimes)), term))
            else:
                nothing = normal_from_root(jnp.zeros(terms.size), jnp.zeros(terms.size))
                found.append((Errors(terms.channels, [nothing if term is None else term.law(row)], certain), None))
        return found

    def _law(self, regimes: Memory, row: Row, u: Inputs) -> Distribution:
        each = self._errors(regimes, row, u)
        return Structured([own.laws[0] if term is None else term.law_given(own.chances) for own, term in each])

    def _fresh_law(self, mean: Vector, root: Square, regimes: Memory, row: Row, u: Inputs) -> Distribution:
        return Added(normal_from_root(mean, root), self._law(regimes, row, u))

    def joint(self, prior: Gaussian, row: Row, u: Inputs) -> Joint:
        """Its reading lacks the terms that are weighed by their laws."""
        system, state = self.system, take(prior, slice(self.system.state_size))
        space, memory = space_of_readings(system, state.mean, row, u), self.memory(row)
        reading, magnitudes = reading_by(self.transform, partial(system.measurement, row=row, u=u), state, space)
        if memory is None:
            return Joint(*prior, *reading, magnitudes, reading.root[:, :0], space)
        return with_memory(prior, reading._replace(mean=reading.mean + memory.mean), magnitudes, space, memory)

    @jax.named_scope("update")
    def update(
        self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> Update:
        read, whole, (channels, width) = ~jnp.isnan(y), len(joint.mean), joint.readings.shape
        # Each channel changes the rows of all the others. If those are many, it changes the standard normals instead.
        has_few = channels <= width
        if has_few:
            rows, loadings = stacked(joint.states, joint.readings), jnp.eye(channels, whole + channels, whole)
        else:
            rows, loadings = jnp.eye(width), joint.readings
        readings = _Readings(loadings, jnp.where(read, y - joint.expected, 0), read, joint.space.period)
        belief, outcomes, later = Gaussian(jnp.zeros(len(rows)), rows), [], []
        for errors, term in self._errors(regimes, row, u):
            belief, outcome = _weigh(self.system.form, belief, take(readings, errors.channels), errors)
            outcomes.append(outcome)
            later += [] if term is None else [term.next_regimes(outcome.chances)]
        shift, root = take(belief, slice(whole)) if has_few else through(widened(joint.states, width), belief)
        return as_update(Gaussian(joint.mean + shift, root), outcomes, later or None)

    def innovation(
        self, joint: Joint, regimes: Memory, update: Update, y: ReadingVector, row: Row, u: Inputs
    ) -> Innovation:
        law, alone = detached(self._law(regimes, row, u)), joint.reading_moments()
        expected = alone._replace(
            centre=alone.centre + law.channel_means(), noise=alone.noise + law.channel_variances()
        )
        tails = None
        if self.system.wants_tails:
            # A term that is all in the Gaussian has no spread of its own, so the grid's steps are blurred.
            std = jnp.sqrt(alone.signal + alone.noise)
            tails = tails_about_a_gaussian(partial(fixed_law, law), y, alone.centre, std)
        is_whole = self.system.noise_depends or all(
            terms.rest is None or terms.rest.gaussian for terms in split_terms(self.system.measurement_noise)
        )
        return Innovation(
            expected.against(y), reliable=jnp.asarray(True), tails=tails, only_moments=True, by_density=is_whole
        )


def through(rows: Float[Array, "whole width"], normals: Gaussian) -> Gaussian:
    """The law of `rows` times those normals."""
    moved = matmul(rows, joined([normals.mean[:, None], normals.root], 1))
    return Gaussian(moved[:, 0], moved[:, 1:])
