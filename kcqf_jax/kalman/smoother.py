"""The Kalman smoother, and paths drawn from it.

Rauch, Tung and Striebel's backward pass inverts the predicted covariance, which noise with memory makes singular, or
nearly. This pass gives the same answer with no inverse. Write the filtered state at a row as mean + root @ e, with e
standard normal. The forward pass records how each row's e depends on the next row's. The backward pass then finds
the distribution of every e given all the readings.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import recomputed
from .._support.draws import Draws
from .._support.numerics import einsum, epsilon, gram, joined, matmul
from .._support.roots import Deviations, project_out, triangular
from .._support.trees import row_numbers
from .._support.types import Inputs, ReadingVector, Row, Series, WholeRuns
from ..engine.system import System
from ..estimate import Estimate
from ..kernels.conditioning import Gaussian
from .recursion import KalmanFilter, State, regimes_of, state_of


class Link(NamedTuple):
    """Given the readings up to a row, the e of the row before is shift + gain @ this row's e + rest @ new normals.

    The numbers that the filter watches follow below that e.
    """

    shift: Float[Array, "*steps linked"]
    gain: Float[Array, "*steps linked whole"]
    rest: Float[Array, "*steps linked _"]
    predicted: Gaussian | None = None  # those numbers before the row's update

    def part(self, rows: slice) -> "Link":
        return Link(self.shift[rows], self.gain[rows], self.rest[rows])

    def given(self, later: Gaussian) -> Gaussian:
        """The law of these numbers, from that of this row's e."""
        mean = self.shift + matmul(self.gain, later.mean)
        return Gaussian(mean, joined([matmul(self.gain, later.root), self.rest], 1))


def linked_step(
    kalman: KalmanFilter, state: State, y: ReadingVector, row: Row, u: Inputs
) -> tuple[State, tuple[Estimate, Float[Array, "n whole"], Link]]:
    """The filter's step. With its estimate come the rows of the root that belong to the user's state, and the link."""
    system, whole, updater = kalman.system, len(state.mean), kalman.updater(u)
    joint = updater.joint(kalman.move(state, row, u), row, u)
    # The last row's e is updated along with the state, as further rows below it.
    longer = joint.with_rows(Gaussian(jnp.zeros(whole), jnp.eye(whole)))
    watched = None if kalman.watch is None else kalman.watch(kalman, state, joint, row)
    update = updater.update(longer if watched is None else longer.with_rows(watched), regimes_of(state), y, row, u)
    rest, _, pivots = project_out(update.root, whole, scales=joint.scales(system.state_size), form=system.form)
    (mean, shift), (root, gain) = jnp.split(update.mean, [whole]), jnp.split(pivots.coefficients.T, [whole])
    estimate = kalman.record(updater, state, joint, update._replace(root=root), y, row, u).as_estimate()
    link = Link(shift, gain, rest, watched)
    return state_of(mean, root, update.regimes), (estimate, root[: system.state_size], link)


def _forward(kalman: KalmanFilter, ys: Series, inputs: Inputs) -> tuple[Estimate, Float[Array, "steps n whole"], Link]:
    step = recomputed(lambda state, row: linked_step(kalman, state, *row))
    return kalman.system.scan_rows(step, kalman.prior(), (ys, row_numbers(ys.shape[0]), inputs))


def step_back(later: Gaussian, link: Link) -> Gaussian:
    """The law of a row's e given all the readings, from that of the next row."""
    mean, rows = link.part(slice(len(later.mean))).given(later)
    return Gaussian(mean, triangular(rows, scales=jnp.full(len(rows), epsilon() ** 0.5)))


class Hindsight(NamedTuple):
    """What the two passes find, for every row."""

    filtered: Estimate
    roots: Float[Array, "steps n whole"]
    links: Link
    normals: Gaussian  # the law of each row's e, given all the readings

    def smoothed(self) -> Estimate:
        """Each row's mean and covariance, given all the readings."""
        mean = self.filtered.mean + einsum("kij,kj->ki", self.roots, self.normals.mean)
        return dataclasses.replace(self.filtered, mean=mean, cov=gram(matmul(self.roots, self.normals.root)))

    def watched(self) -> Gaussian:
        """Likewise for the numbers that the filter watches."""
        below = slice(self.roots.shape[-1], None)
        return jax.vmap(lambda link, later: link.part(below).given(later))(self.links, self.normals)


def look_back(kalman: KalmanFilter, ys: Series, inputs: Inputs) -> Hindsight:
    estimate, roots, links = _forward(kalman, ys, inputs)
    last = Gaussian(jnp.zeros(roots.shape[-1]), jnp.eye(roots.shape[-1]))
    normals = kalman.system.scan_rows(lambda later, link: (step_back(later, link), later), last, links, reverse=True)
    return Hindsight(estimate, roots, links, normals)


def sample_paths(kalman: KalmanFilter, ys: Series, inputs: Inputs, draws: Draws) -> tuple[Estimate, WholeRuns]:
    """The filter's estimates, and `draws.count` paths given all the readings."""
    estimate, roots, links = _forward(kalman, ys, inputs)
    return estimate, paths_from(kalman.system, estimate, roots, links, draws)


def paths_from(
    system: System, filtered: Estimate, roots: Float[Array, "steps n whole"], links: Link, draws: Draws
) -> WholeRuns:
    def backward(normals: Float[Array, "whole paths"], item: tuple[Deviations, Link, Row]) -> tuple:
        root, link, row = item
        link = link.part(slice(len(normals)))
        fresh = matmul(link.rest, draws.part(1).at(row).normal(link.rest.shape[1]))
        return link.shift[:, None] + matmul(link.gain, normals) + fresh, matmul(root, normals)

    last, rows = draws.part(0).normal(roots.shape[-1]), (roots, links, row_numbers(len(roots)))
    return filtered.mean[..., None] + system.scan_rows(backward, last, rows, reverse=True)
