"""The particle Gaussian mixture filter.

Raihan and Chakravorty, "Particle Gaussian mixture filters I", Automatica, 2018. Propagate particles,
cluster them into Gaussians, give each a Kalman update, reweight them, and sample afresh. The noises' memories are
updated and sampled with the state, as further rows below it.
"""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._support.checks import count, optional_count, require_memory
from .._support.derivatives import detached
from .._support.draws import Draws, Stream
from .._support.numerics import einsum, epsilon, gram, largest_value, matmul, safe_divide, safe_sqrt
from .._support.roots import Deviations, project_out, stacked, triangular
from .._support.samples import over_samples
from .._support.trees import take
from .._support.types import (
    Inputs,
    MaybeKey,
    PerSample,
    ReadingVector,
    Row,
    SampleMask,
    Square,
    States,
    Truth,
)
from ..engine.system import System
from ..estimate import Estimate
from ..kernels.conditioning import Gaussian, rounding_of
from ..kernels.reductions import weighted_moments
from ..kernels.resampling import systematic
from ..kernels.transforms import unscented, unwound
from ..method import PredictsReadings, ReadingsAhead, Stepwise
from ..method.refusals import needs_keys
from ..model import Model
from ..noise.log_density import require_distribution
from ..posterior import Posterior
from ..readings.by_moments import ByMoments
from ..readings.gaussian import (
    Joint,
    Update,
    expected_reading,
    joint_by,
    kalman_update,
    space_of_readings,
    with_more_noise,
    with_noise,
)
from ..readings.moments import Expected
from ..readings.samples import tails_of_mixture
from ..readings.tracking import Remembered
from ..record import Faults, Innovation, Record
from .clustering import cluster
from .steps import as_rows, move
from .tracking import ProcessDraws, floats_remembered, require_keys_for_process

_CURVED_DIRECTIONS = 8


class _Mixed(NamedTuple):
    draws: Draws
    states: States
    past_noise: Remembered
    past_errors: Float[Array, "memory samples"]  # drawn from the measurement noise's `state_space`


