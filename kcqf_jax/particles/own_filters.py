"""Weigh particles that each keep a Kalman filter of the measurement noise's memory.

A bias cannot be drawn, since resampled copies of it would never part. If the white term beside it is not Gaussian, or
depends on the prediction, the particles cannot share one covariance either. So each has a Gaussian of its own, and
gives it the density update. That is exact if the white term is Gaussian. Otherwise the memory's law given a particle's
path is taken to be Gaussian, which it soon nearly is.
"""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from .._support.draws import Draws
from .._support.layout import Layout
from .._support.numerics import joined, largest_value, matmul, padded
from .._support.roots import triangular
from .._support.trees import repeated, take, updated
from .._support.types import ChannelMask, Inputs, Memory, Prediction, Row, Vector
from ..distributions import Distribution
from ..distributions.simple import normal_from_root
from ..kernels.conditioning import Gaussian
from ..kernels.transforms import linearised
from ..observation import Observation
from ..observation.terms import split_off_shape
from ..readings.by_density import ByDensity
from ..readings.tracking import Remembered
from ..record import Faults
from .steps import of_particles_where, over_particles
from .weighting import Seen, Weighed, Weighting


def _itself(predicted: Prediction, k: Row, u: Inputs) -> Prediction:
    return predicted


class ByOwnFilters(Weighting):
    """For one block of channels. A particle remembers its Gaussian, and the chances of any regimes."""

    n_keys: int | None

    @property
    def only_moments(self) -> bool:
        rest = split_off_shape(self.system.measurement_noise).rest
        return rest is not None and not Observation(rest).is_gaussian

    def _updater(self, size: int) -> ByDensity:
        """For a state that is a particle's prediction, of that size, and is known exactly."""
        model, layout = updated(self.system.model, measurement=Partial(_itself)), Layout.of_shape((size,))
        system = updated(self.system, model=model, state_layout=layout, prediction_layout=layout, wants_status=False)
        return ByDensity(system, linearised, self.n_keys)

    def begin(self, draws: Draws) -> Remembered:
        updater = self._updater(self.system.prediction_size)
        root = updater.first_memories()[-1]
        own = repeated((Gaussian(jnp.zeros(len(root)), root), updater.first_regimes()), draws.count)
        return Remembered(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), own))

    def weigh(self, past: Remembered, seen: Seen) -> Weighed:
        size, channels = len(seen.predicted), len(seen.y)
        updater, row, u = self._updater(size), seen.row, seen.u

        def of_particle(predicted: Prediction, memory: Gaussian, regimes: Memory) -> tuple:
            prior = Gaussian(joined([predicted, memory.mean]), padded(memory.root, (size, 0), (0, 0)))
            joint = updater.joint(prior, row, u)
            update = updater.update(joint, regimes, seen.y, row, u)
            root = triangular(update.root[size:], scales=take(joint.scales(size), slice(size, None)))
            log_density = jnp.maximum(update.log_likelihood, -largest_value() / 10)
            return (Gaussian(update.mean[size:], root), update.regimes), log_density, update.faults.unconverged

        (later, log_density, unconverged), sound = over_particles(of_particle, seen.predicted, *past.own)
        (means, roots), space = past.own[0], updater.memory(row)
        assert space is not None

        def unread(root: jax.Array, rows: jax.Array, fresh: jax.Array) -> jax.Array:
            return triangular(joined([matmul(rows, root), fresh], 1))

        def remember(read: ChannelMask) -> Remembered:
            """Where the readings do not count, the memory moves on without them."""
            root = jax.vmap(unread, (-1, None, None), -1)(roots, space.carry, space.drive)
            blind = Gaussian(matmul(space.carry, means), root), updater.regimes_unread(past.own[1])
            return Remembered(of_particles_where(read.any() & sound, later, blind))

        regimes = jax.tree.map(lambda own: matmul(own, jax.nn.softmax(seen.log_weights)), past.own[1])

        def law_at(values: Vector) -> tuple[Distribution, Vector]:
            predicted, mean, root = jnp.split(values, [size, size + channels])
            return updater.law_given(normal_from_root(mean, root.reshape(channels, -1)), regimes, row, u, predicted)

        spreads = jax.vmap(unread, (-1, None, None), -1)(roots, space.output, space.fresh)
        expected = [space.mean[:, None] + matmul(space.output, means), spreads.reshape(channels**2, -1)]
        log_density = jnp.where(sound, log_density, -jnp.inf)
        return Weighed(
            log_density, law_at, joined([seen.predicted, *expected]), remember, Faults(unconverged=unconverged)
        )
