"""The augmented Kalman filter, for a model that is linear and an update by moments."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._support.derivatives import detached
from ..._support.numerics import LOG_2PI, diagonal, epsilon, gram, joined, matmul, safe_divide
from ..._support.roots import triangular, widened
from ..._support.types import Inputs, ReadingVector, Row, Scalar, Square
from ...estimate import Estimate, with_infinite_variances
from ...kernels.conditioning import Conditioned, Gaussian, condition, condition_on_many
from ...readings.gaussian import Joint, gaussian_innovation
from ...record import Faults, Innovation, Record
from ..recursion import KalmanFilter
from .carry import Carry, depends_on_free, least_slope, not_compared
from .evidence import Equations, Evidence, Left, Slopes, Solution, product_without_rounding, with_equations

_MOST_GROWTH = 32.0
_FAR = 8.0  # standard deviations from the centre


def widening_for_smoother() -> float:
    """A prior that is this many times as wide as the evidence adds as much error as its rounding does."""
    return epsilon() ** (-1 / 3)


def _conditioned(
    kalman: KalmanFilter, joint: Joint, slopes: Slopes, magnitudes: Slopes, y: ReadingVector
) -> tuple[Conditioned, Equations, Scalar]:
    """The update as if the unknowns were known, what it leaves to be said of them, and the rest of the log density.

    The columns that it works on are zeros, the residuals, and their slopes. The zeros give the density's constant.
    """
    read = ~jnp.isnan(y)
    columns = joined([jnp.zeros((len(y), 1)), (jnp.where(read, y, 0) - joint.expected)[:, None], slopes], 1)
    columns, readings, magnitudes = (jnp.where(read[:, None], own, 0) for own in (columns, joint.readings, magnitudes))
    if joint.stds is None:
        result = condition(joint.states, readings, columns, joint.magnitudes, kalman.system.form)
        shares = safe_divide(jnp.abs(result.root), diagonal(result.root)[None])  # of each reading in the later ones
        magnitudes += matmul(jnp.tril(detached(shares), -1), magnitudes)
    else:
        result = condition_on_many(joint.states, readings, columns, joint.stds, read)
        largest = jnp.linalg.norm(safe_divide(magnitudes, detached(joint.stds)[:, None]), axis=0)
        magnitudes = jnp.broadcast_to(largest, result.misfits[:, 2:].shape)
    stds = diagonal(result.root)
    counted = jnp.where(result.fixed, 0, jnp.log(jnp.where(result.fixed, 1, stds)) + LOG_2PI / 2).sum()
    return (
        result,
        Equations(result.misfits[:, 2:], magnitudes, result.misfits[:, 1], stds),
        result.log_density + counted,
    )


def _with_the_unknowns(joint: Joint, moved: Slopes, seen: Slopes, evidence: Evidence) -> Joint:
    """The whole prediction, from the one that takes them as known, and the slopes of its state and its reading."""
    solution = evidence.solved(least_slope())
    root = solution.root()
    return joint._replace(
        mean=joint.mean + matmul(moved, solution.mean),
        states=joined([matmul(moved, root), joint.states], 1),
        expected=joint.expected + matmul(seen, solution.mean),
        readings=joined([matmul(seen, root), joint.readings], 1),
    )


def _faults_and_innovation(
    kalman: KalmanFilter, predicted: Joint, left: Left, y: ReadingVector, row: Row, u: Inputs
) -> tuple[Faults, Innovation | None]:
    """A reading with no variance of its own is impossible unless it has its one value, to within rounding."""
    size = jnp.nan_to_num(jnp.abs(y) + jnp.abs(predicted.expected)).max() + jnp.abs(predicted.readings).max()
    faults = Faults(impossible=jnp.any((left.stds == 0) & (jnp.abs(left.residuals) > 1000 * epsilon() * size)))
    if not kalman.system.wants_status:
        return faults, None
    singular = jnp.any((left.stds == 0) & ~jnp.isnan(y)) if predicted.stds is None else (predicted.stds == 0).any()
    innovation = gaussian_innovation(kalman.transform, kalman.system, predicted, singular, y, row, u)
    return faults, not_compared(innovation, (left.pivots != 0).any())


def _is_surely_off_centre(solution: Solution, root: Square) -> Bool[Array, " unknowns"]:
    """Each unknown is judged alone. One that is read faintly has a wild mean, though a sum of it is well known."""
    mean, root, free = detached((solution.mean, root, solution.free))
    return (jnp.abs(mean) > _FAR * jnp.linalg.norm(root, axis=1)) & (free == 0).all(1)


def exact_step(
    kalman: KalmanFilter, places: np.ndarray, carry: Carry, y: ReadingVector, row: Row, u: Inputs
) -> tuple[Carry, Estimate]:
    """`places` are those of the unknowns in the state."""
    size, (whole, width), tolerance = kalman.system.state_size, carry.known.root.shape, least_slope()
    joint = kalman.predict(carry.known, row, u)
    by_unit = kalman.predict(Gaussian(carry.known.mean, jnp.eye(whole)), row, u)
    matrices = by_unit.states[:, :whole], by_unit.readings[:, :whole]
    moved, seen = (matmul(matrix, carry.slopes) for matrix in matrices)
    of_moved, of_seen = detached([matmul(jnp.abs(own), jnp.abs(carry.slopes) + carry.changes) for own in matrices])

    result, equations, log_constant = _conditioned(kalman, joint, seen, of_seen, y)
    mean, slopes = joint.mean + result.shifts[:, 1], moved - result.shifts[:, 2:]
    changes = jnp.maximum(carry.changes, jnp.abs(detached(result.shifts[:, 2:])))
    evidence, left = with_equations(carry.evidence, equations, tolerance)
    solution = evidence.solved(tolerance)
    root_of_unknowns, log_volume = solution.root(), solution.log_volume()
    spread = matmul(slopes, root_of_unknowns)

    predicted = _with_the_unknowns(*detached((joint, moved, seen, carry.evidence)))
    faults, innovation = _faults_and_innovation(kalman, predicted, left, y, row, u)
    log_likelihood = log_constant + left.log_density() - (log_volume - carry.log_volume)
    record = Record(
        (mean + matmul(slopes, solution.mean))[:size],
        gram(joined([result.remainder, spread], 1)[:size]),
        faults,
        log_likelihood=jnp.where(faults.impossible, -jnp.inf, log_likelihood),  # pyright: ignore[reportArgumentType, reportCallIssue]
        innovation=innovation,
    )
    unknown = depends_on_free(slopes, of_moved + changes, solution.free, tolerance)[:size]

    # A filter that is sure of its start can be unstable. If its slopes grow, what is fixed therefore joins its root.
    joins = jnp.abs(diagonal(slopes[places])).max() > _MOST_GROWTH
    root = triangular(joined([result.remainder, jnp.where(joins, spread, 0)], 1), scales=joint.scales(size))
    # The centre follows the unknowns, since small residuals keep their digits.
    shift = jnp.where(joins | _is_surely_off_centre(solution, root_of_unknowns), solution.mean, 0)
    means = jnp.where(joins, 0, evidence.means - matmul(evidence.combinations, shift))
    after = Carry(
        Gaussian(mean + matmul(slopes, shift), widened(root, width)),
        jnp.where(joins, product_without_rounding(slopes, solution.free, tolerance), slopes),
        jnp.where(joins, 0, changes),
        evidence._replace(means=means, stds=jnp.where(joins, 0, evidence.stds)),
        carry.centre + shift,
        carry.prior + jnp.where(joins, widening_for_smoother() * detached(root_of_unknowns), 0),
        log_volume,
    )
    return after, with_infinite_variances(record.as_estimate(), unknown)
