"""The Kalman filter and smoother, parallel in time.

The K rows are cut into blocks of about log K. Every block is summed up as one `Segment`, and an associative scan
joins those, which gives the state before each block. From there the ordinary filter runs through all blocks side by
side. Each of the three stages takes about log K steps.

To sum up a block the model must be affine, or else linearised where the filter will be. That depends on the states
before the blocks, so the first two stages are repeated until those settle. The result is then the sequential filter's.
Whether it is can be seen: each block must end in the state that the next began with.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.derivatives import detached, recomputed
from .._support.fixed_point import fixed_point
from .._support.loops import even_blocks, from_blocks, in_blocks
from .._support.numerics import epsilon, gram, joined, small_matmul
from .._support.roots import Deviations, invertible
from .._support.spaces import Space
from .._support.trees import either, repeated, row_numbers
from .._support.types import Inputs, ReadingVector, Series, Square, Tree, Truth, Vector
from ..estimate import Estimate
from ..kernels.conditioning import Gaussian, condition, condition_on_many
from ..kernels.segments import Evidence, Segment, composed, compressed, joined_so_far, narrowed, normals_given
from ..kernels.transforms import beyond_the_tangent, linearised
from ..readings.gaussian import Joint
from ..record import unless_settled
from . import smoother
from .recursion import KalmanFilter

T = TypeVar("T")
States = Float[Array, "blocks whole _"]  # a Gaussian for each block, as [mean, root]
_MOST_MISMATCH = 0.01  # standard deviations


class _Rows(NamedTuple):
    """Of all blocks, of one block, or one row."""

    ys: Float[Array, "*rows channels"]
    numbers: Int[Array, "*rows"]
    inputs: Inputs
    real: Bool[Array, "*rows"]  # the last block may end in padding


def _in_blocks(kalman: KalmanFilter, ys: Series, inputs: Inputs) -> _Rows:
    steps, data_rows = len(ys), kalman.system.data_rows
    number, size = even_blocks(steps, max(2 * steps.bit_length() // 3, 4))
    real = row_numbers(number * size).reshape(number, size) < (steps if data_rows is None else data_rows)
    return _Rows(*in_blocks((ys, row_numbers(steps), inputs), number, size), real)


def _through_block(step: Callable[..., tuple[T, Tree]], first: T, rows: _Rows) -> tuple[T, Tree]:
    """Scan `step(carry, y, row, u)`. Padding leaves the carry as it is."""

    def unless_padding(carry: T, row: _Rows) -> tuple[T, Tree]:
        after, output = step(carry, *row[:3])
        return either(row.real, after, carry), output

    return lax.scan(recomputed(unless_padding), first, rows)


def _packed(state: Gaussian) -> Float[Array, "*blocks whole _"]:
    return jnp.concatenate([state.mean[..., None], state.root], -1)


def _unpacked(states: Float[Array, "*blocks whole _"]) -> Gaussian:
    return Gaussian(states[..., 0], states[..., 1:])


def _by_jacobians(kalman: KalmanFilter, mean: Vector, row: Array, u: Inputs) -> Joint:
    """A row's affine model. With a unit root before it, the first columns of its roots are slopes."""
    return dataclasses.replace(kalman, transform=linearised).predict(Gaussian(mean, jnp.eye(len(mean))), row, u)


def _as_the_filter_sees_it(kalman: KalmanFilter, state: Gaussian, row: Array, u: Inputs) -> Joint:
    """The affine model that gives this state the filter's own prediction."""
    tangent, whole = _by_jacobians(kalman, state.mean, row, u), len(state.mean)
    if kalman.transform is linearised:
        return tangent
    joint = kalman.predict(state, row, u)

    def with_slopes(rows: Deviations, mean: Vector, jacobian: Deviations) -> Deviations:
        """Sigma points give the slopes where the state has spread. Elsewhere the Jacobian stands in."""
        of_jacobian = small_matmul(jacobian[:, :whole], state.root)
        curved = beyond_the_tangent(rows[:, :whole], of_jacobian, jnp.abs(mean) + jnp.abs(rows).max(1))
        change = jax.scipy.linalg.solve_triangular(invertible(state.root), curved.T, lower=True, trans="T").T
        return joined([jacobian[:, :whole] + change, rows[:, whole:]], 1)

    states = with_slopes(joint.states, joint.mean, tangent.states)
    return joint._replace(states=states, readings=with_slopes(joint.readings, joint.expected, tangent.readings))


def _least_noise(model: Joint, excess: Vector) -> Vector:
    """For a reading that the state before its segment fixes exactly, and which would say infinitely much about that.

    It is a thousandth of what one row's process noise does to the reading, or failing that the reading's rounding.
    """
    whole = len(model.mean)
    moved = jnp.abs(model.readings[:, :whole]) * jnp.abs(model.states[:, whole:]).max(1)[None]
    return detached(
        3 * epsilon() ** 0.5 * moved.sum(1) + epsilon() * (jnp.abs(model.expected) + jnp.abs(excess) + 1e-7)
    )


