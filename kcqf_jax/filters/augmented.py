"""The Kalman recursion on the state together with the memories of both noises.

The user's functions see only the state and the noise's value. The memories move linearly, by their `state_space`.

Looking back, the usual smoother would divide by a covariance that memory makes singular, or nearly. So this one
works on the standard normal vector that a root multiplies. From one row to the next that vector only turns, and
nothing is divided.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._support.derivatives import detached, recomputed
from .._support.draws import Draws
from .._support.numerics import einsum, epsilon, gram, matmul
from .._support.roots import Deviations, project_out, triangular
from .._support.types import Inputs, ReadingVector, Row, Series, Vector, WholeRuns
from ..engine.system import System
from ..estimate import Estimate
from ..method import row_numbers
from .leniency import kalman_innovation
from .square_root import (
    Gaussian,
    Joint,
    Updated,
    expected_reading,
    gaussian_of,
    kalman_update,
    reading_period,
    stacked,
    widened,
    with_errors,
)
from .transforms import Spread, VectorMap

Along = Callable[[VectorMap, Vector, Deviations, Vector | None], Spread]

_FEWEST_FOR_SPARE_COLUMNS = 7


class _Link(NamedTuple):
    """Given the readings up to a row, the vector before it is shift + gain @ the row's own + rest @ fresh normals."""

    shift: Float[Array, " whole"]
    gain: Float[Array, "whole whole"]
    rest: Float[Array, "whole _"]


