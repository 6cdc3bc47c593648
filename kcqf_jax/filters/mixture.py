"""The particle Gaussian mixture filter.

Raihan and Chakravorty, "Particle Gaussian mixture filters I", Automatica, 2018. Propagate particles,
cluster them into Gaussians, give each a Kalman update, reweight them, and sample afresh.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._support.checks import count, require_memory
from .._support.derivatives import detached
from .._support.draws import Draws, Stream
from .._support.numerics import einsum, gram, largest_value, safe_divide, weighted_moments
from .._support.roots import triangular
from .._support.trees import block_elements
from .._support.types import (
    Inputs,
    MaybeKey,
    Memory,
    PerSample,
    Predicted,
    ReadingVector,
    Row,
    SampleMask,
    Scalar,
    States,
    Truth,
)
from ..engine.system import System, over_samples
from ..estimate import Estimate
from ..innovation import Innovation, expected_from_samples, tails_of_mixture
from ..method import Method, refuse_memory
from ..model import Model
from ..status import Status, flag, flags_of_ess
from . import transforms
from .clustering import cluster
from .leniency import kalman_innovation
from .resampling import systematic
from .square_root import Gaussian, Updated, expected_reading, kalman_update, reading_period


class PGM(Method):
    """The particle Gaussian mixture filter. Of the measurement noise it uses the mean and the covariance.

    Args:
        n_samples: the number of particles.
        max_modes: the most Gaussians to cluster them into. The number is chosen by fit at each step.
        unscented: update each mode by the unscented transform (PGM-UT), and not by its particles' statistics.
    """

    n_samples: int = eqx.field(static=True)
    max_modes: int = eqx.field(static=True)
    unscented: bool = eqx.field(static=True)

    def __init__(self, n_samples: int, max_modes: int = 3, unscented: bool = False) -> None:
        self.n_samples = count("n_samples", n_samples, minimum=2)
        self.max_modes = min(count("max_modes", max_modes), self.n_samples)
        self.unscented = bool(unscented)

    def check(self, model: Model) -> None:
        refuse_memory(self, model)

    def runs_at_once(self, system: System) -> int:
        return block_elements() // self._floats_per_run(system)

    def _floats_per_run(self, system: System) -> int:
        return self.n_samples * self.max_modes**2 * (system.state_size + system.channels)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> tuple[Draws, States]:
        require_memory(self._floats_per_run(system), f"n_samples={self.n_samples:,}", "Use fewer particles or modes.")
        draws = Draws.of(key, Stream.PARTICLES, self.n_samples)
        return draws.part(1), draws.part(0).sample(system.model.initial)

    def _update(
        self,
        system: System,
        states: States,
        readings: Predicted,
        weights: PerSample,
        y: ReadingVector,
        row: Row,
        u: Inputs,
    ) -> Updated:
        """One mode's posterior and log p(y)."""
        mean, deviations = weighted_moments(states, weights)
        period = reading_period(system, mean, row, u)
        reading = partial(expected_reading, system, row=row, u=u)
        if self.unscented:
            image = transforms.unscented(reading, Gaussian(mean, triangular(deviations)), period, 1.0, 2.0, 0.0)
            return kalman_update(system, mean, image.before, image.centre + image.shift, image.after, y, row, u)
        origin = readings[:, jnp.argmax(weights)]
        changes = readings - origin[:, None]
        if period is not None:
            start = states[:, jnp.argmax(weights)]
            changes = jax.vmap(partial(transforms.change_along, reading, start, period), 1, 1)(states - start[:, None])
            changes = jnp.where(weights[None] > 0, jnp.nan_to_num(changes), 0)
        shift, spread = weighted_moments(changes, weights)
        return kalman_update(system, mean, deviations, origin + shift, spread, y, row, u)

    def _innovation(
        self,
        system: System,
        states: States,
        sound: SampleMask,
        y: ReadingVector,
        log_density: Scalar,
        singular: Truth,
        row: Row,
        u: Inputs,
    ) -> Innovation:
        law_at, weights = partial(system.reading_law, row=row, u=u), sound / sound.sum()
        predicted = detached(jnp.where(sound[None], system.predict(states, row, u), 1))
        centre, signal, *_ = expected_from_samples(law_at, predicted, weights)
        mean, deviations = weighted_moments(predicted, weights)
        innovation = kalman_innovation(
            system, mean, jnp.linalg.norm(deviations, axis=1), centre, signal, y, log_density, singular, row, u
        )
        if system.wants_tails:  # the particles know the prediction's shape, and not only its moments
            return innovation._replace(tails=tails_of_mixture(law_at, predicted, weights, y))
        return innovation

    def step(self, system: System, carry: Memory, y: ReadingVector, row: Row, u: Inputs) -> tuple[Memory, Estimate]:
        draws, states = carry
        noise = system.process_noise.advance(None, draws.at(row).part(0), row)[1]
        states, alive = system.propagate(states, noise, row, u)
        readings, finite = over_samples(lambda x: expected_reading(system, x, row, u), states)
        sound = alive & (finite | jnp.isnan(y)[:, None]).all(0)
        cluster_key, mode_key = jax.random.split(draws.at(row).part(1).key)
        member = cluster(cluster_key, states, sound | ~sound.any(), self.max_modes)

        sizes = member.sum(1)
        # An empty mode borrows the first one's particles, so that its numbers are finite. It gets no weight.
        shares = jnp.where(sizes[:, None] > 0, safe_divide(member, sizes[:, None]), member[:1] / sizes[0])
        readings = jnp.where(finite, readings, 0)
        modes, fits, statuses, singular = jax.vmap(
            lambda weights: self._update(system, states, readings, weights, y, row, u)
        )(shares)
        # Exact readings can rule a mode out. If they rule out all, the modes keep their weights.
        impossible = (fits == -jnp.inf).all()
        usable = (jnp.abs(modes.mean) < largest_value()).all(1) & ~jnp.isnan(fits)
        fits = jnp.where(impossible, 0, fits)
        log_weights = jnp.where(usable, jnp.log(sizes / sizes.sum()) + fits, -jnp.inf)
        modes = Gaussian(jnp.where(usable[:, None], modes.mean, 0), jnp.where(usable[:, None, None], modes.root, 0))
        weights = jax.nn.softmax(log_weights)

        mean, between = weighted_moments(modes.mean.T, weights)
        cov = gram(between) + einsum("m,mij->ij", weights, gram(modes.root))
        mode = systematic(mode_key, jnp.pad(lax.stop_gradient(weights), (0, self.n_samples - len(weights))))
        fresh = einsum("sij,js->is", modes.root[mode], draws.at(row).part(2).normal(len(mean)))
        ess = lax.stop_gradient(1 / jnp.sum(safe_divide(weights**2, sizes)))
        status = (
            flag(Status.BLOWN_UP, ~(sound.all() & usable.all()))
            | flag(Status.IMPOSSIBLE, impossible)
            | flags_of_ess(ess, 0, len(mean))
            | statuses[0] & int(Status.UNUSED_READING)
        )
        log_likelihood = jnp.where(impossible, -jnp.inf, jax.nn.logsumexp(log_weights))
        innovation = self._innovation(system, states, sound, y, log_likelihood, singular.any(), row, u)
        estimate = Estimate(mean, cov, status, ess=ess, log_likelihood=log_likelihood, innovation=innovation)
        return (draws, modes.mean[mode].T + fresh), estimate
