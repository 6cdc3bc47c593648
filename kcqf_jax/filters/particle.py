"""The bootstrap particle filter, with key conditions for noise that has memory.

Particles move by the model, are weighted by the reading, and are resampled when a few of them hold most of the
weight. Under noise with memory each particle also carries its last few noise values, and draws the next given those.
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
from .._support.numerics import LEAST_LOG_WEIGHT, gram, largest_value, matmul, push, weighted_moments
from .._support.roots import whitener_of_root
from .._support.trees import block_elements
from .._support.types import (
    ChannelMask,
    Inputs,
    MaybeKey,
    NoiseRows,
    PerSample,
    Predicted,
    RandomKey,
    ReadingVector,
    Row,
    Scalar,
    States,
    Vector,
)
from ..distributions import Distribution
from ..engine.system import System, log_densities_of
from ..estimate import Estimate
from ..innovation import innovation_of_samples
from ..method import Method, refuse_memory, require_some_noise, row_numbers
from ..model import Model
from ..noise import AR
from ..noise.conditional import first_past, given_past
from ..posterior import Posterior
from ..status import Status, flag, flags_of_ess
from .ancestry import Ancestry, check_ancestry, first_ancestry
from .resampling import RESAMPLERS


class Particles(NamedTuple):
    """Samples lie along the last axis."""

    states: States
    past_noise: NoiseRows | None  # newest first; None for white noise
    past_errors: NoiseRows | None
    families: Int[Array, " samples"]


class _Cloud(NamedTuple):
    draws: Draws
    particles: Particles
    log_weights: PerSample  # they sum to 1
    ancestry: Ancestry


def _white_log_likelihood(
    system: System, predicted: Predicted, y: ReadingVector, read: ChannelMask, row: Row, u: Inputs
) -> PerSample:
    def of_particle(g: ReadingVector) -> Scalar:
        law, origin = system.reading_law(g, row, u)
        return law.marginal_log_prob(y - origin, read)

    return log_densities_of(system, of_particle, predicted)


def _fixed_law(law: Distribution, predicted: Vector) -> tuple[Distribution, Vector]:
    return law, predicted


def _keyed_log_likelihood(
    law: Distribution, fresh: Predicted, read: ChannelMask, draws: Draws
) -> tuple[PerSample, Predicted]:
    """The density of what the keys do not explain of the errors, and that part in every channel.

    Unread channels are drawn, so a gap costs no exactness.
    """
    drawn = draws.sample(law)
    log_likelihood = jax.vmap(law.marginal_log_prob, (-1, None))(fresh, read)
    if not law.independent:
        root = law.moments()[1]
        whiten, _ = whitener_of_root(root, read)
        drawn = drawn + matmul(matmul(root, matmul(whiten, root).T), matmul(whiten, fresh - drawn))
    return log_likelihood, jnp.where(read[:, None], fresh, drawn)


class ParticleFilter(Method):
    """The bootstrap particle filter.

    Args:
        n_samples: the number of particles.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: resample when the effective sample size is at most this share of `n_samples`.
            1 resamples at every step, and 0 never.
        n_keys: take noise with memory, by conditioning each particle on its last `n_keys` noise values
            and errors. That is exact for AR(p) noise once `n_keys` >= p, and close for other Gaussian noise.
        keep_samples: return each step's particles as `Estimate.posterior`.
        min_ess: a step whose effective sample size is smaller is flagged as collapsed.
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
        for name, noise in model.noises.items():
            if noise.white:
                continue
            if self.n_keys is None:
                refuse_memory(self, model, " or ParticleFilter(n_keys=d)" if noise.has_conditional else "")
            elif not noise.has_conditional:
                raise ValueError(
                    f"ParticleFilter(n_keys=) needs the law of {name} given its past, and this "
                    f"{type(noise).__name__} has none. Use kx.KCQF, or kx.forget_memory(model)."
                )
            elif isinstance(noise, AR) and not noise.gaussian and self.n_keys < noise.order:
                raise ValueError(
                    f"n_keys must be at least {noise.order}, the order of the non-Gaussian AR {name}, "
                    f"but got {self.n_keys}."
                )
        noise = model.measurement_noise
        law = noise.innovation if isinstance(noise, AR) else noise
        if not law.has_density or (isinstance(noise, AR) and not (noise.gaussian or noise.innovation.independent)):
            raise ValueError(
                "ParticleFilter needs the density of measurement_noise, but it has none in closed form. Give a "
                "distribution with log_prob and a positive variance, or use kx.KCQF, which only needs to sample it."
            )

    def runs_at_once(self, system: System) -> int:
        return block_elements() // self._floats_per_run(system)

    def _floats_per_run(self, system: System) -> int:
        remembered = (self.n_keys or 0) * (system.process_noise.size + system.channels)
        return self.n_samples * (4 * (system.state_size + system.channels) + remembered)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> _Cloud:
        require_memory(self._floats_per_run(system), f"n_samples={self.n_samples:,}", "Use fewer particles.")
        draws = Draws.of(key, Stream.PARTICLES, self.n_samples)
        first = draws.part(0)
        past_noise, past_errors = (
            None if noise.white else first_past(noise, self.n_keys or 0, first.part(label))
            for label, noise in enumerate((system.process_noise, system.measurement_noise), 1)
        )
        particles = Particles(
            first.part(0).sample(system.model.initial), past_noise, past_errors, row_numbers(self.n_samples)
        )
        log_weights = jnp.full(self.n_samples, -math.log(self.n_samples), float)
        return _Cloud(draws.part(1), particles, log_weights, first_ancestry(system.state_size))

    def step(self, system: System, carry: _Cloud, y: ReadingVector, row: Row, u: Inputs) -> tuple[_Cloud, Estimate]:
        return recomputed(lambda *arguments: self._step(system, *arguments))(carry, y, row, u)

    def _step(self, system: System, carry: _Cloud, y: ReadingVector, row: Row, u: Inputs) -> tuple[_Cloud, Estimate]:
        draws, (states, past_noise, past_errors, families) = carry.draws, carry.particles
        if past_noise is None:
            noise = system.process_noise.advance(None, draws.at(row).part(0), row)[1]
        else:
            shift, law = given_past(system.process_noise, past_noise, row)
            noise = shift + draws.at(row).part(0).sample(law)
            past_noise = push(past_noise, noise)
        states, alive = system.propagate(states, noise, row, u)

        read = ~jnp.isnan(y)
        readings, predicted = jnp.where(read, y, 0), system.predict(states, row, u)
        finite = predicted < largest_value()
        sound, predicted = alive & (finite | ~read[:, None]).all(0), jnp.where(finite, predicted, 1)
        if past_errors is None:
            law_at = partial(system.reading_law, row=row, u=u)
            fit = _white_log_likelihood(system, predicted, readings, read, row, u)
        else:
            shift, error_law = given_past(system.measurement_noise, past_errors, row)
            predicted, law_at = predicted + shift, partial(_fixed_law, error_law)
            fit, fresh = _keyed_log_likelihood(error_law, readings[:, None] - predicted, read, draws.at(row).part(1))
            past_errors = push(past_errors, shift + fresh)

        weighted = jnp.where(sound & ~jnp.isnan(fit), carry.log_weights + fit, -jnp.inf)
        peak = lax.stop_gradient(weighted).max()
        possible = peak > LEAST_LOG_WEIGHT
        # Where no particle explains the readings, carry on as if they were missing.
        survivors = jnp.where(alive | ~(alive & (carry.log_weights > -jnp.inf)).any(), carry.log_weights, -jnp.inf)
        past_errors = jax.tree.map(partial(jnp.where, possible), past_errors, carry.particles.past_errors)
        log_weights = jnp.where(possible, weighted, survivors)
        log_total = jax.nn.logsumexp(log_weights)
        log_weights = log_weights - log_total
        weights = jnp.exp(log_weights)
        ess = lax.stop_gradient(1 / jnp.sum(weights**2))
        mean, deviations = weighted_moments(states, weights)
        cov, log_likelihood = gram(deviations), jnp.where(possible, log_total, peak)
        ancestry, families = check_ancestry(carry.ancestry, *detached((states, families, jnp.diag(cov))))
        before = jnp.where(sound, jnp.exp(carry.log_weights), 0)
        estimate = Estimate(
            mean,
            cov,
            flag(Status.IMPOSSIBLE, ~possible)
            | flags_of_ess(ess, self.min_ess, len(mean))
            | flag(Status.DEGENERATE, ancestry.stuck.any())
            | flag(Status.BLOWN_UP, ~sound.all()),
            ess=jnp.where(possible, ess, 0),
            log_likelihood=log_likelihood,
            posterior=Posterior(states.T, log_weights) if self.keep_samples else None,
            innovation=innovation_of_samples(system, law_at, predicted, before, y, log_likelihood, ess),
        )
        particles = Particles(states, past_noise, past_errors, families)
        return _Cloud(
            draws, *self._resample(draws.at(row).part(2).key, particles, log_weights, ess), ancestry
        ), estimate

    def _resample(
        self, key: RandomKey, particles: Particles, log_weights: PerSample, ess: Scalar
    ) -> tuple[Particles, PerSample]:
        due = (ess <= self.ess_threshold * self.n_samples) | (self.ess_threshold == 1)
        ancestors = RESAMPLERS[self.resampling](key, lax.stop_gradient(jnp.exp(log_weights)))
        ancestors = jnp.where(due, ancestors, jnp.arange(self.n_samples))

        def inherit(values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
            return values.at[..., ancestors].get(mode="promise_in_bounds")

        # Equal weights that keep their ancestors' derivative, so that the likelihood's gradient accounts
        # for resampling (Scibior and Wood, 2021).
        inherited = jnp.where(due, inherit(log_weights), 0)
        equal = inherited - lax.stop_gradient(inherited) - math.log(self.n_samples)
        return jax.tree.map(inherit, particles), jnp.where(due, equal, log_weights)