def _one_row_longer(
    mean: Float[Array, "whole _"], root: Square, model: Joint, at: Vector, y: ReadingVector, kalman: KalmanFilter
) -> tuple[Float[Array, "whole _"], Square, Evidence]:
    """A segment's mean and root after one more row, and that row's evidence. `model` was linearised `at` a state."""
    whole, read = len(root), ~jnp.isnan(y)
    deviation = joined([kalman.space(whole).difference(mean[:, :1], at[:, None]), mean[:, 1:]], 1)

    def through(constant: Vector, rows: Deviations) -> tuple[Deviations, Deviations]:
        moved = composed(joined([constant[:, None], rows[:, :whole]], 1), deviation)
        return moved, joined([small_matmul(rows[:, :whole], root), rows[:, whole:]], 1)

    mean, states = through(model.mean, model.states)
    excess, readings = through(-model.space.wrapped(jnp.where(read, y - model.expected, 0)), model.readings)
    if model.stds is None:
        exact = (readings == 0).all(1)
        readings = joined([readings, jnp.diag(jnp.where(exact, _least_noise(model, excess[:, 0]), 0))], 1)
        readings, excess = (jnp.where(read[:, None], rows, 0) for rows in (readings, excess))
        result = condition(states, readings, -excess, jnp.abs(readings))
    else:
        result = condition_on_many(states, readings, -excess, model.stds, read)
    return mean + result.shifts, narrowed(result.remainder, kalman.system.state_size), result.whitened


@dataclasses.dataclass(frozen=True)
class ParallelFilter:
    """A `KalmanFilter` over all rows at once. Unless `affine`, it linearises up to `most_repeats` times."""

    kalman: KalmanFilter
    affine: bool
    most_repeats: int

    @property
    def _state_size(self) -> int:
        return self.kalman.system.state_size

    def _space(self, states: States) -> Space:
        return self.kalman.space(states.shape[1])

    def _mismatched(self, starts: States, ends: Gaussian, rows: _Rows, tolerance: float) -> Bool[Array, " blocks"]:
        mean = self._space(starts).nearest_to(jnp.roll(starts[..., 0], -1, 0), ends.mean, axis=1)
        return _mismatched(starts, _packed(Gaussian(mean, ends.root)), rows, tolerance)

    def _summed_up(self, start: Gaussian, rows: _Rows) -> tuple[Segment, Gaussian | None]:
        """One block as a segment, of the state less `start.mean`. If not affine, also where the filter ends."""

        def step(carry: tuple, y: ReadingVector, row: Array, u: Inputs) -> tuple[tuple, Evidence]:
            mean, root, state = carry
            if state is None:
                at, model = mean[:, 0], _by_jacobians(self.kalman, mean[:, 0], row, u)
            else:
                kalman, u = self.kalman.for_row(state, y, row, u)
                at, model = state.mean, _as_the_filter_sees_it(kalman, state, row, u)
                state = kalman.step(state, y, row, u)[0]
            mean, root, evidence = _one_row_longer(mean, root, model, at, y, self.kalman)
            return (mean, root, state), evidence

        slopes = jnp.eye(len(start.mean))
        root = 0 * slopes
        if self.kalman.system._clock is not None:
            # No time passes before the first row, so its reading may have no noise of its own. It needs the prior.
            slopes, root = either(rows.numbers[0] == 0, (root, start.root), (slopes, root))
        first = _packed(Gaussian(start.mean, slopes)), root, None if self.affine else start
        (mean, root, end), evidence = _through_block(step, first, rows)
        evidence = jnp.where(rows.real[:, None, None], evidence, 0)
        return Segment(mean, root, compressed(evidence.reshape(-1, evidence.shape[-1]))), end

    def _segments(self, starts: States, rows: _Rows) -> tuple[Segment, Gaussian | None]:
        """Each block's, with the state after it measured from the next block's start."""
        segments, ends = jax.vmap(self._summed_up)(_unpacked(starts), rows)
        following = joined([starts[1:, :, :1], starts[-1:, :, :1]])
        offsets = self._space(starts).difference(segments.mean[..., :1], following, axis=1)
        return segments._replace(mean=joined([offsets, segments.mean[..., 1:]], 2)), ends

    def _improved(self, prior: Gaussian, rows: _Rows, starts: States) -> tuple[States, Truth]:
        """Better states before the blocks, and whether those given were already right."""
        starts = starts.at[0].set(_packed(prior))
        segments, ends = self._segments(starts, rows)
        first = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:1]), segments)._replace(root=prior.root[None])
        before = jax.tree.map(lambda one, others: joined([one, others[:-1]]), first, segments)
        so_far = joined_so_far(before, self._state_size)
        better = _packed(Gaussian(starts[..., 0] + so_far.mean[..., 0], so_far.root))
        if ends is None:
            return better, jnp.asarray(True)
        # A block that was linearised far from the truth may blow up. Those after it then keep their starts.
        better = jnp.where(jnp.isfinite(better).all((1, 2), keepdims=True), better, starts)
        return better, ~self._mismatched(starts, ends, rows, 3 * epsilon() ** 0.5).any()

    @jax.named_scope("states_before_blocks")
    def _starts(self, rows: _Rows) -> States:
        prior = self.kalman.prior()
        improve, first = functools.partial(self._improved, prior, rows), repeated(_packed(prior), len(rows.real))
        if len(first) == 1:
            return first
        if self.affine:
            return improve(first)[0]
        return fixed_point(improve, first, self.most_repeats, _scale_of)

    def filter(self, ys: Series, inputs: Inputs) -> Estimate:
        """What the sequential filter gives."""

        def step(state: Gaussian, *row: Tree) -> tuple[Gaussian, Estimate]:
            state, record = self.kalman.step(state, *row)
            return state, record.as_estimate()

        rows = _in_blocks(self.kalman, ys, inputs)
        starts = self._starts(rows)
        ends, estimates = jax.vmap(functools.partial(_through_block, step))(_unpacked(starts), rows)
        unconverged = lax.cummax(self._mismatched(starts, ends, rows, _MOST_MISMATCH).astype(jnp.int32)) > 0
        return _flagged(estimates, unconverged, len(ys))

    def look_back(self, ys: Series, inputs: Inputs) -> smoother.Hindsight:
        """What the sequential smoother gives. A scan in reverse finds what later readings say of each block."""
        rows = _in_blocks(self.kalman, ys, inputs)
        starts = self._starts(rows)
        linked = functools.partial(_through_block, functools.partial(smoother.linked_step, self.kalman))
        ends, (estimates, roots, links) = jax.vmap(linked)(_unpacked(starts), rows)
        evidence = joined_so_far(self._segments(starts, rows)[0], self._state_size, reverse=True).evidence
        later = joined([evidence[1:], jnp.zeros_like(evidence[:1])])
        offsets = self._space(starts).difference(ends.mean, jnp.roll(starts[..., 0], -1, 0), axis=1)
        last = jax.vmap(normals_given)(later, Gaussian(offsets, ends.root))

        def backward(later: Gaussian, row: tuple[smoother.Link, Truth]) -> tuple[Gaussian, Gaussian]:
            return either(row[1], smoother.step_back(later, row[0]), later), later

        normals = jax.vmap(lambda last, *rows: lax.scan(backward, last, rows, reverse=True)[1])(last, links, rows.real)
        unconverged = self._mismatched(starts, ends, rows, _MOST_MISMATCH).any()
        filtered = _flagged(estimates, jnp.broadcast_to(unconverged, len(starts)), len(ys))
        return smoother.Hindsight(filtered, *from_blocks((roots, links, normals), len(ys)))


