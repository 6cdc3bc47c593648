"""Under Gaussian noise a cell is a joint Gaussian of the state and the key readings, and gets a Kalman update.

Older keys have been counted at their own rows, so they only condition the newest. That is exact for autoregressive
noise, as the cells shrink.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached, reciprocal
from .._support.numerics import (
    LEAST_LOG_WEIGHT,
    LOG_2PI,
    diagonal,
    einsum,
    gram,
    largest_value,
    matmul,
    padded,
    safe_divide,
)
from .._support.roots import with_jitter
from .._support.spaces import FLAT, Space
from .._support.tracing import inlined
from .._support.trees import row_numbers, take, updated
from .._support.types import Inputs, Predicted, Prediction, ReadingVector, Row, Square, Tree, Vector
from ..distributions.compound import on_circle
from ..noise.in_time import needs_stamps
from ..observation import LawAt, Observation, fixed_law
from ..observation.drawn import Errors
from ..observation.regression import GaussianErrors
from ..readings.moments import Expected
from ..record import Tails
from .past import Past
from .sensors import KeyRows, Older, ReadPatterns, Sensor, Update, change_across_cells, with_valid_laws
from .sums import CellCovariances, CellMeans, Coordinates, PerCell, variances_of

_MOST_UNROLLED_READINGS = 6


class CellJoint(NamedTuple):
    """Each cell's Gaussian of the key readings, oldest first, and the state."""

    mean: CellMeans
    cov: CellCovariances
    space: Space  # of the key readings
    noise: Float[Array, "channels #cells"]  # the variance of the newest readings' noise that `cov` includes
    row: Row | None = None  # where the noise is one in time, and so differs from row to row


class Kalman(Sensor):
    """Gives each cell a Kalman update, one scalar reading at a time."""

    def update(self, described: CellJoint, ys: KeyRows, read: ReadPatterns) -> Update:
        joint = described.mean[..., None], described.cov[..., None]
        ys, read = ys.reshape(-1, ys.shape[-1]), read.reshape(-1, read.shape[-1])
        return self._given_readings(joint, (ys, read, described.space), described.noise[..., None])

    def _given_readings(self, joint: tuple, readings: tuple, noise: Float[Array, "channels #cells _"]) -> Update:
        """For the arguments of `_eliminate_all`, and the variance of the newest readings' noise."""
        channels, size = self.system.channels, self.system.state_size
        (mean, cov), older_terms = _eliminate_all(joint, take(readings, slice(-channels)))
        variance = diagonal(cov[:channels, :channels], axis=0)
        noise = jnp.minimum(noise, variance)
        expected = Expected(mean[:channels], variance - noise, noise, take(readings[2], slice(channels)))
        (mean, cov), terms = _eliminate_all((mean, cov), take(readings, slice(-channels, None)))
        log_fit = sum(terms, jnp.zeros(()))
        if older_terms:  # a wild older key says nothing about the cell
            log_fit = jnp.where(sum(older_terms) > LEAST_LOG_WEIGHT, log_fit, -jnp.inf)
        return Update(log_fit, mean[:size], cov[:size, :size], expected)

    def tails(self, described: Tree, expected: Expected, weights: PerCell, y: ReadingVector) -> Tails:
        residuals = expected.space.difference(jnp.nan_to_num(y)[:, None], expected.centre)
        z = residuals / jnp.sqrt(expected.signal + expected.noise)
        return Tails(matmul(special.ndtr(z), weights), matmul(special.ndtr(-z), weights))

    def _unexplained(self, cov: CellCovariances) -> Float[Array, "channels cells"]:
        """The variance of the newest predictions that is not linear in the state. It acts as more noise."""
        size, channels = self.system.state_size, self.system.channels
        cov = jnp.roll(cov[-size - channels :, -size - channels :], size, (0, 1))[..., None]  # the state first
        known = jnp.zeros((size, 1)), jnp.ones((size, 1), bool), FLAT
        (_, cov), _ = _eliminate_all((jnp.zeros_like(cov[0]), cov), known)
        return diagonal(cov[:channels, :channels, :, 0], axis=0)


