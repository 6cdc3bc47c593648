"""The particle filter.

Particles move, are weighted by the readings, and are resampled when a few of them hold most of the weight. A `Proposal`
does the first two: by the model alone, `guided` by the new readings, `smoothed` with all of them in view, or
`marginalised` with a Kalman filter in each particle. Under noise with memory each particle carries what it knows of the
noises: see `tracking` and `weighting`.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._support.checks import count, names_or_indices, optional_count, require, require_memory
from .._support.choices import with_scores
from .._support.derivatives import detached, recomputed, recomputed_but_for_draws, worth_storing
from .._support.draws import Draws, Stream
from .._support.loops import map_in_blocks
from .._support.numerics import columns
from .._support.trees import either, row_numbers, updated
from .._support.types import (
    Batch,
    Inputs,
    MaybeKey,
    Memory,
    PerSample,
    ReadingVector,
    Row,
    Series,
    Truth,
    WholeRuns,
)
from ..distributions.structured import layout_of_law
from ..engine.system import System
from ..estimate import Estimate, spread_of, variances_in
from ..kernels.resampling import RESAMPLERS, Ancestors
from ..method import Method, PathSampler, PredictsReadings, ReadingsAhead, Smoother, Split, Stepwise
from ..method.refusals import needs_keys, require_some_noise
from ..model import FromInputs, Model
from ..noise.log_density import require_distribution
from ..noise.white import White
from ..observation import has_function
from ..observation.terms import terms_by_moments
from ..posterior import Posterior
from ..readings.tracking import Remembered
from ..record import Faults, Record
from .ancestry import Ancestry, first_ancestry, follow_families
from .choice import needs_no_keys
from .genealogy import Generation, paths_by_ancestry, smooth_by_ancestry
from .guided import Guided
from .jitter import jittered
from .marginalised import Marginalised
from .proposal import Advanced, Particles, Proposal, Swarm
from .smoothed import Smoothed, require_smoother
from .sources import BySources
from .steps import Weights, resample, weigh
from .tracking import require_keys_for_process

_NOTICED_SHARE = 0.01  # of the weight, that the particles with a fault must hold
_PROPOSALS = {"prior": Proposal, "linearised": Guided, "smoothed": BySources}  # the last is built for each sequence


class _Cloud(NamedTuple):
    """What the filter carries from row to row."""

    draws: Draws
    particles: Particles
    log_weights: PerSample  # they sum to 1
    ancestry: Ancestry
    shared: tuple[Memory, Memory]  # what all particles remember alike of the two noises

    @staticmethod
    def of(
        draws: Draws, swarm: Swarm, families: Int[Array, " samples"], log_weights: PerSample, ancestry: Ancestry
    ) -> "_Cloud":
        particles = Particles(swarm.states, swarm.past_noise.own, swarm.past_errors.own, families)
        return _Cloud(draws, particles, log_weights, ancestry, (swarm.past_noise.shared, swarm.past_errors.shared))

    @property
    def swarm(self) -> Swarm:
        states, past_noise, past_errors, _ = self.particles
        return Swarm(states, *map(Remembered, (past_noise, past_errors), self.shared))


class ParticleFilter(Smoother, PathSampler, PredictsReadings, Stepwise):
    """The particle filter. By default it is the bootstrap filter.

    Args:
        n_samples: the number of particles.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        ess_threshold: resample when the effective sample size is at most this share of `n_samples`.
            1 resamples at every step, and 0 never.
        n_keys: for a noise such as `Sampled` or `GaussianProcess`, how many of its past values to remember. The filter
            then uses a Gaussian noise with the same moments. `AR`, `PowerLaw`, `Bias` and their Gaussian sums do not
            need it, and are exact.
        proposal: "prior" moves the particles by the model. "linearised" moves them with the new readings in view, and
            corrects their weights exactly. Use it for sensors that are sharp beside one step of the process noise.
            "smoothed" moves them as `Iterated` smooths, with exact weights too, and needs far fewer particles. It uses
            later readings, so it serves `log_likelihood`, `fit`, `smooth` and `sample_paths`, but not `run` or `step`.
        gaussian: parts of the state, by name or by index, to keep in a Kalman filter for each particle. Only the rest
            is sampled. They should enter the model linearly once the rest is known, as under a regime.
        jitter: from 0 to 1. After resampling, each copy takes a random step of this many of the cloud's standard
            deviations, and the cloud keeps its mean and covariance. Try 0.4 for a state with little or no process
            noise, such as a constant. The filter is then approximate.
        shared_draws: all runs of a batch get the same random numbers, which is faster. Each run is as accurate as
            before, but their sampling errors no longer average out.
        keep_cov: False leaves `Estimate.cov` out, for a large state. `std` stays.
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
    keep_cov: bool = eqx.field(static=True, default=True, kw_only=True)
    proposal: str = eqx.field(static=True, default="prior", kw_only=True)
    gaussian: tuple[str | int, ...] = eqx.field(static=True, default=(), kw_only=True)
    jitter: float = eqx.field(static=True, default=0.0, kw_only=True)
    shared_draws: bool = eqx.field(static=True, default=False, kw_only=True)
    _likelihood: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __init__(
        self,
        n_samples: int,
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        n_keys: int | None = None,
        *,
        proposal: str = "prior",
        gaussian: Sequence[str | int] | None = None,
        jitter: float = 0.0,
        shared_draws: bool = False,
        keep_cov: bool = True,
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
        self.keep_cov, self.keep_samples = bool(keep_cov), bool(keep_samples)
        require("min_ess", min_ess, lambda ess: ess >= 0, "zero or positive")
        self.min_ess = float(min_ess)
        if not isinstance(proposal, str) or proposal not in _PROPOSALS:
            raise ValueError(f"proposal must be one of {list(_PROPOSALS)}, but got {proposal!r}.")
        self.proposal, self.gaussian = proposal, names_or_indices("gaussian", gaussian)
        if self.gaussian and proposal != "prior":
            raise ValueError(
                f'proposal must be "prior" with gaussian=, but got {proposal!r}. The Kalman filters already have the '
                "readings in view, so name in gaussian= what the sharp sensors read."
            )
        require("jitter", jitter, lambda share: (share >= 0) & (share <= 1), "a share of the cloud's std, from 0 to 1")
        self.jitter, self.shared_draws = float(jitter), bool(shared_draws)
        if self.jitter and self._sees_ahead:
            raise ValueError(
                f'jitter must be 0 with proposal="smoothed", whose weights it would spoil, but got {jitter}. Use '
                'proposal="linearised" or "prior" with it.'
            )

    @property
    def shares_samples(self) -> bool:
        return self.shared_draws

    @property
    def _sees_ahead(self) -> bool:
        return self.proposal == "smoothed"

    def takes_padding(self, model: Model) -> bool:
        return not self._sees_ahead

    def for_likelihood(self) -> Method:
        return updated(self, _likelihood=True) if self._sees_ahead else self

    def has_exact_likelihood(self, system: System, u: Inputs) -> bool:
        return self.n_keys is None and not self.jitter

    def check(self, model: Model) -> None:
        require_some_noise(self, model)
        require_keys_for_process(self, model, self.n_keys)
        noise = model.measurement_noise
        if self.gaussian or self.proposal != "prior":
            require_distribution("ParticleFilter with gaussian= or proposal=", noise, is_filter=True)
        if self._sees_ahead:
            require_smoother(model, self.n_keys)
        if self.gaussian and not isinstance(model.initial, FromInputs):
            layout_of_law(model.initial).places_of("gaussian", self.gaussian)
        if not self.gaussian and needs_no_keys(noise):
            return
        by_moments = terms_by_moments(noise) if self.gaussian or has_function(noise) else [noise]
        if (isinstance(noise, White) and not noise.has_density) or not all(term.has_variance for term in by_moments):
            raise ValueError(
                "ParticleFilter needs the density of measurement_noise, or for a sum its variance, but it has none. "
                "Give a distribution with log_prob, or use kx.KCQF, which only needs to sample it."
            )
        if self.n_keys is None and not (self.gaussian and noise.finite_state):
            raise needs_keys(self, "measurement_noise", noise)

    def _proposal_for(self, system: System, looks_back: bool = False) -> Proposal:
        if not self.gaussian:
            return _PROPOSALS[self.proposal](system, self.n_keys)
        return Marginalised(system, self.n_keys, system.state_layout.places_of("gaussian", self.gaussian), looks_back)

    @property
    def takes_rotations(self) -> bool:
        return not self.gaussian

    def keeps_cov(self, system: System) -> bool:
        return self.keep_cov or system.state_size == 1

    def runs_at_once(self, system: System) -> int:
        return self._proposal_for(system).runs_at_once(self.n_samples)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> _Cloud:
        if self._sees_ahead:
            raise ValueError(
                'proposal="smoothed" uses later readings, so it cannot filter or forecast. Use proposal="linearised" '
                'or "prior" here. It works in kx.smooth, kx.sample_paths, kx.log_likelihood and kx.fit.'
            )
        return self._first_cloud(self._proposal_for(system), key)

    def _first_cloud(self, proposal: Proposal, key: MaybeKey) -> _Cloud:
        system = proposal.system
        floats = self.n_samples * proposal.floats_per_particle()
        require_memory(floats, f"n_samples={self.n_samples:,}", "Use fewer particles.")
        draws = Draws.of(key, Stream.PARTICLES, self.n_samples)
        log_weights = jnp.full(self.n_samples, -math.log(self.n_samples), float)
        ancestry = first_ancestry(len(np.arange(system.state_size)[proposal.sampled]))
        swarm, scores = with_scores(self.n_samples, proposal.begin, draws.part(0))
        return _Cloud.of(draws.part(1), swarm, row_numbers(self.n_samples), _scored(log_weights, scores), ancestry)

    def step(self, system: System, carry: _Cloud, y: ReadingVector, row: Row, u: Inputs) -> tuple[_Cloud, Estimate]:
        checkpointed = recomputed if system.form.accelerator else recomputed_but_for_draws
        carry, (estimate, _) = checkpointed(partial(self._step, self._proposal_for(system)))(carry, y, row, u)
        return carry, estimate

    def filter(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        if not self._likelihood:
            return super().filter(system, ys, inputs, key)
        proposal = Smoothed.of(system, self.n_keys, ys, inputs)

        def step(carry: _Cloud, item: tuple) -> tuple[_Cloud, Estimate]:
            carry, (estimate, _) = self._step(proposal, carry, *item)
            return carry, estimate

        return system.scan_rows(recomputed(step), self._first_cloud(proposal, key), (ys, row_numbers(len(ys)), inputs))

    def filter_batch(self, system: System, ys: Batch, inputs: Inputs, key: MaybeKey, split: Split) -> Estimate:
        if split.axis is not None:
            raise ValueError("mesh must have only the axis 'runs' with kx.ParticleFilter, but has 'samples'.")
        system = updated(system, separate_runs=len(ys))
        # The key is not mapped over, so whatever depends only on it is computed once for a block of runs.
        return map_in_blocks(jax.vmap(lambda run: self.filter(system, run, inputs, key)), ys, self.runs_at_once(system))

    def readings_ahead(
        self, system: System, carry: _Cloud, last: _Cloud, draws: Draws, row: Row, u: Inputs
    ) -> ReadingsAhead:
        return self._proposal_for(system).readings_ahead(carry.swarm, carry.log_weights, carry.draws.at(row), row, u)

    def _with_history(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> tuple[Estimate, Generation]:
        require_memory(
            len(ys) * self.n_samples * (system.state_size + 2 + 3 * len(self.gaussian) * system.state_size),
            f"Keeping n_samples={self.n_samples:,} particles for {len(ys):,} steps",
            "Use fewer particles or steps.",
        )
        if self._sees_ahead:
            first = self._first_cloud(proposal := Smoothed.of(system, self.n_keys, ys, inputs), key)
        else:
            proposal, first = self._proposal_for(system, looks_back=True), self.start(system, key, None)
        step = recomputed(lambda carry, item: self._step(proposal, carry, *item))
        return system.scan_rows(step, first, (ys, row_numbers(len(ys)), inputs))

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        if self.gaussian and self.keep_samples:
            raise ValueError("keep_samples must be False to smooth with gaussian=. For draws, use kx.sample_paths.")
        return smooth_by_ancestry(system, *self._with_history(system, ys, inputs, key))

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        return paths_by_ancestry(*self._with_history(system, ys, inputs, key), draws)

    def _step(
        self, proposal: Proposal, carry: _Cloud, y: ReadingVector, row: Row, u: Inputs
    ) -> tuple[_Cloud, tuple[Estimate, Generation]]:
        system, draws, families = proposal.system, carry.draws.at(row), carry.particles.families
        moved, scores = with_scores(self.n_samples, proposal.advance, carry.swarm, carry.log_weights, y, draws, row, u)
        weights = weigh(
            system.form,
            system.space_of_states,
            moved.states,
            _scored(moved.log_weights, scores),
            moved.log_density,
            moved.alive,
            moved.sound,
            self.keeps_cov(system),
        )
        with jax.named_scope("resample"):
            drawn = worth_storing(RESAMPLERS[self.resampling](draws.part(2).key, detached(weights.values), system.form))
        ancestry, renewed, degenerate = carry.ancestry, None, None
        if system.wants_status and len(ancestry.stuck):
            ancestry, renewed, degenerate = _checked_families(proposal, ancestry, moved, weights, families, drawn)
        record = self._record(system, moved, weights, degenerate, len(ancestry.stuck), draws.part(4))

        due = (weights.ess <= self.ess_threshold * self.n_samples) | (self.ess_threshold == 1)
        cloud = _Cloud.of(carry.draws, moved.swarm(weights.possible), families, weights.logs, ancestry)
        particles, log_weights, ancestors = resample(system.form, cloud.particles, weights.logs, drawn, due)
        if renewed is not None:
            particles = particles._replace(families=jnp.where(renewed, ancestors, particles.families))
        if self.jitter:
            movable = proposal.movable(cloud.particles)
            apart = jittered(system, self.jitter, movable, weights.values, ancestors, draws.part(5))
            particles = eqx.tree_at(proposal.movable, particles, either(due, apart, movable))
        generation = Generation(moved.states, weights.values, ancestors, moved.kalman)
        return cloud._replace(particles=particles, log_weights=log_weights), (record.as_estimate(), generation)

    def _record(
        self, system: System, moved: Advanced, weights: Weights, degenerate: Truth | None, sampled: int, draws: Draws
    ) -> Record:
        cov, samples = weights.cov, moved.states
        if moved.kalman is not None:
            cov = jax.tree.map(jnp.add, cov, spread_of(moved.kalman.rows(weights.values), self.keeps_cov(system)))
            samples += moved.kalman.offsets(draws.normal(moved.kalman.root.shape[1])) if self.keep_samples else 0
        faults = Faults(impossible=~weights.possible, blown_up=~weights.all_sound, degenerate=degenerate)
        of_particles = jax.tree.map(lambda fact: jnp.sum(fact * weights.values) > _NOTICED_SHARE, moved.faults)
        return Record(
            weights.mean,
            cov,
            faults.joined(of_particles).with_sample_size(weights.ess, self.min_ess, max(sampled, 1)),
            ess=jnp.where(weights.possible, weights.ess, 0),
            log_likelihood=weights.log_likelihood,
            posterior=Posterior(samples.T, weights.logs) if self.keep_samples else None,
            innovation=moved.innovation() if system.wants_status and system.observation.has_law else None,
        )


def _scored(log_weights: PerSample, scores: PerSample | None) -> PerSample:
    """The same weights, with the derivatives of the particles' discrete choices. Those too keep the sum at 1."""
    return log_weights if scores is None else log_weights + scores - jnp.sum(jnp.exp(detached(log_weights)) * scores)


def _checked_families(
    proposal: Proposal,
    last: Ancestry,
    moved: Advanced,
    weights: Weights,
    families: Int[Array, " samples"],
    drawn: Ancestors,
) -> tuple[Ancestry, Truth, Truth]:
    states = proposal.system.space_of_states.nearest_to(weights.mean[:, None], moved.states)
    if (
        moved.unguided is not None
    ):  # under a sharp sensor those lie far out with no weight, and are no part of the cloud
        stand_ins = jnp.where(moved.unguided, drawn, row_numbers(len(drawn)))
        states, families = columns(states, stand_ins), columns(families, stand_ins)
    seen = states[proposal.sampled], families, drawn, weights.heaviest, variances_in(weights.cov)[proposal.sampled]
    return follow_families(last, *detached(seen))
