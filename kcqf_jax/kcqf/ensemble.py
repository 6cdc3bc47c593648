"""The trajectories of Algorithm 1. They never see a reading, so one ensemble serves every run."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Shaped

from .._support.derivatives import detached
from .._support.draws import Stream
from .._support.numerics import largest_value, nearest_to_zero
from .._support.types import Inputs, MaybeKey, Predicted, Row
from ..engine.paths import Paths, advance_paths, begin_paths
from ..engine.system import System
from ..method import Split
from .densities import Density
from .gradients import PathGradient, Tape
from .scene import DEAD, Frame


class Trajectories(NamedTuple):
    paths: Paths
    tape: Tape | None


class Ensemble(eqx.Module):
    """Draws `n_samples` trajectories, or this device's share of them, a row at a time."""

    system: System
    density: Density
    gradient: PathGradient
    n_samples: int
    split: Split

    @property
    def samples_here(self) -> int:
        return self.split.share(self.n_samples)

    def begin(self, key: MaybeKey, u: Inputs) -> Trajectories:
        paths = begin_paths(self.system, self.density.drawn, self.split.draws(key, Stream.ENSEMBLE, self.n_samples))
        errors = None if self.density.drawn is None else jnp.zeros((self.system.channels, self.samples_here))
        noise = jnp.zeros((self.system.process_noise.size, self.samples_here))
        return Trajectories(paths, self.gradient.begin(Tape(paths.states, noise, errors, u)))

    def advance(self, before: Trajectories, row: Row, u: Inputs) -> tuple[Trajectories, Frame]:
        """Eq. 1 for every trajectory."""
        paths, noise, errors = advance_paths(self.system, self.density.drawn, before.paths, row, u)
        paths = paths._replace(states=self.gradient.carried(paths.states))
        predicted = self.system.predict(paths.states, row, u)
        sound = (predicted < largest_value()) & paths.alive[None]
        if errors is not None:
            errors = self.density.drawn_share * errors
            sound &= jnp.abs(errors) < largest_value()
            predicted = predicted + errors
        tape = self.gradient.record(before.tape, Tape(before.paths.states, noise, errors, u), row)
        return Trajectories(paths, tape), self._frame(paths, predicted, sound, row, u)

    def _frame(
        self, paths: Paths, predicted: Predicted, sound: Bool[Array, "predictions samples"], row: Row, u: Inputs
    ) -> Frame:
        real = paths.draws.numbers < self.n_samples

        def over_ensemble(values: Shaped[Array, "size samples"]) -> Shaped[Array, " size"]:
            return self.split.total(jnp.where(real[None], values, 0).sum(-1))

        predicted, sound = jnp.where(sound, predicted, largest_value()), self.system.for_channels(sound)
        variance = jnp.nan_to_num(jnp.where(sound, self.density.variance(predicted, row, u), 0))
        return Frame(
            paths.states,
            nearest_to_zero(paths.states),
            predicted,
            log_prior=jnp.where(real, jnp.where(paths.alive, 0.0, DEAD), -jnp.inf),
            noise_variance=detached(over_ensemble(variance) / self.n_samples),
            lost_states=over_ensemble(~paths.alive[None])[0] > 0,
            lost_predictions=over_ensemble(~sound) > 0,
        )