class PGM(PredictsReadings, Stepwise):
    """The particle Gaussian mixture filter. Of the measurement noise it uses the mean and the covariance.

    Args:
        n_samples: the number of particles.
        max_modes: the most Gaussians to cluster them into. The number is chosen by fit at each step.
        unscented: update each mode by the unscented transform (PGM-UT), and not by its particles' statistics.
        n_keys: how many of a noise's past values to remember, as for `ParticleFilter`.
        keep_samples: return each step's fresh particles as `Estimate.posterior`.

    Example:
        >>> method = kx.PGM(500, max_modes=2)
    """

    n_samples: int = eqx.field(static=True)
    max_modes: int = eqx.field(static=True)
    unscented: bool = eqx.field(static=True)
    n_keys: int | None = eqx.field(static=True)
    keep_samples: bool = eqx.field(static=True)

    def __init__(
        self,
        n_samples: int,
        max_modes: int = 3,
        unscented: bool = False,
        n_keys: int | None = None,
        *,
        keep_samples: bool = False,
    ) -> None:
        self.keep_samples = bool(keep_samples)
        self.n_samples = count("n_samples", n_samples, minimum=2)
        self.max_modes = min(count("max_modes", max_modes), self.n_samples)
        self.unscented = bool(unscented)
        self.n_keys = optional_count("n_keys", n_keys)

    @property
    def takes_rotations(self) -> bool:
        return True

    def check(self, model: Model) -> None:
        require_distribution("PGM", model.measurement_noise, is_filter=True)
        require_keys_for_process(self, model, self.n_keys)
        if self.n_keys is None and not model.measurement_noise.finite_state:
            raise needs_keys(self, "measurement_noise", model.measurement_noise)

    def runs_at_once(self, system: System) -> int:
        return system.form.block_size // self._floats_per_run(system)

    def _floats_per_run(self, system: System) -> int:
        return (
            self.n_samples
            * self.max_modes**2
            * (system.state_size + system.channels + floats_remembered(system, self.n_keys))
        )

    def start(self, system: System, key: MaybeKey, u: Inputs) -> _Mixed:
        require_memory(self._floats_per_run(system), f"n_samples={self.n_samples:,}", "Use fewer particles or modes.")
        draws = Draws.of(key, Stream.PARTICLES, self.n_samples)
        errors = jnp.zeros((0, self.n_samples))
        if not system.measurement_noise.white:
            root = system.observation.state_space(jnp.int32(0), self.n_keys).first
            errors = matmul(root, draws.part(3).normal(len(root)))
        past_noise = ProcessDraws.of(system.process_noise, self.n_keys).begin(draws.part(2))
        return _Mixed(draws.part(1), draws.part(0).sample(system.model.initial), past_noise, errors)

    def readings_ahead(
        self, system: System, carry: _Mixed, last: _Mixed, draws: Draws, row: Row, u: Inputs
    ) -> ReadingsAhead:
        own = carry.draws.at(row).part(0)
        states, alive, _ = move(system, self.n_keys, carry.states, carry.past_noise, own, row, u)
        points, updater = jnp.concatenate([states, carry.past_errors]), ByMoments(system, unscented, self.n_keys)
        return ReadingsAhead(*updater.readings_at(points, None, row, u), jnp.where(alive, 0.0, -jnp.inf))

    def _joint(
        self,
        system: System,
        points: States,
        readings: Float[Array, "channels samples"],
        weights: PerSample,
        row: Row,
        u: Inputs,
    ) -> Joint:
        """One mode's Gaussian of the points, which are the states and the memories, and of the reading."""
        size, (mean, deviations) = system.state_size, weighted_moments(points, weights)
        if self.unscented:
            return joint_by(unscented, system, Gaussian(mean, triangular(deviations)), self.n_keys, row, u)
        space, reading = space_of_readings(system, mean[:size], row, u), partial(expected_reading, system, row=row, u=u)
        origin, start = readings[:, jnp.argmax(weights)], points[:size, jnp.argmax(weights)]
        changes = readings - origin[:, None]
        if space.has_angles:
            turned = jax.vmap(partial(unwound, reading, start, space), 1, 1)
            changes = jnp.where(weights[None] > 0, jnp.nan_to_num(turned(points[:size] - start[:, None], changes)), 0)
        shift, spread = weighted_moments(changes, weights)
        rest = None
        if system.observation.has_many_channels:
            deviations, spread, rest = _in_few_columns(deviations, spread)
        reading, magnitudes = Gaussian(origin + shift, spread), rounding_of(spread, origin + shift)
        joint = with_noise(system, Gaussian(mean, deviations), reading, magnitudes, space, self.n_keys, row, u)
        return joint if rest is None else with_more_noise(joint, rest)

    def _innovation(
        self,
        system: System,
        states: States,
        sound: SampleMask,
        by_mode: Expected,
        shares: Float[Array, " modes"],
        y: ReadingVector,
        singular: Truth,
        row: Row,
        u: Inputs,
    ) -> Innovation:
        law_at, weights = partial(system.reading_law, row=row, u=u), sound / sound.sum()
        predicted = detached(jnp.where(sound[None], system.predict(states, row, u), 1))
        mean, deviations = weighted_moments(system.space_of_readings().unrolled(predicted, weights[None]), weights)
        space, first = take(by_mode.space, 0), by_mode.centre[:1]
        offsets = space.difference(by_mode.centre, first, axis=1)
        shift, between = weighted_moments(offsets.T, shares)
        signal = matmul(shares, by_mode.signal) + jnp.sum(between**2, 1)
        expected = Expected(first[0] + shift, signal, matmul(shares, by_mode.noise), space)
        noise = system.measurement_noise
        return Innovation(
            expected.against(y),
            reliable=~singular,
            measured=None if noise.gaussian else (mean, jnp.linalg.norm(deviations, axis=1)),
            # The particles know the prediction's shape.
            tails=tails_of_mixture(law_at, predicted, weights, y) if system.wants_tails and noise.white else None,
            only_moments=True,
        )

    def step(self, system: System, carry: _Mixed, y: ReadingVector, row: Row, u: Inputs) -> tuple[_Mixed, Estimate]:
        draws, size = carry.draws.at(row), system.state_size
        states, alive, past_noise = move(system, self.n_keys, carry.states, carry.past_noise, draws.part(0), row, u)
        space = system.space_of_states
        states = space.unrolled(states, alive[None])
        readings, finite = over_samples(lambda x: expected_reading(system, x, row, u), states)
        sound = alive & (finite | jnp.isnan(y)[:, None]).all(0)
        points, unpack = as_rows((states, past_noise.own, carry.past_errors))

        cluster_key, mode_key = jax.random.split(draws.part(1).key)
        member = cluster(cluster_key, states, sound | ~sound.any(), self.max_modes, system.state_layout.whole)
        sizes = member.sum(1)
        # An empty mode borrows the first one's particles, so that its numbers are finite. It gets no weight.
        shares = jnp.where(sizes[:, None] > 0, safe_divide(member, sizes[:, None]), member[:1] / sizes[0])

        def update_mode(weights: PerSample) -> tuple[Update, Expected]:
            joint = self._joint(system, points, jnp.where(finite, readings, 0), weights, row, u)
            update = kalman_update(system, joint, y, row, u)
            root = triangular(update.root, scales=joint.scales(size))
            return update._replace(root=root), joint.reading_moments()

        (means, roots, fits, of_modes, singular, _), expected = jax.vmap(update_mode)(shares)

        # Exact readings can rule a mode out. If they rule out all, the modes keep their weights.
        impossible = (fits == -jnp.inf).all()
        usable = (jnp.abs(means) < largest_value()).all(1) & ~jnp.isnan(fits)
        log_weights = jnp.where(usable, jnp.log(sizes / sizes.sum()) + jnp.where(impossible, 0, fits), -jnp.inf)
        means, roots = jnp.where(usable[:, None], means, 0), jnp.where(usable[:, None, None], roots, 0)
        weights = jax.nn.softmax(log_weights)
        mean, between = weighted_moments(space.unrolled(means[:, :size].T, weights[None]), weights)
        cov = gram(between) + einsum("m,mij->ij", weights, gram(roots[:, :size, :size]))

        shares = jnp.pad(lax.stop_gradient(weights), (0, self.n_samples - len(weights)))
        mode = systematic(mode_key, shares, system.form)
        fresh = means[mode].T + einsum("sij,js->is", roots[mode], draws.part(2).normal(len(points)))
        fresh_states, own, past_errors = unpack(fresh)
        fresh_states = system.kept_whole(fresh_states, states)

        ess = lax.stop_gradient(1 / jnp.sum(safe_divide(weights**2, sizes)))
        faults = Faults(
            impossible=impossible,
            blown_up=~(sound.all() & usable.all()),
            coarse=(expected.noise > 0).all() & _lost_in_rounding(cov, states, member, weights),
            unused_reading=take(of_modes.unused_reading, 0),
        ).with_sample_size(ess, 0, len(points))
        log_likelihood = jnp.where(impossible, -jnp.inf, jax.nn.logsumexp(log_weights))
        innovation = None
        if system.wants_status:
            innovation = self._innovation(
                system, states, sound, expected, sizes / sizes.sum(), y, singular.any(), row, u
            )
        equal = jnp.full(self.n_samples, -math.log(self.n_samples), float)
        posterior = Posterior(fresh_states.T, equal) if self.keep_samples else None
        estimate = Record(mean, cov, faults, ess, None, log_likelihood, posterior, innovation).as_estimate()
        return _Mixed(carry.draws, fresh_states, past_noise._replace(own=own), past_errors), estimate


