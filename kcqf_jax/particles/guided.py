"""Move the particles with the new readings in view.

Linearised in the standard normals of its `sources`, the readings give those a Gaussian posterior, from which a
particle draws. Its weight is then corrected by the ratio of the model's density of that draw to the density that it was
drawn with. So the linearisation decides only how many particles are of use, and never the answer.

A share of the particles still move by the model alone. That bounds the ratio, however wrong the linearisation is.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.extensions import dependence_of
from .._support.extensions.plain import Dependence
from .._support.numerics import LOG_2PI, joined, largest_value, matmul, padded, safe_divide, safe_sqrt
from .._support.roots import whitener_of_root
from .._support.samples import over_samples
from .._support.spaces import Space
from .._support.tracing import stored
from .._support.types import (
    Inputs,
    PerSample,
    Prediction,
    ReadingVector,
    Row,
    SampleMask,
    Vector,
)
from ..observation import LawAt
from ..readings.moments import reading_moments
from ..record import Innovation
from .choice import weighting_for
from .least_squares import GivenReadings, largest_entries, product, squared_lengths, times
from .proposal import Advanced, Swarm
from .sources import BySources, Normals, Sources
from .steps import of_particles_where
from .weighting import Seen

_UNGUIDED_SHARE = 0.1
_LINEARISATIONS = 6  # of a model that is not affine, each at the last one's best guess
_LONGEST_STEP = 2.0  # of a guess, in each normal, since a slope says little of what lies far away


class Guided(BySources):
    """The particles are steered by the linearised model."""

    def runs_at_once(self, samples: int) -> int:
        """Its many short passes are shared among a CPU's cores only if each is over a large block."""
        form = self.system.form
        return form.block_size * (1 if form.accelerator else 8) // (samples * self.floats_per_particle())

    @jax.named_scope("guide")
    def _steer(
        self, sources: Sources, law_at: LawAt, shifts: Array, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> tuple[Normals, PerSample, SampleMask]:
        """Each particle's normals, the log of its ratio of densities, and whether it moved by the model alone."""
        system, columns = self.system, len(sources.drawn)

        def predict(both: Vector, row: Row) -> Prediction:
            x, w = jnp.split(both, [system.state_size])
            return system.measurement(system.transition(x, w, row, u), row, u)

        dependence = dependence_of(lambda both: predict(both, jnp.int32(0)), sources.centre[:, 0])
        is_affine = dependence <= Dependence.AFFINE and not system.observation.depends
        has_own_laws = len(shifts) > system.prediction_size
        linearise = partial(_linearised, sources, partial(_reading, law_at, partial(predict, row=row), y), shifts)
        posterior = linearise(None, shared=not has_own_laws).posterior if is_affine else _settled(linearise, sources)
        kept = (lambda values: values) if system.form.accelerator else stored
        fresh, drawn = kept((draws.part(0).normal(columns), sources.drawn))
        misses = jnp.stack([squared_lengths(fresh), squared_lengths(posterior.standardised(drawn))])
        log_densities = posterior.log_determinant()[None] - (jnp.minimum(misses, 1e14) + columns * LOG_2PI) / 2
        steered = posterior.at(fresh)
        can_steer = (largest_entries(steered) < largest_value()) & ~jnp.isnan(y).all()
        unguided = kept(~can_steer | (draws.part(1).each(jax.random.uniform) < _UNGUIDED_SHARE))
        normals = kept(jnp.where(unguided[None], drawn, steered))
        by_model = sources.log_density(normals)
        possible = by_model > -jnp.inf
        excess = jnp.where(unguided, log_densities[1], log_densities[0]) - jnp.where(possible, by_model, 0)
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
    """The model, linearised at some normals."""

    misfit: PerSample  # the sum of their squares and those of the standardised residuals
    posterior: GivenReadings


def _reading(
    law_at: LawAt, predict: Callable[[Vector], Prediction], y: ReadingVector, both: Array, shift: Array
) -> list[Array]:
    """One particle's standardised readings: their slopes by its state and its noise, and then their residuals."""

    def expected(both: Vector) -> tuple[ReadingVector, tuple]:
        own = predict(both)
        centre, variance = reading_moments(law_at, prediction := padded(own, (0, len(shift) - len(own))) + shift)
        return centre, (centre, variance, prediction)

    slopes, (centre, variance, prediction) = jax.jacfwd(expected, has_aux=True)(both)
    law, read = law_at(prediction)[0], ~jnp.isnan(y)
    residual = Space(law.period).difference(jnp.nan_to_num(y), centre)
    parts = [jnp.where(read[:, None], part, 0) for part in (slopes, residual[:, None])]
    if law.gaussian and not law.independent:
        whiten = whitener_of_root(law.moments()[1], read)[0]
        return [matmul(whiten, part) for part in parts]
    return [part * safe_divide(1.0, safe_sqrt(variance))[:, None] for part in parts]


def _linearised(
    sources: Sources, reading: Callable[..., list[Array]], shifts: Array, normals: Normals | None, shared: bool = False
) -> _Guess:
    """At these normals, or at zero. If the slopes are `shared` by all particles, they are taken from the first."""

    def part_of_readings(part: slice, *arguments: Array) -> tuple[Array, SampleMask]:
        found, finite = over_samples(lambda *own: joined(reading(*own)[part], 1).reshape(-1), *arguments)
        return jnp.where(finite.all(0, keepdims=True), found, 0), finite.all(0)

    both = sources.centre if normals is None else sources.values(normals)
    if shared:
        slopes = part_of_readings(slice(-1), both[:, :1], shifts[:, :1])[0].reshape(-1, len(both), 1)
        residuals, sound = part_of_readings(slice(-1, None), both, shifts)
    else:
        rows, sound = part_of_readings(slice(None), both, shifts)
        rows = rows.reshape(-1, len(both) + 1, len(sound))
        slopes, residuals = rows[:, :-1], rows[:, -1]
    slopes, misfit = product(slopes, sources.root), squared_lengths(residuals)
    if normals is not None:
        residuals, misfit = residuals + times(slopes, normals), misfit + squared_lengths(normals)
    return _Guess(jnp.where(sound, misfit, jnp.inf), GivenReadings.of(slopes, residuals))


def _settled(linearise: Callable[[Normals], _Guess], sources: Sources) -> GivenReadings:
    """By the method of Gauss and Newton. A step that does harm is shortened."""

    def improved(best: tuple[Normals, Normals, _Guess], _: None) -> tuple[tuple, None]:
        normals, step, guess = best
        tried = linearise(normals + step)
        further = tried.posterior.at(0.0) - (normals + step)
        further /= jnp.maximum(largest_entries(further)[None] / _LONGEST_STEP, 1)
        is_better = tried.misfit < guess.misfit
        return of_particles_where(is_better, (normals + step, further, tried), (normals, step / 3, guess)), None

    zeros = jnp.zeros_like(sources.drawn)
    unit = jnp.broadcast_to(jnp.eye(len(zeros))[..., None], (len(zeros), *zeros.shape))
    first = zeros, zeros, _Guess(zeros[0] + jnp.inf, GivenReadings(unit, zeros))
    normals, step, (_, (factor, _)) = lax.scan(improved, first, length=_LINEARISATIONS)[0]
    return GivenReadings(factor, times(factor, normals + step))
