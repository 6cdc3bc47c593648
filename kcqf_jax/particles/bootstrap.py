"""The bootstrap particle filter, with key conditions for noise that has memory.

Particles move by the model, are weighted by the reading, and are resampled when a few of them hold most of the
weight. Under noise with memory each particle also carries what it knows of the noises: see `tracking` and `weighting`.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._support.checks import count, optional_count, require, require_memory
from .._support.derivatives import detached, recomputed
from .._support.draws import Draws, Stream
from .._support.numerics import diagonal, evenly_picked, largest_value
from .._support.trees import row_numbers
from .._support.types import Inputs, MaybeKey, Memory, PerSample, ReadingVector, Row, Series, States, WholeRuns
from ..engine.system import System
from ..estimate import Estimate
from ..kernels.resampling import RESAMPLERS
from ..method import Method, needs_keys, require_some_noise
from ..model import Model
from ..noise.white import White
from ..posterior import Posterior
from ..readings.samples import expected_from_samples, tails_of_samples
from ..record import Faults, Innovation, Record
from .ancestry import Ancestry, first_ancestry, follow_families
from .genealogy import Generation, paths_by_ancestry, smooth_by_ancestry
from .steps import move, resample, weigh
from .tracking import ProcessDraws, Remembered, floats_remembered, require_keys_for_process
from .weighting import Weighed, weighs_exactly, weighting_for

_SAMPLES_FOR_MOMENTS = 128
_LEAST_LOG_WEIGHT_FOR_MOMENTS = -69.0  # so that those few have some weight, whatever the others have


class Particles(NamedTuple):
    """Samples lie along the last axis."""

    states: States
    past_noise: Memory
    past_errors: Memory
    families: Int[Array, " samples"]


class _Cloud(NamedTuple):
    """What the filter carries from row to row."""

    draws: Draws
    particles: Particles
    log_weights: PerSample  # they sum to 1
    ancestry: Ancestry
    shared: tuple[Memory, Memory]  # what all particles remember alike of the two noises


class ParticleFilter(Method):
    """The bootstrap particle filter.

    Args:
        n_samples: the number of particles.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: resample when the effective sample size is at most this share of `n_samples`.
            1 resamples at every step, and 0 never.
        n_keys: how many past values stand for a memory that has no finite state. `AR`, `PowerLaw`, `Bias` and
            their Gaussian sums need none, and are exact. Any other noise becomes the Gaussian with its moments,
            given those values, which is an approximation.
        keep_samples: return each step's particles as `Estimate.posterior`.
        min_ess: a step whose effective sample size is smaller is flagged as collapsed.

    Example:
        >>> method = kx.ParticleFilter(2000, resampling="stratified")
    """

    n_samples: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    ess_threshold: float = eqx.field(static=True)
    n_keys: int | None = eqx.field(static=True)
    keep_samples: bool = eqx.field(static=True)
    min_ess: float = eqx.field(static=True)

    def __init__(
        self,
        n_samples: int,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        n_keys: int | None = None,
        *,
        keep_samples: bool = False,
        min_ess: float = 3.0,
    ) -> None:
        self.n_samples = count("n_samples", n_samples)
        if resampling not in RESAMPLERS:
            raise ValueError(f"resampling must be one of {list(RESAMPLERS)}, but got {resampling!r}.")
        self.resampling = resampling
        require("ess_threshold", ess_threshold, lambda t: (t >= 0) & (t <= 1), "a share of n_samples, from 0 to 1")
        self.ess_threshold = float(ess_threshold)
        self.n_keys = optional_count("n_keys", n_keys)
        self.keep_samples = bool(keep_samples)
        require("min_ess", min_ess, lambda ess: ess >= 0, "zero or positive")
        self.min_ess = float(min_ess)

    def check(self, model: Model) -> None:
        require_some_noise(self, model)
        require_keys_for_process(self, model, self.n_keys)
        noise = model.measurement_noise
        if weighs_exactly(noise):
            return
        if isinstance(noise, White) or not noise.has_variance:
            raise ValueError(
                "ParticleFilter needs the density of measurement_noise, or for a sum its variance, but it has none. "
                "Give a distribution with log_prob, or use kx.KCQF, which only needs to sample it."
            )
        if self.n_keys is None:
            raise needs_keys(self, "measurement_noise", noise)

    def runs_at_once(self, system: System) -> int:
        return system.form.block_size // self._floats_per_run(system)

    def _floats_per_run(self, system: System) -> int:
        return self.n_samples * (4 * (system.state_size + system.channels) + floats_remembered(system, self.n_keys))

    def start(self, system: System, key: MaybeKey, u: Inputs) -> _Cloud:
        require_memory(self._floats_per_run(system), f"n_samples={self.n_samples:,}", "Use fewer particles.")
        draws = Draws.of(key, Stream.PARTICLES, self.n_samples)
        first = draws.part(0)
        noise = ProcessDraws.of(system.process_noise, self.n_keys).begin(first.part(1))
        errors = weighting_for(system, self.n_keys).begin(first.part(2))
        states = first.part(0).sample(system.model.initial)
        particles = Particles(states, noise.own, errors.own, row_numbers(self.n_samples))
        log_weights = jnp.full(self.n_samples, -math.log(self.n_samples), float)
        ancestry = first_ancestry(system.state_size)
        return _Cloud(draws.part(1), particles, log_weights, ancestry, (noise.shared, errors.shared))

    def step(self, system: System, carry: _Cloud, y: ReadingVector, row: Row, u: Inputs) -> tuple[_Cloud, Estimate]:
        carry, (estimate, _) = recomputed(partial(self._step, system))(carry, y, row, u)
        return carry, estimate

    def _with_history(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> tuple[Estimate, Generation]:
        require_memory(
            len(ys) * self.n_samples * (system.state_size + 2),
            f"Keeping n_samples={self.n_samples:,} particles for {len(ys):,} steps",
            "Use fewer particles or steps.",
        )
        step = recomputed(lambda carry, item: self._step(system, carry, *item))
        return system.scan_rows(step, self.start(system, key, None), (ys, row_numbers(len(ys)), inputs))

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        return smooth_by_ancestry(system, *self._with_history(system, ys, inputs, key))

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        return paths_by_ancestry(*self._with_history(system, ys, inputs, key), draws)

    def _step(
        self, system: System, carry: _Cloud, y: ReadingVector, row: Row, u: Inputs
    ) -> tuple[_Cloud, tuple[Estimate, Generation]]:
        draws, particles, weighting = carry.draws.at(row), carry.particles, weighting_for(system, self.n_keys)
        past_noise, past_errors = map(Remembered, (particles.past_noise, particles.past_errors), carry.shared)
        states, alive, past_noise = move(system, self.n_keys, particles.states, past_noise, draws.part(0), row, u)

        read, predicted = ~jnp.isnan(y), system.predict(states, row, u)
        finite = predicted < largest_value()
        sound = alive & (system.for_channels(finite) | ~read[:, None]).all(0)
        weighed = weighting.weigh(past_errors, jnp.where(finite, predicted, 1), y, draws.part(1), row, u)
        space = system.space_of_states
        weights = weigh(system.form, space, states, carry.log_weights, weighed.log_density, alive, sound)
        past_errors = weighed.remember(read & weights.possible)
        with jax.named_scope("resample"):
            drawn = RESAMPLERS[self.resampling](draws.part(2).key, detached(weights.values))
        ancestry, renewed, degenerate, innovation = carry.ancestry, None, None, None
        if system.wants_status:
            on_a_line = space.nearest_to(weights.mean[:, None], states)
            seen = detached((on_a_line, particles.families, drawn, weights.heaviest, diagonal(weights.cov)))
            ancestry, renewed, degenerate = follow_families(ancestry, *seen)
            before = jnp.where(sound, detached(carry.log_weights), -jnp.inf)
            innovation = _innovation(system, weighed, before, y, weighting.only_moments)
        faults = Faults(impossible=~weights.possible, blown_up=~weights.all_sound, degenerate=degenerate)
        record = Record(
            weights.mean,
            weights.cov,
            faults.with_sample_size(weights.ess, self.min_ess, len(states)),
            ess=jnp.where(weights.possible, weights.ess, 0),
            log_likelihood=weights.log_likelihood,
            posterior=Posterior(states.T, weights.logs) if self.keep_samples else None,
            innovation=innovation,
        )

        due = (weights.ess <= self.ess_threshold * self.n_samples) | (self.ess_threshold == 1)
        particles = Particles(states, past_noise.own, past_errors.own, particles.families)
        particles, log_weights, ancestors = resample(system.form, particles, weights.logs, drawn, due)
        if renewed is not None:
            particles = particles._replace(families=jnp.where(renewed, ancestors, particles.families))
        cloud = _Cloud(carry.draws, particles, log_weights, ancestry, (past_noise.shared, past_errors.shared))
        return cloud, (record.as_estimate(), Generation(states, weights.values, ancestors))


def _innovation(
    system: System, weighed: Weighed, log_weights: PerSample, y: ReadingVector, only_moments: bool
) -> Innovation:
    """`log_weights` are the particles' before the readings."""
    law_at, predicted = weighed.law_at, detached(weighed.predicted)
    # The check takes its density from all the particles, and only its scale from these moments. So a few will do.
    stride = max(len(log_weights) // _SAMPLES_FOR_MOMENTS, 1)
    few = (
        evenly_picked(predicted, stride),
        jnp.maximum(evenly_picked(log_weights, stride), _LEAST_LOG_WEIGHT_FOR_MOMENTS),
    )
    expected, _ = expected_from_samples(system, law_at, *few, peak=0.0)
    tails = tails_of_samples(system, law_at, predicted, log_weights, y) if system.wants_tails else None
    return Innovation(expected.against(y), tails=tails, only_moments=only_moments)
