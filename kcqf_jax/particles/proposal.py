"""How the particles get to the next row, and what weights they earn there. The simplest way is by the model alone."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import evenly_picked, largest_value
from .._support.types import Inputs, Memory, PerSample, Predicted, ReadingVector, Row, SampleMask, States, Tree, Truth
from ..engine.system import System
from ..method import ReadingsAhead
from ..noise import AR, Noise
from ..observation import has_function
from ..readings.samples import expected_from_samples, tails_of_samples
from ..readings.tracking import Remembered
from ..record import Faults, Innovation
from .choice import weighting_for
from .steps import move
from .tracking import ProcessDraws, floats_remembered
from .weighting import Seen, Weighed

_SAMPLES_FOR_MOMENTS = 128
_LEAST_LOG_WEIGHT_FOR_MOMENTS = -69.0  # so that those few have some weight, whatever the others have


class Swarm(NamedTuple):
    """The particles, with what they remember of the two noises."""

    states: States
    past_noise: Remembered
    past_errors: Remembered


class Particles(NamedTuple):
    """What is each particle's own, and so is resampled. Samples lie along the last axis."""

    states: States
    past_noise: Memory
    past_errors: Memory
    families: Int[Array, " samples"]


class Advanced(NamedTuple):
    """The particles at the next row. The functions are called only for what is wanted."""

    states: States
    alive: SampleMask  # False where the transition blew up
    sound: SampleMask  # alive, and predicts numbers
    log_weights: PerSample  # before the readings
    log_density: PerSample  # of the readings
    swarm: Callable[[Truth], Swarm]  # given whether the readings count in the end
    innovation: Callable[[], Innovation | None]
    unguided: SampleMask | None = None  # those that moved without a look at the readings, if others had one
    kalman: Tree = None  # each particle's `KalmanPart`, if it has one
    faults: Faults = Faults()  # of each particle


def _remembers_values(noise: Noise) -> bool:
    """As opposed to the chances of regimes, or covariances."""
    is_plain = not has_function(noise)
    return is_plain and (noise.gaussian or all(term.white or isinstance(term, AR) for term in noise.terms))


class Proposal(eqx.Module):
    """Each particle draws its process noise from the model, and is weighed by the density of the readings."""

    system: System
    n_keys: int | None

    @property
    def sampled(self) -> Int[np.ndarray, " some"] | slice:
        """The components of the state that are samples, and not means."""
        return slice(None)

    def floats_per_particle(self) -> int:
        system = self.system
        return 4 * (system.state_size + system.channels) + floats_remembered(system, self.n_keys)

    def runs_at_once(self, samples: int) -> int:
        return self.system.form.block_size // (samples * self.floats_per_particle())

    def movable(self, particles: Particles) -> list[Array]:
        """The states, and the memories that hold a noise's values. A jitter must move those together, since a state
        and the errors that it implies may be known far better in sum than apart."""
        noises = self.system.process_noise, self.system.measurement_noise
        own = particles.past_noise, particles.past_errors
        kept = [memory for memory, noise in zip(own, noises, strict=True) if _remembers_values(noise)]
        return [particles.states, *jax.tree.leaves(kept)]

    def _first_noise(self, draws: Draws) -> Remembered:
        return ProcessDraws.of(self.system.process_noise, self.n_keys).begin(draws)

    def begin(self, draws: Draws) -> Swarm:
        noise, errors = self._first_noise(draws.part(1)), weighting_for(self.system, self.n_keys).begin(draws.part(2))
        return Swarm(draws.part(0).sample(self.system.model.initial), noise, errors)

    def _move(self, swarm: Swarm, draws: Draws, row: Row, u: Inputs) -> tuple[States, SampleMask, Remembered]:
        return move(self.system, self.n_keys, swarm.states, swarm.past_noise, draws.part(0), row, u)

    def _weigh(
        self, swarm: Swarm, states: States, log_weights: PerSample, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> tuple[Weighed, SampleMask]:
        """Also which of these states predict numbers for the channels that were read."""
        predicted: Predicted = self.system.predict(states, row, u)
        finite, weighting = predicted < largest_value(), weighting_for(self.system, self.n_keys)
        predicted = jnp.where(finite, predicted, 1)
        weighed = weighting.weigh(swarm.past_errors, Seen(predicted, log_weights, y, draws.part(1), row, u))
        return weighed, (self.system.for_channels(finite) | jnp.isnan(y)[:, None]).all(0)

    def advance(
        self, swarm: Swarm, log_weights: PerSample, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> Advanced:
        states, alive, past_noise = self._move(swarm, draws, row, u)
        weighed, finite = self._weigh(swarm, states, log_weights, y, draws, row, u)
        sound = alive & finite
        return Advanced(
            states,
            alive,
            sound,
            log_weights,
            weighed.log_density,
            lambda counts: Swarm(states, past_noise, weighed.remember(~jnp.isnan(y) & counts)),
            lambda: self._innovation(weighed, jnp.where(sound, detached(log_weights), -jnp.inf), y),
            faults=weighed.faults,
        )

    def readings_ahead(self, swarm: Swarm, log_weights: PerSample, draws: Draws, row: Row, u: Inputs) -> ReadingsAhead:
        states, alive, _ = self._move(swarm, draws, row, u)
        weighed, finite = self._weigh(swarm, states, log_weights, jnp.zeros(self.system.channels), draws, row, u)
        return ReadingsAhead(weighed.law_at, weighed.predicted, jnp.where(alive & finite, log_weights, -jnp.inf))

    def _innovation(self, weighed: Weighed, log_weights: PerSample, y: ReadingVector) -> Innovation:
        """For particles that have moved by the model, with their weights from before the readings."""
        system, law_at, predicted = self.system, weighed.law_at, detached(weighed.predicted)
        # The check takes its density from all the particles, and only its scale from these moments. So a few will do.
        stride = max(len(log_weights) // _SAMPLES_FOR_MOMENTS, 1)
        few = (
            evenly_picked(predicted, stride),
            jnp.maximum(evenly_picked(log_weights, stride), _LEAST_LOG_WEIGHT_FOR_MOMENTS),
        )
        expected, _ = expected_from_samples(system, law_at, *few, peak=0.0)
        tails = tails_of_samples(system, law_at, predicted, log_weights, y) if system.wants_tails else None
        only_moments = weighting_for(system, self.n_keys).only_moments
        return Innovation(expected.against(y), tails=tails, only_moments=only_moments)