class Additive(Kalman):
    """Gaussian noise, or a Gaussian kernel, beside any part that the trajectories draw."""

    errors: Errors
    n_keys: int

    @property
    def key_rows(self) -> int:
        return self.n_keys

    def _space(self) -> Space:
        return self.system.space_of_readings().repeated(self.n_keys)

    def _readings(self, past: Past) -> Float[Array, "rows channels samples"]:
        return past.predicted if past.errors is None else past.predicted + self.errors.shrunk(past.errors)

    def ahead(self, now: Past, older: Older, row: Row, u: Inputs) -> list[tuple[LawAt, Predicted]]:
        errors, rows = self.errors, older.row - row_numbers(len(older.ys))
        missed = self.system.space_of_readings().difference(
            older.ys[..., None], self._readings(older.past)[: len(rows)], 1
        )

        def of_block(block: Observation) -> tuple[LawAt, Predicted]:
            noise, own, at = block.noise, block.channels, jnp.maximum(rows, 0)
            places, read = (
                (jnp.repeat(at, block.size), jnp.tile(row_numbers(block.size), len(at))),
                ~jnp.isnan(older.ys),
            )
            found = GaussianErrors(noise, errors.std_share).regression(*places, read[:, own].ravel(), row)
            seen = jnp.nan_to_num(missed[:, own] - errors.mean_share * jax.vmap(noise.mean)(at)[..., None])
            shift = matmul(matmul(found.gain, found.whiten), seen.reshape(-1, seen.shape[-1]))
            law = on_circle(found.law(errors.mean_share * noise.mean(row)), noise.period)
            return partial(fixed_law, law), self._readings(now)[0, own] + shift

        if self.n_keys == 1 and not errors.kernel:
            return Sensor.ahead(updated(self, system=self.system.with_noise(errors.weighed)), now, older, row, u)
        return list(map(of_block, Observation(errors.weighed).blocks))

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Space]:
        readings = self._readings(past)
        return readings[: self.n_keys][::-1].reshape(-1, readings.shape[-1]), self._space()

    def _noise_at_keys(self, row: Row) -> tuple[Vector, Square]:
        """The noise's mean and covariance over the key readings."""
        noise = self.errors.weighed
        if self.n_keys == 1:
            mean, cov = noise.mean(row), noise.covariance(row, row)
        else:
            rows = jnp.maximum(row - jnp.arange(self.n_keys, dtype=row.dtype)[::-1], 0)
            mean, cov = jax.vmap(noise.mean)(rows).ravel(), noise.covariance_matrix(rows)
        return self.errors.mean_share * mean, self.errors.std_share**2 * with_jitter(cov)

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> CellJoint:
        (noise_mean, noise_cov), after = self._noise_at_keys(row), (0, self.system.state_size)
        mean, cov = mean + padded(noise_mean, after)[:, None], cov + padded(noise_cov, after, after)[..., None]
        return CellJoint(mean, cov, self._space(), diagonal(noise_cov)[-self.system.channels :, None])

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        if self.drawn is not None:  # what is not linear in the state is then real noise
            return jnp.zeros(mean.shape[1])
        return (self._unexplained(cov) / diagonal(self._noise_at_keys(row)[1])[-self.system.channels :, None]).max(0)


class Autoregressive(Additive):
    """Gaussian noise made of AR terms, terms in time and biases, whose variance may dwarf what is new in each row.

    Its covariance would lose that to rounding. So the older keys are whitened with a root, and what they predict of
    the newest errors is taken out, before any noise is added to the cells.
    """

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> CellJoint:
        noise_mean = padded(self._noise_at_keys(row)[0], (0, self.system.state_size))
        described = CellJoint(mean + noise_mean[:, None], cov, self._space(), jnp.zeros((self.system.channels, 1)))
        return described._replace(row=row) if needs_stamps(self.errors.weighed) else described

    def _change_of_basis(self, row: Row | None, read: Bool[Array, " readings"]) -> tuple[Square, Square]:
        """A map of the key readings and the state, and the noise's covariance after it."""
        channels, size = self.system.channels, self.system.state_size
        older = jnp.arange(count := len(read) - channels, dtype=jnp.int32)
        errors = GaussianErrors(self.errors.weighed, self.errors.std_share)
        rows, newest = older // channels, jnp.int32(self.n_keys - 1)
        rows, newest = (rows, newest) if row is None else (jnp.maximum(rows + row - newest, 0), row)
        whiten, gain, cov, _ = errors.regression(rows, older % channels, read[:count], newest)
        change = block_diag(whiten, jnp.eye(channels + size)).at[count : len(read), :count].set(-matmul(gain, whiten))
        return change, block_diag(jnp.eye(count), cov, jnp.zeros((size, size)))

    def update(self, described: CellJoint, ys: KeyRows, read: ReadPatterns) -> Update:
        ys, read = ys.reshape(-1, ys.shape[-1]), read.reshape(-1, read.shape[-1])
        change, noise = jax.vmap(partial(self._change_of_basis, described.row), 1, 2)(read)
        # Cells that were saved with the noise in their covariance are taken as they are.
        included, newest = described.noise.any(), slice(len(ys) - self.system.channels, len(ys))
        change, noise = jnp.where(included, jnp.eye(len(change))[..., None], change), jnp.where(included, 0, noise)
        mean = einsum("ijp,jc->icp", change, described.mean)
        cov = einsum("ijp,jkc,lkp->ilcp", change, described.cov, change) + noise[:, :, None]
        changed = jnp.sum(change[: len(ys), : len(ys)] * jnp.nan_to_num(ys)[None], 1)
        readings = jnp.where(jnp.isnan(ys), jnp.nan, changed), read, described.space
        variance = described.noise[..., None] + diagonal(noise, axis=0)[newest, None]
        update = self._given_readings((mean, cov), readings, variance)
        assert update.expected is not None
        centre = update.expected.centre + (jnp.nan_to_num(ys) - changed)[newest, None]
        return update._replace(expected=update.expected._replace(centre=centre))


