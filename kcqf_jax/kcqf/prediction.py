"""What the KCQF predicted for a row's readings: the ensemble, weighted by the older keys alone.

To check the readings, a 32nd of the ensemble is enough, and costs little. `diagnose` uses all of it.
"""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import largest_value
from .._support.trees import map_in_blocks, take
from .._support.types import ChannelMask, Inputs, PerSample, Predicted, ReadingVector, Row, Scalar, Vector
from ..engine.system import System
from ..estimate import Estimate
from ..innovation import RESOLVED_ESS, Innovation, LawAt, expected_from_samples, innovation_of, tails_of_mixture
from .blocks import Weigher
from .quotient import PerGroup, finite_peak
from .readings import Readings
from .scene import Frame, Scene

# Predictions from a few keys err the same way for many rows, and a run of such is no evidence against the model.
# So each row's evidence is discounted, and heavily if no older key is on its channel.
_DISCOUNT, _DISCOUNT_WITHOUT_OLDER_KEYS = 0.75, 5.0


class Predictor(eqx.Module):
    system: System
    weigher: Weigher
    n_samples: int

    @property
    def _samples(self) -> int:
        return self.n_samples if self.system.wants_tails else min(max(self.n_samples // 32, 64), 1024, self.n_samples)

    def _first_samples(self, frame: Frame) -> tuple[Predicted, PerSample]:
        log_prior = self.weigher.split.of_first(self._samples, frame.log_prior)
        predicted = frame.predicted[:, : self._samples]
        return predicted, jnp.where((predicted < largest_value()).all(0), log_prior, -jnp.inf)

    def _normalised(self, log_weights: PerSample) -> tuple[PerSample, Scalar]:
        split = self.weigher.split
        peak = finite_peak(split.largest(log_weights.max()))
        weights = jnp.exp(log_weights - peak)
        total = split.total(weights.sum())
        return weights / total, peak + jnp.log(total)

    def _innovation(
        self,
        law_at: LawAt,
        predicted: Predicted,
        weights: PerSample,
        y: ReadingVector,
        log_density: Scalar,
        ess: Scalar,
    ) -> Innovation:
        expected = expected_from_samples(self.system, law_at, predicted, weights, self.weigher.split.total)
        expected = expected._replace(period=self.system.period(law_at(predicted[:, 0])[0]))
        tails = partial(tails_of_mixture, law_at, predicted, weights, y)
        return innovation_of(self.system, y, expected, log_density, ess > RESOLVED_ESS, tails)

    def given_weights(
        self,
        log_weights: Float[Array, "runs samples"],
        frame: Frame,
        y: Float[Array, "runs channels"],
        estimate: Estimate,
        row: Row,
        u: Inputs,
    ) -> Innovation:
        """For weights that hold every older reading."""
        predicted, log_prior = self._first_samples(frame)
        law_at = self.weigher.density.law_at(row, u)
        assert estimate.log_likelihood is not None and estimate.ess is not None

        def of_run(log_weights: PerSample, y: ReadingVector, log_density: Scalar, ess: Scalar) -> Innovation:
            return self._innovation(
                law_at, predicted, self._normalised(log_weights + log_prior)[0], y, log_density, ess
            )

        return jax.vmap(of_run)(*detached((log_weights[:, : self._samples], y, estimate.log_likelihood, estimate.ess)))

    def given_keys(self, scene: Scene, key_readings: Readings, log_joint: PerGroup, ess: PerGroup) -> Innovation:
        """`log_joint` is the log of Eq. 27's sum over all keys. Only the keys count, so only they are checked."""
        scene, key_readings, log_joint = detached((scene, key_readings, log_joint))
        density, channels = self.weigher.density, jnp.arange(self.system.channels)
        predicted, log_prior = self._first_samples(scene.frame)
        entries = scene.table.for_density
        entries = entries._replace(values=entries.values[..., : self._samples])

        def of_group(
            readings: Readings, y: ReadingVector, log_joint: Scalar, ess: Scalar
        ) -> tuple[Innovation, ChannelMask]:
            older, predictions = (
                readings.only(readings.row != scene.row),
                take(entries, scene.table.entry_of(readings.slot)),
            )
            log_weights, constant = density.log_prob(older, predictions)
            weights, log_older = self._normalised(log_weights + log_prior)
            log_density = log_joint - log_older - constant - math.log(self.n_samples / self._samples)
            on_channel = readings.used[None] & (readings.channel[None] == channels[:, None])
            new = (on_channel & ~older.used[None]).any(1)
            law_at, shifted = density.given_older(older, predictions, predicted, scene.row, scene.inputs)
            innovation = self._innovation(
                law_at, shifted, weights, jnp.where(new | self.system.wants_tails, y, jnp.nan), log_density, ess
            )
            discount = jnp.where((on_channel & older.used[None]).any(1), _DISCOUNT, _DISCOUNT_WITHOUT_OLDER_KEYS)
            return innovation._replace(log_odds=innovation.log_odds - discount), new

        def of_run(readings: Readings, y: ReadingVector, log_joint: Vector, ess: Vector) -> Innovation:
            innovations, new = jax.vmap(of_group, (0, None, 0, 0))(readings, y, log_joint, ess)
            return jax.tree.map(
                lambda values: values[0] if len(new) == 1 else values[jnp.argmax(new, 0), channels], innovations
            )

        def of_runs(runs: tuple) -> Innovation:
            if not key_readings.shared:
                return jax.vmap(of_run)(*runs)
            places = take(key_readings, 0)
            return jax.vmap(lambda value, *rest: of_run(places._replace(value=value), *rest))(*runs)

        runs = (key_readings.value if key_readings.shared else key_readings, scene.y, log_joint, detached(ess))
        return map_in_blocks(of_runs, runs, self.weigher.at_once(predicted.size * key_readings.value[0].size))
