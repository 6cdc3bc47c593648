"""Move the particles with the new readings in view.

Write all that is random in a particle's move as a function of some standard normals. Linearised in those, the readings
give them a Gaussian posterior, from which the particle draws. Its weight is then corrected by the ratio of the model's
density of that draw to the density that it was drawn with. So the linearisation decides only how many particles are of
use, and never the answer. The draws are made in the space of the noise, so the transition needs no density.

A share of the particles still move by the model alone. That bounds the ratio, however wrong the linearisation is. At
the first row the initial state is steered too, since a prior is often far wider than the sensors.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.extensions import dependence_of
from .._support.extensions.plain import Dependence
from .._support.numerics import LOG_2PI, diagonal, joined, matmul, padded, safe_divide, safe_sqrt
from .._support.roots import triangular, whitener_of_root
from .._support.samples import over_samples
from .._support.spaces import Space
from .._support.trees import either
from .._support.types import (
    Inputs,
    PerSample,
    Prediction,
    ReadingVector,
    Row,
    SampleMask,
    Scalar,
    Square,
    States,
    Truth,
    Vector,
)
from ..distributions import Distribution
from ..distributions.structured import Known, laws_by_channels
from ..noise.bundle import leaves_by_channels
from ..noise.white import White
from ..observation import LawAt
from ..readings.moments import reading_moments
from ..readings.tracking import Remembered, first_tracked, having_seen, next_value
from ..record import Innovation
from .choice import weighting_for
from .partly_drawn import PartlyDrawn
from .proposal import Advanced, Proposal, Swarm
from .weighting import Seen

_UNGUIDED_SHARE = 0.1
_LINEARISATIONS = 6  # of a model that is not affine, each at the last one's best guess
_LONGEST_STEP = 2.0  # of a guess, in each normal, since a slope says little of what lies far away
Normals = Float[Array, "columns samples"]


class _Source(NamedTuple):
    """One cause of randomness. It adds `root` times its normals to the state and the noise, laid end to end."""

    root: Float[Array, "both columns #samples"]
    drawn: Normals  # by the model
    log_excess: Callable[[Normals], PerSample] | None = None  # its log density less that of standard normals


class _Sources(NamedTuple):
    centre: Float[Array, "both samples"]  # the state and the noise where all normals are 0
    each: list[_Source]
    remember: Callable[[Normals], Remembered]

    def values(self, normals: Normals) -> Float[Array, "both samples"]:
        return self.centre + jnp.sum(self.root * normals[None], 1)

    @property
    def root(self) -> Float[Array, "both columns samples"]:
        return joined([jnp.broadcast_to(s.root, (*s.root.shape[:2], self.centre.shape[1])) for s in self.each], 1)

    @property
    def drawn(self) -> Normals:
        return joined([source.drawn for source in self.each])

    def log_density(self, normals: Normals) -> PerSample:
        total, first = -jnp.sum(normals**2 + LOG_2PI, 0) / 2, 0
        for source in self.each:
            own, first = normals[first : first + len(source.drawn)], first + len(source.drawn)
            total = total if source.log_excess is None else total + source.log_excess(own)
        return total


def _has_plain_density(law: Distribution) -> bool:
    """A mixture may have a component with no spread, and then has no density."""
    is_continuous = law.has_density and not law.discrete and law.period is None
    return is_continuous and law.independent and not law.gaussian and len(law.mixed_from()) == 1


def _source_for(law: Distribution, first: int, centre: Array, draws: Draws, active: Truth) -> tuple[Array, _Source]:
    """For the entries of `centre` that start at `first`, and hold draws from this law. They are set to its mean."""
    (mean, root), own, normals = law.moments(), slice(first, first + law.size), draws.normal(law.size)
    placed = padded(jnp.where(active, root, 0), (first, len(centre) - own.stop), (0, 0))[..., None]
    drawn, centre = centre[own], centre.at[own].set(jnp.where(active, mean[:, None], centre[own]))
    if law.gaussian:
        return centre, _Source(placed, normals)
    stds = diagonal(root)[:, None]

    def log_excess(normals: Normals) -> PerSample:
        densities = jax.vmap(law.channel_log_probs, 1, 1)(mean[:, None] + stds * normals)
        return jnp.where(active, jnp.sum(densities + jnp.log(stds) + (normals**2 + LOG_2PI) / 2, 0), 0)

    return centre, _Source(placed, jnp.where(active, (drawn - mean[:, None]) / stds, normals), log_excess)


class Guided(Proposal):
    """The particles are steered by the linearised model."""

    @property
    def _noise(self) -> PartlyDrawn:
        return PartlyDrawn.of(self.system.process_noise, self.n_keys)

    def floats_per_particle(self) -> int:
        both = self.system.state_size + self.system.process_noise.size
        return super().floats_per_particle() + 4 * both * (both + self.system.channels)

    def _first_noise(self, draws: Draws) -> Remembered:
        noise, tracked = self._noise, Remembered(None)
        if noise.terms.tracked is not None:
            tracked = first_tracked(noise.terms.tracked.state_space(jnp.int32(0), self.n_keys), draws.count)
        return Remembered((noise.begin(draws), tracked.own), tracked.shared)

    def _sources(self, swarm: Swarm, draws: Draws, row: Row) -> _Sources:
        system, noise, size = self.system, self._noise, self.system.state_size
        (memory, own), shared = swarm.past_noise
        memory, given = noise.advance(memory, draws.part(0), row)
        centre, above = joined([swarm.states, given.mean]), ((size, 0), (0, 0), (0, 0))
        each = [_Source(padded(given.root, *above), draws.part(1).normal(given.root.shape[1]))]
        laws = [(own.start, law, row == 0) for own, law in laws_by_channels(system.model.initial)]
        laws = [entry for entry in laws if not isinstance(entry[1], Known)]
        for channels, leaf in leaves_by_channels(system.process_noise):
            if isinstance(leaf, White) and not leaf.gaussian:
                laws.append((size + channels.start, leaf.distribution, jnp.asarray(True)))
        for i, (first, law, active) in enumerate(laws):
            if law.gaussian or _has_plain_density(law):
                centre, source = _source_for(law, first, centre, draws.part(3 + i), active)
                each.append(source)
        if noise.terms.tracked is None:
            return _Sources(centre, each, lambda _: Remembered((memory, own), shared))

        space, tracked = noise.terms.tracked.state_space(row, self.n_keys), Remembered(own, shared)
        shift, law = next_value(space, tracked)
        mean, root = law.moments()
        each.append(_Source(padded(root[..., None], *above), draws.part(2).normal(len(root))))

        def remember(normals: Normals) -> Remembered:
            later = having_seen(space, tracked, matmul(root, normals[-len(root) :]), jnp.ones(len(root), bool))
            return Remembered((memory, later.own), later.shared)

        return _Sources(centre + padded(shift + mean[:, None], *above[:2]), each, remember)

    def _propagate(self, sources: _Sources, normals: Normals, row: Row, u: Inputs) -> tuple[States, SampleMask]:
        states, noise = jnp.split(sources.values(normals), [self.system.state_size])
        return self.system.propagate(states, noise, row, u)

    def _move(self, swarm: Swarm, draws: Draws, row: Row, u: Inputs) -> tuple[States, SampleMask, Remembered]:
        sources = self._sources(swarm, draws.part(0), row)
        return *self._propagate(sources, sources.drawn, row, u), sources.remember(sources.drawn)

    @jax.named_scope("guide")
    def _steer(
        self, sources: _Sources, law_at: LawAt, shifts: Array, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> tuple[Normals, PerSample, SampleMask]:
        """Each particle's normals, the log of its ratio of densities, and whether it moved by the model alone."""
        system, root, columns = self.system, sources.root, len(sources.drawn)

        def predict(both: Vector, row: Row) -> Prediction:
            x, w = jnp.split(both, [system.state_size])
            return system.measurement(system.transition(x, w, row, u), row, u)

        is_affine = dependence_of(lambda both: predict(both, jnp.int32(0)), sources.centre[:, 0]) <= Dependence.AFFINE

        def of_particle(centre: Array, own_root: Array, shift: Array, drawn: Array, fresh: Array) -> Array:
            def predicted(normals: Vector) -> Prediction:
                own = predict(centre + matmul(own_root.reshape(root.shape[:2]), normals), row)
                return padded(own, (0, len(shift) - len(own))) + shift

            mean, factor = _posterior(
                partial(_linearised, law_at, predicted, y), columns, is_affine and not system.observation.depends
            )
            steered = mean + solve_triangular(factor, fresh, lower=True, trans="T")
            misses = jnp.stack([jnp.sum(fresh**2), jnp.sum(matmul(drawn - mean, factor) ** 2)])
            return joined(
                [steered, jnp.log(diagonal(factor)).sum() - (jnp.minimum(misses, 1e14) + columns * LOG_2PI) / 2]
            )

        arguments = sources.centre, root.reshape(-1, draws.count), shifts, sources.drawn, draws.part(0).normal(columns)
        found, finite = over_samples(of_particle, *arguments)
        can_steer = finite.all(0) & ~jnp.isnan(y).all()
        found = jnp.where(can_steer[None], found, 0)
        unguided = ~can_steer | (draws.part(1).each(jax.random.uniform) < _UNGUIDED_SHARE)
        normals = jnp.where(unguided[None], sources.drawn, found[:columns])
        by_model = sources.log_density(normals)
        possible = by_model > -jnp.inf
        excess = jnp.where(unguided, found[-1], found[-2]) - jnp.where(possible, by_model, 0)
        log_ratio = -jnp.logaddexp(jnp.log(_UNGUIDED_SHARE), jnp.log1p(-_UNGUIDED_SHARE) + excess)
        return normals, jnp.where(can_steer, jnp.where(possible, log_ratio, -jnp.inf), 0), unguided & can_steer

    def advance(
        self, swarm: Swarm, log_weights: PerSample, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> Advanced:
        system, sources = self.system, self._sources(swarm, draws.part(0), row)
        if not len(sources.drawn):  # as for a simulator from a known start
            return super().advance(swarm, log_weights, y, draws, row, u)
        unmoved = Seen(jnp.zeros((system.prediction_size, draws.count)), log_weights, y, draws.part(1), row, u)
        errors = weighting_for(system, self.n_keys).weigh(swarm.past_errors, unmoved)
        normals, log_ratio, unguided = self._steer(sources, errors.law_at, errors.predicted, y, draws.part(3), row, u)
        states, alive = self._propagate(sources, normals, row, u)
        weighed, finite = self._weigh(swarm, states, log_weights, y, draws, row, u)

        def innovation() -> Innovation:
            """The prediction of a reading must not have seen it."""
            plain, is_alive = self._propagate(sources, sources.drawn, row, u)
            blind, is_finite = self._weigh(swarm, plain, log_weights, y, draws, row, u)
            return self._innovation(blind, jnp.where(is_alive & is_finite, detached(log_weights), -jnp.inf), y)

        return Advanced(
            states,
            alive | (log_ratio == -jnp.inf),
            (alive & finite) | (log_ratio == -jnp.inf),
            log_weights + log_ratio,
            weighed.log_density,
            lambda counts: Swarm(states, sources.remember(normals), weighed.remember(~jnp.isnan(y) & counts)),
            innovation,
            unguided,
            faults=weighed.faults,
        )


class _Guess(NamedTuple):
    """Of the normals, with the model linearised there."""

    normals: Vector
    misfit: Scalar  # the sum of their squares and those of the standardised residuals
    step: Vector  # to their mean given the readings
    factor: Square  # a lower-triangular root of their precision


def _linearised(law_at: LawAt, predicted: Callable[[Vector], Vector], y: ReadingVector, normals: Vector) -> _Guess:
    def expected(normals: Vector) -> tuple[ReadingVector, tuple]:
        centre, variance = reading_moments(law_at, prediction := predicted(normals))
        return centre, (centre, variance, prediction)

    slopes, (centre, variance, prediction) = jax.jacfwd(expected, has_aux=True)(normals)
    law, read = law_at(prediction)[0], ~jnp.isnan(y)
    residual = Space(law.period).difference(jnp.nan_to_num(y), centre)
    rows = jnp.where(read[:, None], joined([slopes, residual[:, None]], 1), 0)
    if law.gaussian and not law.independent:
        rows = matmul(whitener_of_root(law.moments()[1], read)[0], rows)
    else:
        rows = safe_divide(rows, safe_sqrt(variance)[:, None])
    rows = joined([joined([jnp.eye(len(normals)), -normals[:, None]], 1), rows])
    factor = triangular(rows.T)
    step = solve_triangular(factor[:-1, :-1], factor[-1, :-1], lower=True, trans="T")
    return _Guess(normals, jnp.sum(rows[:, -1] ** 2), step, factor[:-1, :-1])


def _posterior(linearise: Callable[[Vector], _Guess], columns: int, is_affine: bool) -> tuple[Vector, Square]:
    """The normals' mean and the root of their precision, by Gauss and Newton. A step that does harm is shortened."""
    if is_affine:
        return linearise(jnp.zeros(columns))[2:]

    def improved(best: _Guess, _: None) -> tuple[_Guess, None]:
        tried = linearise(best.normals + best.step)
        tried = tried._replace(step=tried.step / jnp.maximum(jnp.abs(tried.step).max() / _LONGEST_STEP, 1))
        return either(tried.misfit < best.misfit, tried, best._replace(step=best.step / 3)), None

    zeros = jnp.zeros(columns)
    best = lax.scan(improved, _Guess(zeros, jnp.asarray(jnp.inf), zeros, jnp.eye(columns)), length=_LINEARISATIONS)[0]
    return best.normals + best.step, best.factor
