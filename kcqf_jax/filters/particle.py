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
from jax import lax
from jaxtyping import Array, Int, Shaped

from .._support.checks import count, optional_count, require, require_memory
from .._support.derivatives import detached, recomputed
from .._support.draws import Draws, Stream
from .._support.numerics import LEAST_LOG_WEIGHT, gram, largest_value, weighted_moments
from .._support.trees import block_elements
from .._support.types import (
    Inputs,
    MaybeKey,
    Memory,
    PerSample,
    ReadingVector,
    Row,
    Scalar,
    Series,
    States,
    WholeRuns,
)
from ..engine.system import System
from ..estimate import Estimate
from ..innovation import innovation_of_samples
from ..method import Method, needs_keys, require_some_noise, row_numbers
from ..model import Model
from ..noise.white import White
from ..posterior import Posterior
from ..status import Status, flag, flags_of_ess
from .ancestry import Ancestry, check_ancestry, first_ancestry
from .genealogy import Generation, paths_by_ancestry, smooth_by_ancestry
from .resampling import RESAMPLERS, Ancestors
from .tracking import ProcessDraws, Remembered, floats_remembered, require_keys_for_process
from .weighting import weighs_exactly, weighting_for


class Particles(NamedTuple):
    """Samples lie along the last axis."""

    states: States
    past_noise: Memory
    past_errors: Memory
    families: Int[Array, " samples"]


class _Cloud(NamedTuple):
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
        return block_elements() // self._floats_per_run(system)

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
        return lax.scan(step, self.start(system, key, None), (ys, row_numbers(len(ys)), inputs))[1]

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        return smooth_by_ancestry(*self._with_history(system, ys, inputs, key), system.state_layout.whole)

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        return paths_by_ancestry(*self._with_history(system, ys, inputs, key), draws)

    def _step(
        self, system: System, carry: _Cloud, y: ReadingVector, row: Row, u: Inputs
    ) -> tuple[_Cloud, tuple[Estimate, Generation]]:
        draws, particles, weighting = carry.draws.at(row), carry.particles, weighting_for(system, self.n_keys)
        past_noise, noise = ProcessDraws.of(system.process_noise, self.n_keys).advance(
            Remembered(particles.past_noise, carry.shared[0]), draws.part(0), row
        )
        states, alive = system.propagate(particles.states, noise, row, u)

        read, predicted = ~jnp.isnan(y), system.predict(states, row, u)
        finite = predicted < largest_value()
        sound = alive & (system.for_channels(finite) | ~read[:, None]).all(0)
        past_errors = Remembered(particles.past_errors, carry.shared[1])
        fit, law_at, predicted, remember = weighting.weigh(
            past_errors, jnp.where(finite, predicted, 1), y, draws.part(1), row, u
        )

        weighted = jnp.where(sound & ~jnp.isnan(fit), carry.log_weights + fit, -jnp.inf)
        peak = lax.stop_gradient(weighted).max()
        possible = peak > LEAST_LOG_WEIGHT
        # Where no particle explains the readings, carry on as if they were missing.
        survivors = jnp.where(alive | ~(alive & (carry.log_weights > -jnp.inf)).any(), carry.log_weights, -jnp.inf)
        past_errors = remember(read & possible)
        log_weights = jnp.where(possible, weighted, survivors)
        log_total = jax.nn.logsumexp(log_weights)
        log_weights = log_weights - log_total
        weights = jnp.exp(log_weights)
        ess = lax.stop_gradient(1 / jnp.sum(weights**2))
        mean, deviations = weighted_moments(states, weights)
        cov, log_likelihood = gram(deviations), jnp.where(possible, log_total, peak)
        drawn = RESAMPLERS[self.resampling](draws.part(2).key, detached(weights))
        ancestry, families, degenerate = check_ancestry(
            carry.ancestry, *detached((states, particles.families, drawn, jnp.exp(peak - log_total), jnp.diag(cov)))
        )
        before = jnp.where(sound, jnp.exp(carry.log_weights), 0)
        estimate = Estimate(
            mean,
            cov,
            flag(Status.IMPOSSIBLE, ~possible)
            | flags_of_ess(ess, self.min_ess, len(mean))
            | flag(Status.DEGENERATE, degenerate)
            | flag(Status.BLOWN_UP, ~sound.all()),
            ess=jnp.where(possible, ess, 0),
            log_likelihood=log_likelihood,
            posterior=Posterior(states.T, log_weights) if self.keep_samples else None,
            innovation=innovation_of_samples(
                system, law_at, predicted, before, y, log_likelihood, ess, weighting.only_moments
            ),
        )
        particles = Particles(states, past_noise.own, past_errors.own, families)
        particles, log_weights, survivors = self._resample(drawn, particles, log_weights, ess)
        cloud = _Cloud(carry.draws, particles, log_weights, ancestry, (past_noise.shared, past_errors.shared))
        return cloud, (estimate, Generation(states, weights, survivors))

    def _resample(
        self, drawn: Ancestors, particles: Particles, log_weights: PerSample, ess: Scalar
    ) -> tuple[Particles, PerSample, Ancestors]:
        due = (ess <= self.ess_threshold * self.n_samples) | (self.ess_threshold == 1)
        ancestors = jnp.where(due, drawn, jnp.arange(self.n_samples))

        def inherit(values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
            return values.at[..., ancestors].get(mode="promise_in_bounds")

        # Equal weights that keep their ancestors' derivative, so that the likelihood's gradient accounts
        # for resampling (Scibior and Wood, 2021).
        inherited = jnp.where(due, inherit(log_weights), 0)
        equal = inherited - lax.stop_gradient(inherited) - math.log(self.n_samples)
        return jax.tree.map(inherit, particles), jnp.where(due, equal, log_weights), ancestors