def _in_few_columns(points: Deviations, readings: Deviations) -> tuple[Deviations, Deviations, ReadingVector]:
    """Roots with a few columns and not one for each particle, and each channel's spread that those leave out.

    They hold what is linear in the points, and the main directions of the rest, which fixed random sums find.
    """
    sums = np.random.default_rng(0).normal(size=(_CURVED_DIRECTIONS, len(readings)))
    unit_free = safe_divide(readings, safe_sqrt(jnp.sum(readings**2, 1, keepdims=True)))
    leading = stacked(points, matmul(jnp.asarray(sums, float), unit_free))
    rest, _, pivots = project_out(stacked(leading, readings), len(leading), scales=64 * jnp.abs(leading).max(1))
    root = pivots.coefficients.T
    return root[: len(points)], root[len(leading) :], safe_sqrt(jnp.sum(rest**2, 1))


def _lost_in_rounding(
    cov: Square, states: States, member: Float[Array, "modes samples"], weights: Float[Array, " modes"]
) -> Truth:
    """Whether the update left less spread than the rounding in a sum over the likeliest mode's particles."""
    own = member[jnp.argmax(weights)]
    before = jnp.sum(weighted_moments(states, own / own.sum())[1] ** 2, 1)
    return jnp.any(jnp.diag(cov) < (16 * epsilon()) ** 2 * own.sum() * before)