class Augmented(eqx.Module):
    """It lives only while one call is traced. `along` passes deviations through a function."""

    system: System
    along: Along
    n_keys: int | None

    def _first(self) -> Gaussian:
        mean, root = gaussian_of(self.system.model.initial)
        noises = self.system.process_noise, self.system.measurement_noise
        memories = [noise.state_space(jnp.int32(0), self.n_keys).first for noise in noises if not noise.white]
        root = block_diag(root, *memories)
        return Gaussian(jnp.pad(mean, (0, len(root) - len(mean))), root)

    def start(self) -> Gaussian:
        """A large root has spare columns for fresh noise, so that it is made triangular only now and then."""
        mean, root = self._first()
        return Gaussian(mean, widened(root, 2 * len(mean)) if len(mean) >= _FEWEST_FOR_SPARE_COLUMNS else root)

    def _predict(self, state: Gaussian, row: Row, u: Inputs) -> Joint:
        system, space = self.system, self.system.process_noise.state_space(row, self.n_keys)
        size, ends = system.state_size, [system.state_size, system.state_size + len(space.carry)]
        (x, memory, later), (x_rows, memory_rows, later_rows) = (jnp.split(part, ends) for part in state)

        w = space.mean + matmul(space.output, memory)
        w_rows = jnp.concatenate([matmul(space.output, memory_rows), space.fresh], 1)
        by_state = self.along(lambda x: system.transition(x, w, row, u), x, x_rows, None)
        by_noise = self.along(lambda w: system.transition(x, w, row, u), w, w_rows, None)
        slope = widened(by_state.slope, w_rows.shape[1]) + by_noise.slope
        mean = jnp.concatenate([by_state.centre + by_state.shift + by_noise.shift, matmul(space.carry, memory), later])
        rows = stacked(
            jnp.concatenate([slope, by_state.bend, by_noise.bend], 1),
            jnp.concatenate([matmul(space.carry, memory_rows), space.drive], 1),
            later_rows,
        )

        period = reading_period(system, mean[:size], row, u)
        reading = self.along(partial(expected_reading, system, row=row, u=u), mean[:size], rows[:size], period)
        readings = jnp.concatenate([reading.slope, reading.bend], 1)
        return with_errors(system, mean, rows, reading.centre + reading.shift, readings, self.n_keys, row, u)

    def _estimate(self, joint: Joint, update: Updated, y: ReadingVector, row: Row, u: Inputs) -> Estimate:
        system, size = self.system, self.system.state_size
        prior = detached(Gaussian(joint.mean[:size], joint.states[:size]))
        predicted = self.along(partial(system.measurement, row=row, u=u), *prior, system.measurement_noise.period)
        std = jnp.linalg.norm(jnp.concatenate([predicted.slope, predicted.bend], 1), axis=1)
        expected = joint.prediction
        innovation = kalman_innovation(
            system, predicted.centre + predicted.shift, std, expected, y, update.log_likelihood, update.singular, row, u
        )
        mean, cov = update.mean[:size], gram(update.deviations[:size])
        return Estimate(mean, cov, update.status, log_likelihood=update.log_likelihood, innovation=innovation)

    def step(self, state: Gaussian, y: ReadingVector, row: Row, u: Inputs) -> tuple[Gaussian, Estimate]:
        joint = self._predict(state, row, u)
        update = kalman_update(self.system, joint, y, row, u)
        root = _narrowed(update.deviations, joint.scales(self.system.state_size), state.root.shape[1], row)
        return Gaussian(update.mean, root), self._estimate(joint, update, y, row, u)

    def _linked_step(
        self, state: Gaussian, y: ReadingVector, row: Row, u: Inputs
    ) -> tuple[Gaussian, tuple[Estimate, Deviations, _Link]]:
        """`step`, with the last row's standard normal vector carried along below the state."""
        whole, joint = len(state.mean), self._predict(state, row, u)
        longer = joint._replace(mean=jnp.pad(joint.mean, (0, whole)), states=stacked(joint.states, jnp.eye(whole)))
        update = kalman_update(self.system, longer, y, row, u)
        rest, _, pivots = project_out(
            update.deviations, whole, jnp.zeros((2 * whole, 0)), scales=joint.scales(self.system.state_size)
        )
        (mean, shift), (root, gain) = jnp.split(update.mean, 2), jnp.split(pivots.coefficients.T, 2)
        estimate = self._estimate(joint, update, y, row, u)
        return Gaussian(mean, root), (estimate, root[: self.system.state_size], _Link(shift, gain, rest))

    def _linked_run(self, ys: Series, inputs: Inputs) -> tuple[Estimate, Float[Array, "steps n whole"], _Link]:
        forward = recomputed(lambda state, item: self._linked_step(state, *item))
        return lax.scan(forward, self._first(), (ys, row_numbers(len(ys)), inputs))[1]

    def sample_paths(self, ys: Series, inputs: Inputs, draws: Draws) -> tuple[Estimate, WholeRuns]:
        estimate, roots, links = self._linked_run(ys, inputs)

        def backward(vectors: Float[Array, "whole paths"], item: tuple[Deviations, _Link, Row]) -> tuple:
            root, link, row = item
            fresh = matmul(link.rest, draws.part(1).at(row).normal(link.rest.shape[1]))
            return link.shift[:, None] + matmul(link.gain, vectors) + fresh, matmul(root, vectors)

        last = draws.part(0).normal(roots.shape[-1])
        deviations = lax.scan(backward, last, (roots, links, row_numbers(len(ys))), reverse=True)[1]
        return estimate, estimate.mean[..., None] + deviations

    def smooth(self, ys: Series, inputs: Inputs) -> Estimate:
        estimate, roots, links = self._linked_run(ys, inputs)
        whole = roots.shape[-1]

        def merged(*roots: Deviations) -> Deviations:
            return triangular(jnp.concatenate(roots, 1), scales=jnp.full(whole, epsilon() ** 0.5))

        def backward(later: Gaussian, link: _Link) -> tuple[Gaussian, Gaussian]:
            spread = merged(matmul(link.gain, later.root), link.rest)
            return Gaussian(link.shift + matmul(link.gain, later.mean), spread), later

        vectors = lax.scan(backward, Gaussian(jnp.zeros(whole), jnp.eye(whole)), links, reverse=True)[1]
        mean = estimate.mean + einsum("kij,kj->ki", roots, vectors.mean)
        return dataclasses.replace(estimate, mean=mean, cov=gram(matmul(roots, vectors.root)))


def _narrowed(rows: Float[Array, "size _"], scales: Vector, width: int, row: Row) -> Float[Array, "size _"]:
    """A root of that width. The new columns take the place of spare ones for as long as there are any."""
    added, spare = rows.shape[1] - width, width - len(rows)

    def compress() -> Deviations:
        return widened(triangular(rows, scales=scales), width)

    def fill_spare() -> Deviations:
        return jnp.concatenate([rows[:, width:], rows[:, : width - added]], 1)

    if added == 0 or added > spare:
        return compress() if added else rows
    return lax.cond((row + 1) % (spare // added + 1) == 0, compress, fill_spare)