def _scale_of(states: States) -> Float[Array, "blocks whole 1"]:
    std = jnp.linalg.norm(states[..., 1:], axis=-1, keepdims=True)
    return jnp.where(std > 0, std, 1)


def _mismatched(starts: States, ends: States, rows: _Rows, tolerance: float) -> Bool[Array, " blocks"]:
    """Which blocks start more than `tolerance` standard deviations from the last one's end, rounding aside."""
    earlier, start, end = detached((starts[:-1], starts[1:], ends[:-1]))
    std = jnp.linalg.norm(end[..., 1:], axis=-1)
    rounding = 16 * epsilon() * (jnp.abs(earlier).max(-1) + jnp.abs(end).max(-1))
    # A component that spans few floats passes its rounding on to the others, unless it is known exactly.
    floats_in_std = std / (epsilon() * jnp.abs(end[..., 0]))
    passed_on = jnp.where(floats_in_std > 4, 4 / floats_in_std, 0).max(1, keepdims=True)
    allowed = (tolerance + passed_on) * std + rounding
    allowed_cov = allowed[:, :, None] * (std + allowed)[:, None]
    cov_differs = jnp.abs(gram(start[..., 1:]) - gram(end[..., 1:])) > allowed_cov + allowed_cov.mT
    differs = (jnp.abs(start[..., 0] - end[..., 0]) > allowed).any(1) | cov_differs.any((1, 2))
    differs |= jnp.isfinite(start).all((1, 2)) != jnp.isfinite(end).all((1, 2))
    return joined([jnp.zeros(1, bool), differs & rows.real[1:, 0]])


def _flagged(estimates: Estimate, unconverged: Bool[Array, " blocks"], steps: int) -> Estimate:
    """The rows of all blocks in order."""
    return from_blocks(unless_settled(estimates, jnp.broadcast_to(unconverged[:, None], estimates.status.shape)), steps)
