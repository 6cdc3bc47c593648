"""Fit a quadratic to noisy values of the log-likelihood. It gives both a step to the maximum and the errors.

Each round evaluates opposite pairs of points about a centre, in one `vmap` and with one key. The frame that places
them is then stretched so that they lie about a standard error out: near enough for the quadratic to hold, and far
enough to rise above the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._support.calls import filter_jit
from .._support.loops import map_in_blocks
from .._support.numerics import matmul, push, safe_divide
from .._support.trees import either
from .._support.types import Row, Scalar, Square, Truth, Vector
from .objective import Objective, sizes_of

_MOST_PARAMETERS = 20
_ROUNDS_KEPT = 8
_AT_ONCE = 32
_DISTANCES = 0.25, 1.0, 1.3, 1.15  # in the frame
_LONGEST_STEP = 3.0  # in the frame


class Quadratic(NamedTuple):
    """At centre + frame @ z, the log-likelihood has risen by slope @ z - z @ curvature @ z / 2."""

    frame: Square
    slope: Vector
    curvature: Square
    noise: Scalar  # of one value
    slope_error: Scalar
    curvature_error: Scalar


class Search(NamedTuple):
    number: Row  # of the next round
    centre: Vector
    frame: Square
    widest: Vector  # how far the frame may reach along each parameter
    points: Float[Array, "rounds points size"]  # the newest round first
    values: Float[Array, "rounds points"]  # log-likelihoods; -inf where there is none
    fitted: Quadratic
    settled: Row  # for how many rounds in a row the centre and the frame have hardly changed
    losses: Float[Array, " steps"]

    @property
    def reach(self) -> Scalar:
        """How many standard errors out the points should lie."""
        return jnp.clip(2 * jnp.sqrt(self.fitted.noise), 0.3, 1.8)


def first_search(point: Vector, steps: int) -> Search:
    size = len(point)
    if size > _MOST_PARAMETERS:
        raise ValueError(
            f"params must hold at most {_MOST_PARAMETERS} floats to go by the likelihood's values alone, but holds "
            f"{size}. Hold the others fixed inside build."
        )
    points, infinite = (
        jnp.zeros((_ROUNDS_KEPT, 2 * max(8, size * (size + 3) // 2 + 3), size)),
        jnp.asarray(jnp.inf, float),
    )
    unknown = Quadratic(jnp.eye(size), jnp.zeros(size), jnp.zeros((size, size)), infinite, infinite, infinite)
    frame, widest = jnp.diag(0.15 * sizes_of(point)), 3 * jnp.maximum(jnp.abs(point), 1)
    values = jnp.full(points.shape[:2], -jnp.inf, float)
    return Search(jnp.int32(0), point, frame, widest, points, values, unknown, jnp.int32(0), jnp.zeros(steps))


def _design(objective: Objective, search: Search) -> Float[Array, "points size"]:
    """Random directions at a few distances, each with its opposite."""
    pairs, size = search.points.shape[1] // 2, len(search.centre)
    directions = jax.random.normal(jax.random.fold_in(objective.key, ~search.number), (pairs, size))
    lengths = np.resize(_DISTANCES, pairs) * size**0.5
    offsets = directions * (lengths / jnp.linalg.norm(directions, axis=1))[:, None]
    return search.centre[None] + matmul(jnp.concatenate([offsets, -offsets]), search.frame.T)


def _scatter_near_the_centres(
    residuals: Float[Array, "rounds points"], weights: Float[Array, "rounds points"]
) -> Scalar:
    """The noise of one value. Farther out the quadratic's own misfit would pass for noise, and widen the frame."""
    inner = np.tile(np.arange(residuals.shape[1] // 2) % len(_DISTANCES) == 0, 2)
    residuals, roots = residuals[:, inner], jnp.sqrt(weights[:, inner])
    level = safe_divide(jnp.sum(roots * residuals, 1), jnp.sum(roots**2, 1))
    spare = jnp.sum(roots**2) - jnp.sum(roots.max(1) ** 2)
    return jnp.linalg.norm(residuals - roots * level[:, None]) / jnp.sqrt(jnp.maximum(spare, 1))


def _regress(search: Search) -> Quadratic:
    """Weighted least squares, with a level for each round's key. Far points and very low values count for little."""
    (rounds, points, size), finite = search.points.shape, jnp.isfinite(search.values)
    z = jnp.linalg.solve(search.frame, (search.points - search.centre[None, None]).reshape(-1, size).T).T
    values = jnp.where(finite, search.values - jnp.nan_to_num(search.values.max(1, keepdims=True)), 0)
    typical = jnp.nanmedian(jnp.where(finite, -values, jnp.nan), 1, keepdims=True) + 2
    nearness = 1 / (1 + (jnp.sum(z**2, 1).reshape(rounds, points) / (3 * size)) ** 4)
    weights = jnp.where(finite, nearness / (1 + (values / (3 * typical)) ** 4), 0)

    first, second = np.triu_indices(size)
    terms = jnp.concatenate([z, -z[:, first] * z[:, second] * np.where(first == second, 0.5, 1)[None]], 1)
    table = jnp.concatenate([terms.reshape(rounds, points, -1), values[..., None]], -1)
    table = jnp.where(weights[..., None] > 1e-6, table, 0)
    level = jnp.sum(weights[..., None] * table, 1, keepdims=True) / (weights.sum(1)[:, None, None] + 1e-12)
    table = (jnp.sqrt(weights)[..., None] * (table - level)).reshape(rounds * points, -1)
    inverse = jnp.linalg.inv(matmul(table[:, :-1].T, table[:, :-1]) + 1e-4 * jnp.eye(terms.shape[1]))
    solution = matmul(inverse, matmul(table[:, :-1].T, table[:, -1]))
    spare = weights.sum() - terms.shape[1] - weights.max(1).sum()
    residuals = table[:, -1] - matmul(table[:, :-1], solution)
    errors = jnp.linalg.norm(residuals) * jnp.sqrt(jnp.diag(inverse) / jnp.maximum(spare, 1))
    noise = _scatter_near_the_centres(residuals.reshape(rounds, points), weights)
    curvature = jnp.zeros((size, size)).at[first, second].set(solution[size:]).at[second, first].set(solution[size:])
    return Quadratic(search.frame, solution[:size], curvature, noise, errors[:size].max(), errors[size:].max())


def _moved(search: Search, climbing: Truth) -> Search:
    """Step towards the quadratic's maximum, and stretch the frame to suit it."""
    bends, axes = jnp.linalg.eigh(search.fitted.curvature)
    slope = jnp.where(climbing, matmul(search.fitted.slope, axes), 0)
    least = jnp.maximum(jnp.abs(slope) / _LONGEST_STEP, 2 * search.fitted.curvature_error + 0.05 * search.reach**2)
    step = slope / jnp.maximum(bends, least)
    # While the maximum is far away the frame stays long in its direction.
    wanted = jnp.maximum(search.reach / jnp.sqrt(jnp.maximum(bends, 1e-6)), jnp.abs(step) / 2)
    frame = matmul(search.frame, axes)
    room = jnp.min(jnp.maximum(search.widest, jnp.abs(search.centre) / 2)[:, None] / jnp.abs(frame), 0)
    stretch = jnp.minimum(jnp.clip(wanted, 1 / 3, 2), jnp.maximum(room, 1))
    gains_little = jnp.sum(slope * step) < jnp.clip(search.fitted.noise, 0.004, 0.1)
    settled = gains_little & (jnp.abs(jnp.log(stretch)) < 0.3).all() & (jnp.abs(step) < 2).all()
    return search._replace(
        centre=search.centre + matmul(frame, step),
        frame=frame * stretch[None],
        settled=jnp.where(settled, search.settled + 1, 0),
    )


def _after_failures(search: Search, climbing: Truth) -> Search:
    """Many points had no likelihood: draw in about the best, or if there is none look farther."""
    values = search.values[0]
    found = jnp.isfinite(values).any()
    centre = jnp.where(found & climbing, search.points[0, jnp.argmax(values)], search.centre)
    frame = search.frame * jnp.where(found | ~climbing, 0.6, 1.5)
    return search._replace(centre=centre, frame=frame, settled=jnp.zeros_like(search.settled))


def is_precise(search: Search, climbing: Truth) -> Truth:
    """Whether the maximum is known to a twentieth of its standard error, or the curvature to 6%."""
    *_, slope_error, curvature_error = search.fitted
    small = jnp.where(climbing, slope_error < 0.05 * search.reach, curvature_error < 0.06 * search.reach**2)
    return ((search.settled >= 2) & small) | (search.settled >= _ROUNDS_KEPT)


@filter_jit
def explore(objective: Objective, search: Search, until: Row, climbing: Truth) -> Search:
    """Take the rounds before `until`, or as many as it needs. Unless `climbing`, the centre stays where it is."""

    def log_likelihoods(points: Float[Array, "points size"], number: Row) -> Float[Array, " points"]:
        return -objective.rows * jax.vmap(objective.loss, (0, None))(points, number)

    def one_round(search: Search) -> Search:
        points = _design(objective, search)
        values = map_in_blocks(lambda block: log_likelihoods(block, search.number), points, _AT_ONCE)
        later = jnp.arange(len(search.losses)) >= search.number
        search = search._replace(
            number=search.number + 1,
            points=push(search.points, points),
            values=push(search.values, values),
            losses=jnp.where(later, -values[0] / objective.rows, search.losses),
        )
        fitted = _regress(search)
        search = search._replace(fitted=fitted._replace(noise=fitted.noise * objective.noisy))
        moved = _moved(search, climbing)
        usable = (jnp.isfinite(values).mean() > 0.8) & jnp.isfinite(moved.centre).all()
        return either(usable, moved, _after_failures(search, climbing))

    return lax.while_loop(lambda search: (search.number < until) & ~is_precise(search, climbing), one_round, search)