class StateDependent(Kalman):
    """White Gaussian noise whose law depends on the prediction. Each cell takes the covariance at its mean."""

    def coordinates(self, past: Past, row: Row, u: Inputs) -> tuple[Coordinates, Space]:
        def expected(predicted: Vector) -> ReadingVector:
            law, origin = self.system.reading_law(predicted, row, u)
            return origin + law.channel_means()

        predicted = jnp.where(past.predicted[0] < largest_value(), past.predicted[0], 1)
        space = self.system.space_of_readings(self.system.reading_law(predicted[:, 0], row, u)[0])
        readings = jax.vmap(expected, 1, 1)(predicted)
        coordinates = jnp.concatenate([predicted, readings if past.errors is None else readings + past.errors[0]])
        return coordinates, space.padded(len(predicted), 0)

    def _noise_by_cell(
        self, mean: CellMeans, row: Row, u: Inputs
    ) -> tuple[Bool[Array, " cells"], Float[Array, "channels channels cells"]]:
        """Which cells have a valid law, and the noise's covariance in each."""

        def noise_at(predicted: Prediction) -> Square:
            return gram(self.system.reading_law(predicted, row, u)[0].moments()[1])

        predicted, at_cells = mean[: self.system.prediction_size], jax.vmap(noise_at, 1, 2)
        valid, predicted = with_valid_laws(diagonal(at_cells(detached(predicted)), axis=0), predicted)
        return valid, at_cells(predicted)

    def describe(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> CellJoint:
        first, (valid, noise_cov) = self.system.prediction_size, self._noise_by_cell(mean, row, u)
        space = self.system.space_of_readings(self.system.reading_law(mean[:first, 0], row, u)[0])
        after = 0, self.system.state_size
        # A cell with no valid law expects a reading that never comes.
        invalid = ~valid[None] & (jnp.arange(len(mean) - first) < self.system.channels)[:, None]
        mean = jnp.where(invalid, largest_value(), mean[first:])
        return CellJoint(
            mean, cov[first:, first:] + padded(noise_cov, after, after, (0, 0)), space, diagonal(noise_cov, axis=0)
        )

    def blur(self, mean: CellMeans, cov: CellCovariances, row: Row, u: Inputs) -> PerCell:
        first, noise = self.system.prediction_size, diagonal(self._noise_by_cell(mean, row, u)[1], axis=0)
        _, widening = change_across_cells(self.system, mean[:first], variances_of(cov)[:first], row, u)
        return 2 * widening + (safe_divide(self._unexplained(cov), noise).max(0) if self.drawn is None else 0)


@inlined
def _eliminate(joint: tuple, reading: tuple) -> tuple[tuple, Float[Array, "cells runs"]]:
    """Condition each cell's Gaussian on its first coordinate, for each run. Also the log density of that."""
    (mean, cov), (y, read, space) = joint, reading
    counts = read[None] & (cov[0, 0] != 0)
    variance = jnp.where(counts, cov[0, 0], 1)
    precision = jnp.where(counts, reciprocal(variance), 0)
    residual = space.wrapped(jnp.where(jnp.isnan(y)[None], 0, y[None] - mean[0]))
    exponent = -(residual**2) * (precision / 2)
    if (period := space.period) is not None:  # one turn either way covers a standard deviation of a third of the circle
        turns = jnp.stack([residual, residual - period, residual + period])
        exponents = jnp.where(
            ((jnp.arange(3) == 0)[:, None, None]) | (counts & (period > 0))[None],
            -(turns**2) * (precision / 2)[None],
            -jnp.inf,
        )
        residual, exponent = jnp.sum(jax.nn.softmax(exponents, 0) * turns, 0), jax.nn.logsumexp(exponents, 0)
    gain = cov[1:, 0] * precision[None]
    joint = mean[1:] + gain * residual[None], cov[1:, 1:] - gain[:, None] * cov[0, 1:][None]
    return joint, exponent - jnp.where(counts, jnp.log(variance) + LOG_2PI, 0) / 2


def _eliminate_all(joint: tuple, readings: tuple) -> tuple[tuple, list]:
    """`_eliminate` for each reading in turn. What remains comes first in the result."""
    ys, read, _ = readings
    if len(ys) <= _MOST_UNROLLED_READINGS:
        terms = []
        for i in range(len(ys)):
            joint, term = _eliminate(joint, take(readings, i))
            terms.append(term)
        return joint, terms

    def in_place(joint: tuple, reading: tuple) -> tuple[tuple, Float[Array, "cells runs"]]:
        (mean, cov), term = _eliminate(joint, reading)
        return (jnp.pad(mean, [(0, 1), (0, 0), (0, 0)]), jnp.pad(cov, [(0, 1), (0, 1), (0, 0), (0, 0)])), term

    widened = tuple(
        jnp.broadcast_to(part, (*part.shape[:-1], size))
        for part, size in zip(joint, (ys.shape[1], read.shape[1]), strict=True)
    )
    joint, terms = lax.scan(in_place, widened, readings)
    return joint, list(terms)
