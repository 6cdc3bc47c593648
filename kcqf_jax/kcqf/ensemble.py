"""The trajectories of Algorithm 1. They never see a reading, so one ensemble serves every run."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.draws import Stream
from .._support.numerics import largest_value
from .._support.tracing import inlined
from .._support.trees import row_numbers, take
from .._support.types import Inputs, MaybeKey, Predicted, Row
from ..engine.system import System
from ..ensemble.paths import Paths, advance_paths, advance_rows, begin_paths, scores_so_far
from ..kernels.reductions import nearest_to_zero_between, reduce_together
from ..method import Split
from ..noise import Noise
from .centres import as_predictions
from .densities import Density
from .frame import DEAD, Frame
from .gradients import PathGradient, Tape, Truncated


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

    @property
    def drawn(self) -> Noise | None:
        """The part of the measurement noise that each trajectory draws."""
        return self.density.errors.drawn

    def _added_by(self, errors: Float[Array, "*rows channels samples"]) -> Float[Array, "*rows predictions samples"]:
        return as_predictions(self.system, self.density.errors.shrunk(errors))

    def begin(self, key: MaybeKey, u: Inputs) -> Trajectories:
        paths = begin_paths(self.system, self.drawn, self.split.draws(key, Stream.ENSEMBLE, self.n_samples))
        errors = None if self.drawn is None else jnp.zeros((self.system.prediction_size, self.samples_here))
        noise = jnp.zeros((self.system.process_noise.size, self.samples_here))
        return Trajectories(paths, self.gradient.begin(Tape(paths.states, noise, errors, u)))

    def advance(self, before: Trajectories, row: Row, u: Inputs) -> tuple[Trajectories, Frame]:
        """Eq. 1 for every trajectory."""
        paths, (noise, errors, _) = advance_paths(self.system, self.drawn, before.paths, row, u)
        paths = paths._replace(states=self.gradient.carried(paths.states))
        errors = None if errors is None else self._added_by(errors)
        tape = self.gradient.record(before.tape, Tape(before.paths.states, noise, errors, u), row)
        return Trajectories(paths, tape), self._frame(paths, errors, row, u)

    def fits_one_block(self, steps: int, block_size: int) -> bool:
        """Whether `every_row` suits the device and the gradient, and has room."""
        values = 4 * steps * self.samples_here * (self.system.state_size + self.system.prediction_size + 1)
        return self.system.form.accelerator and not isinstance(self.gradient, Truncated) and values <= block_size

    def every_row(self, steps: int, inputs: Inputs, key: MaybeKey) -> Frame:
        """The frames of `advance`, steps first. Only the transition goes row after row."""
        first, rows = self.begin(key, take(inputs, 0)).paths, row_numbers(steps)
        _, drawn, states, alive = advance_rows(self.system, self.drawn, first, rows, inputs, follow=True)
        errors = None if drawn.errors is None else self._added_by(drawn.errors)

        def frame(moved: tuple, errors: Predicted | None, row: Row, u: Inputs) -> Frame:
            return self._frame(first._replace(states=moved[0], alive=moved[1], scores=moved[2]), errors, row, u)

        return jax.vmap(frame)((states, alive, scores_so_far(first, drawn)), errors, rows, inputs)

    def _frame(self, paths: Paths, errors: Predicted | None, row: Row, u: Inputs) -> Frame:
        predicted = self.system.predict(paths.states, row, u)
        sound = (predicted < largest_value()) & paths.alive[None]
        if errors is not None:
            predicted, sound = predicted + errors, sound & (jnp.abs(errors) < largest_value())
        predicted, sound = jnp.where(sound, predicted, largest_value()), self.system.for_channels(sound)
        return self._summarised(paths, predicted, sound, detached(self.density.variance(predicted, row, u)))

    @inlined
    def _summarised(
        self,
        paths: Paths,
        predicted: Predicted,
        sound: Bool[Array, "channels samples"],
        variance: Float[Array, "channels #samples"],
    ) -> Frame:
        log_prior, unsound, dead = (
            jnp.where(paths.alive, 0.0 if paths.scores is None else paths.scores, DEAD),
            ~sound,
            ~paths.alive[None],
        )
        if self.split.axis is not None:  # the last device's share may end in padding
            real = paths.draws.numbers < self.n_samples
            log_prior, sound = jnp.where(real, log_prior, -jnp.inf), sound & real[None]
            unsound, dead = unsound & real[None], dead & real[None]
        flags = (lax.bitwise_or, unsound), (lax.bitwise_or, jnp.broadcast_to(dead, unsound.shape))
        least, most, *lost = reduce_together((lax.min, paths.states), (lax.max, paths.states), *flags)
        if self.split.axis is not None:
            lost = self.split.total(jnp.stack(lost).astype(jnp.int32)) > 0
        variance = jnp.where(sound & ~jnp.isnan(variance), variance, 0).sum(-1)
        return Frame(
            paths.states,
            nearest_to_zero_between(least, most),
            predicted,
            log_prior,
            noise_variance=self.split.total(variance) / self.n_samples,
            lost_states=lost[1][0],
            lost_predictions=lost[0],
        )
