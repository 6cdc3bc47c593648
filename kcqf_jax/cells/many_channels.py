"""The Kalman update of each cell by many independent Gaussian channels, in time and memory linear in their number.

The cells keep no covariance between two channels. What is not linear in the state is taken to be more noise on each
channel. It is in truth shared, so the check of the cells' width adds it up over the channels.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.numerics import (
    diagonal,
    epsilon,
    gram,
    largest_value,
    padded,
    safe_divide,
)
from .._support.roots import invertible, psd_cholesky
from .._support.spaces import Space
from .._support.types import Inputs, ReadingVector, Row, Square, Vector
from ..kernels.conditioning import condition_on_many
from ..readings.moments import Expected
from .gaussian_sensors import CellJoint, Kalman
from .past import Past
from .sensors import KeyRows, ReadPatterns, Update, change_across_cells, with_valid_laws
from .sums import CellCovariances, CellMeans, Coordinates, PerCell, variances_of

PerChannel = Float[Array, "channels #cells"]


class ManyChannels(Kalman):
    """In the place of `dense`, whose coordinates it keeps."""

    dense: Kalman

    @property
    def paired(self) -> int:
        return self.system.state_size

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Space]:
        return self.dense.coordinates(past, row, u)

    def _noise(self, mean: CellMeans, row: Row, u: Inputs) -> tuple[PerChannel, PerChannel]:
        """Each cell's mean reading, and the variance of the noise."""
        system = self.system
        expected = mean[-system.state_size - system.channels : -system.state_size]
        if not system.observation.depends:
            noise = system.measurement_noise
            return expected + noise.mean(row)[:, None], noise.channel_stds(row)[:, None] ** 2
        at_cells = jax.vmap(lambda predicted: system.reading_law(predicted, row, u)[0].channel_variances(), 1, 1)
        predicted = mean[: system.prediction_size]
        valid, predicted = with_valid_laws(at_cells(detached(predicted)), predicted)
        # A cell with no valid law expects a reading that never comes.
        return jnp.where(valid[None], expected, largest_value()), at_cells(predicted)

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> CellJoint:
        system, (expected, noise) = self.system, self._noise(mean, row, u)
        cov = cov[-system.state_size - system.channels :]
        cov += padded(noise[:, None], (0, system.state_size), (0, system.state_size), (0, 0))
        space = system.space_of_readings(system.reading_law(mean[: system.prediction_size, 0], row, u)[0])
        return CellJoint(jnp.concatenate([expected, mean[-system.state_size :]]), cov, space, noise)

    def _roots(self, cov: Float[Array, "coordinates _"]) -> tuple[Square, Float[Array, "channels n"], ReadingVector]:
        """For one cell: a root of the state's covariance, the readings in its columns, and their other variance."""
        size = self.system.state_size
        root = psd_cholesky(cov[-size:, 1:])
        variance, cross = jnp.split(cov[-size - self.system.channels : -size], [1], 1)
        linear = jax.scipy.linalg.solve_triangular(invertible(root), cross.T, lower=True).T
        linear = jnp.where(diagonal(root)[None] > 0, linear, 0)
        return root, linear, (1 - 256 * epsilon()) * variance[:, 0] - jnp.sum(linear**2, 1)

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        unexplained = jnp.maximum(jax.vmap(self._roots, 2, (0, 0, 1))(cov)[2], 0)
        blur = safe_divide(unexplained, self._noise(mean, row, u)[1]).sum(0)
        if not self.system.observation.depends:
            return blur
        size = self.system.prediction_size
        return blur + 2 * change_across_cells(self.system, mean[:size], variances_of(cov)[:size], row, u)[1]

    def update(self, described: CellJoint, ys: KeyRows, read: ReadPatterns) -> Update:
        channels = self.system.channels
        noise = jnp.broadcast_to(described.noise, (channels, described.mean.shape[1]))

        def of_cell(mean: Vector, cov: Float[Array, "coordinates _"], noise: ReadingVector) -> tuple[Array, ...]:
            root, linear, rest = self._roots(cov)
            stds = jnp.sqrt(jnp.maximum(rest, noise))

            def of_run(y: ReadingVector) -> tuple[Array, ...]:
                residual = described.space.wrapped(jnp.where(jnp.isnan(y), 0, y - mean[:channels]))
                result = condition_on_many(root, linear, residual[:, None], stds, ~jnp.isnan(y))
                return result.log_density, mean[channels:] + result.shifts[:, 0], gram(result.remainder)

            return jax.vmap(of_run, 1, -1)(ys[0])

        log_fit, mean, cov = jax.vmap(of_cell, -1, -2)(described.mean, described.cov, noise)
        signal = jnp.maximum(described.cov[:channels, 0] - noise, 0)
        expected = Expected(described.mean[:channels, :, None], signal[..., None], noise[..., None], described.space)
        return Update(log_fit, mean, cov[..., : read.shape[-1]], expected)


def without_pairs_of_channels(joint: CellJoint, state_size: int) -> CellJoint:
    """Stored cells that hold every covariance, in the form that `ManyChannels` takes."""
    variances = diagonal(joint.cov, axis=1)[:, :, None]
    return joint._replace(cov=jnp.concatenate([variances, joint.cov[:, :, -state_size:]], 2))
