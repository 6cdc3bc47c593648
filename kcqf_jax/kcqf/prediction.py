"""What the KCQF predicted for a row's readings: the ensemble, weighted by the older keys alone.

To check the readings, a 32nd of the ensemble is enough, and costs little. `diagnose` uses all of it.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.loops import map_in_blocks
from .._support.numerics import largest_value
from .._support.tracing import inlined
from .._support.trees import repeated, take, updated
from .._support.types import ChannelMask, Inputs, PerSample, Predicted, ReadingVector, Row, Scalar, Tree, Vector
from ..engine.system import System
from ..observation import LawAt
from ..readings.moments import Expected
from ..readings.samples import expected_from_samples, tails_of_samples
from ..record import RELIABLE_ESS, Innovation, Tails
from .densities.base import MOST_UNROLLED_KEYS
from .frame import Frame, RowData
from .quotient import PerGroup, Sums
from .readings import Readings
from .weigher import Weigher

# Predictions from a few keys err the same way for many rows, and a run of such is no evidence against the model.
# So each row's evidence is discounted, and heavily if no older key is on its channel.
_DISCOUNT, _DISCOUNT_WITHOUT_OLDER_KEYS = 0.75, 5.0


class Predictor(eqx.Module):
    """Makes each row's `Innovation`."""

    system: System
    weigher: Weigher
    n_samples: int

    @property
    def _samples(self) -> int:
        return min(max(self.n_samples // 32, 64), 1024, self.n_samples)

    @inlined
    def _first(self, samples: int, frame: Frame) -> tuple[Predicted, PerSample]:
        """The predictions and the log weights of the ensemble's first trajectories."""
        log_prior, predicted = self.weigher.split.of_first(samples, frame.log_prior), frame.predicted[:, :samples]
        return predicted, jnp.where((predicted < largest_value()).all(0), log_prior, -jnp.inf)

    def _expected(self, law_at: LawAt, predicted: Predicted, log_weights: PerSample) -> tuple[Expected, Scalar]:
        """The readings' moments, and the log of the weights' sum."""
        expected, log_total = expected_from_samples(self.system, law_at, predicted, log_weights, self.weigher.split)
        return expected._replace(space=self.system.space_of_readings(law_at(predicted[:, 0])[0])), log_total

    def given_weights(
        self,
        log_weights: Float[Array, "runs samples"],
        frame: Frame,
        y: Float[Array, "runs channels"],
        row: Row,
        u: Inputs,
    ) -> Innovation | None:
        """For weights that hold every older reading."""
        if not (self.system.wants_status and self.system.observation.has_law):
            return None
        log_weights, frame, y = detached((log_weights, frame, y))
        law_at = self.weigher.density.law_at(row, u)

        def of_run(log_weights: PerSample, y: ReadingVector) -> Innovation:
            (predicted, log_prior), tails = self._first(self._samples, frame), None
            expected, _ = self._expected(law_at, predicted, log_weights[: self._samples] + log_prior)
            if self.system.wants_tails:
                predicted, log_prior = self._first(self.n_samples, frame)
                tails = tails_of_samples(self.system, law_at, predicted, log_weights + log_prior, y)
            return Innovation(expected.against(y), tails=tails)

        return jax.vmap(of_run)(log_weights, y)

    def given_older(
        self, samples: int, data: RowData, older: Readings, shared: bool
    ) -> tuple[LawAt, Predicted, PerSample, Scalar]:
        """The readings' law, and for the first trajectories their predictions, log weights and a constant."""
        density, entries = self.weigher.density, data.table.for_density
        predictions = take(entries._replace(values=entries.values[..., :samples]), data.table.entry_of(older.slot))
        predicted, log_prior = self._first(samples, data.frame)
        log_weights, constant = (density.log_prob_among_many if shared else density.log_prob)(older, predictions)
        law_at, predicted = density.given_older(older, predictions, predicted, data.row, data.inputs, shared)
        return law_at, predicted, log_weights + log_prior, constant

    def _of_one_set(
        self, data: RowData, keys: Readings, y: ReadingVector, log_joint: Scalar, shared: bool
    ) -> Innovation:
        """For one run's keys, or those of one component of its state. With `shared`, many runs have the same places."""
        older, is_key, discount = _older_and_new(keys, data.row, len(y))
        law_at, predicted, log_weights, constant = self.given_older(self._samples, data, older, shared)
        expected, log_older = self._expected(law_at, predicted, log_weights)
        log_density, tails = log_joint - log_older - constant - math.log(self.n_samples / self._samples), None
        if self.system.wants_tails:
            law_at, predicted, log_weights, _ = self.given_older(self.n_samples, data, older, shared)
            tails = tails_of_samples(self.system, law_at, predicted, log_weights, y)
        return Innovation(expected.against(jnp.where(is_key, y, jnp.nan)), log_density, discount=discount, tails=tails)

    @jax.named_scope("predict_readings")
    def given_keys(self, data: RowData, keys: Readings, sums: Sums, constant: PerGroup) -> Innovation | None:
        """`sums` and `constant` are Eq. 27 over all the keys. Only the keys count, so only they are checked."""
        if not self.system.wants_status:
            return None
        data, keys, sums, constant = detached((data, keys, sums, constant))
        runs, groups = keys.value.shape[:2]
        shared = keys.shared and runs > 1

        def of_run(own: Readings, y: ReadingVector, log_joint: Vector) -> Innovation:
            if groups == 1:
                return self._of_one_set(data, take(own, 0), y, log_joint[0], shared)
            by_group = jax.vmap(lambda own, log_joint: self._of_one_set(data, own, y, log_joint, shared))(
                own, log_joint
            )
            return updated(by_group, tails=_of_first_with_key(by_group.tails, by_group.moments[:, 0]))

        def of_runs(block: Tree) -> Innovation:
            if runs == 1:
                return repeated(of_run(take(keys, 0), *take(block[1:], 0)), 1)
            if not keys.shared:
                return jax.vmap(of_run)(*block)
            places = take(keys, 0)
            return jax.vmap(lambda value, *rest: of_run(places._replace(value=value), *rest))(*block)

        each = (keys.value if keys.shared else keys, data.y, sums.log_total + constant)
        at_once = self.weigher.at_once(len(data.frame.predicted) * self._samples * keys.value[0].size)
        innovation = map_in_blocks(of_runs, each, at_once)
        return innovation if groups == 1 else updated(innovation, reliable=sums.ess_if_possible > RELIABLE_ESS)


@inlined
def _older_and_new(keys: Readings, row: Row, channels: int) -> tuple[Readings, ChannelMask, ReadingVector]:
    """The keys before this row, which of the row's readings are keys, and each channel's discount."""
    older = keys.only(keys.row != row)

    def on_channels(used: Bool[Array, " d"]) -> ChannelMask:
        if len(used) > MOST_UNROLLED_KEYS:
            return jnp.zeros(channels, bool).at[keys.channel].max(used)
        return (used[None] & (keys.channel[None] == jnp.arange(channels)[:, None])).any(1)

    discount = jnp.where(on_channels(older.used), _DISCOUNT, _DISCOUNT_WITHOUT_OLDER_KEYS)
    return older, on_channels(keys.used & ~older.used), discount


def _of_first_with_key(tails: Tails | None, residuals: Float[Array, "groups channels"]) -> Tails | None:
    first = jnp.argmax(~jnp.isnan(residuals), 0)
    return jax.tree.map(lambda values: values[first, jnp.arange(len(first))], tails)
