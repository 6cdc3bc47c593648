"""The Kalman smoother, and paths drawn from it.

Rauch, Tung and Striebel's backward pass inverts the predicted covariance, which noise with memory makes singular, or
nearly. This pass gives the same answer with no inverse. Write the filtered state at a row as mean + root @ e, with e
standard normal. The forward pass records how each row's e depends on the next row's. The backward pass then finds
the distribution of every e given all the readings.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import recomputed
from .._support.draws import Draws
from .._support.numerics import einsum, epsilon, gram, joined, matmul, padded
from .._support.roots import Deviations, project_out, stacked, triangular
from .._support.trees import row_numbers
from .._support.types import Inputs, ReadingVector, Row, Series, WholeRuns
from ..estimate import Estimate
from ..kernels.conditioning import Gaussian
from .recursion import KalmanFilter, State, regimes_of, state_of


class Link(NamedTuple):
    """Given the readings up to a row, the e of the row before is shift + gain @ this row's e + rest @ new normals."""

    shift: Float[Array, "*steps whole"]
    gain: Float[Array, "*steps whole whole"]
    rest: Float[Array, "*steps whole _"]


def linked_step(
    kalman: KalmanFilter, state: State, y: ReadingVector, row: Row, u: Inputs
) -> tuple[State, tuple[Estimate, Float[Array, "n whole"], Link]]:
    """The filter's step. With its estimate come the rows of the root that belong to the user's state, and the link."""
    system, whole, updater = kalman.system, len(state.mean), kalman.updater(u)
    joint = updater.joint(kalman.move(state, row, u), row, u)
    # The last row's e is updated along with the state, as further rows below it.
    longer = joint._replace(mean=padded(joint.mean, (0, whole)), states=stacked(joint.states, jnp.eye(whole)))
    update = updater.update(longer, regimes_of(state), y, row, u)
    rest, _, pivots = project_out(update.root, whole, scales=joint.scales(system.state_size), form=system.form)
    (mean, shift), (root, gain) = jnp.split(update.mean, 2), jnp.split(pivots.coefficients.T, 2)
    estimate = kalman.record(updater, state, joint, update._replace(root=root), y, row, u).as_estimate()
    return state_of(mean, root, update.regimes), (estimate, root[: system.state_size], Link(shift, gain, rest))


def _forward(kalman: KalmanFilter, ys: Series, inputs: Inputs) -> tuple[Estimate, Float[Array, "steps n whole"], Link]:
    step = recomputed(lambda state, row: linked_step(kalman, state, *row))
    return kalman.system.scan_rows(step, kalman.prior(), (ys, row_numbers(ys.shape[0]), inputs))


def step_back(later: Gaussian, link: Link) -> Gaussian:
    """The law of a row's e given all the readings, from that of the next row."""
    rows = joined([matmul(link.gain, later.root), link.rest], 1)
    root = triangular(rows, scales=jnp.full(len(rows), epsilon() ** 0.5))
    return Gaussian(link.shift + matmul(link.gain, later.mean), root)


def given_normals(filtered: Estimate, roots: Float[Array, "steps n whole"], normals: Gaussian) -> Estimate:
    """The smoothed estimates, from the law of each row's e."""
    mean = filtered.mean + einsum("kij,kj->ki", roots, normals.mean)
    return dataclasses.replace(filtered, mean=mean, cov=gram(matmul(roots, normals.root)))


def smooth(kalman: KalmanFilter, ys: Series, inputs: Inputs) -> Estimate:
    """Each row's mean and covariance, given all the readings."""
    estimate, roots, links = _forward(kalman, ys, inputs)
    last = Gaussian(jnp.zeros(roots.shape[-1]), jnp.eye(roots.shape[-1]))
    normals = kalman.system.scan_rows(lambda later, link: (step_back(later, link), later), last, links, reverse=True)
    return given_normals(estimate, roots, normals)


def sample_paths(kalman: KalmanFilter, ys: Series, inputs: Inputs, draws: Draws) -> tuple[Estimate, WholeRuns]:
    """The filter's estimates, and `draws.count` paths given all the readings."""
    estimate, roots, links = _forward(kalman, ys, inputs)

    def backward(normals: Float[Array, "whole paths"], item: tuple[Deviations, Link, Row]) -> tuple:
        root, link, row = item
        fresh = matmul(link.rest, draws.part(1).at(row).normal(link.rest.shape[1]))
        return link.shift[:, None] + matmul(link.gain, normals) + fresh, matmul(root, normals)

    last, rows = draws.part(0).normal(roots.shape[-1]), (roots, links, row_numbers(len(ys)))
    return estimate, estimate.mean[..., None] + kalman.system.scan_rows(backward, last, rows, reverse=True)
