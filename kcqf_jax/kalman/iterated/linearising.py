"""The Kalman filter on a model that is linearised about a given reference, and not about its own predictions."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._support.derivatives import detached
from ..._support.numerics import diagonal, epsilon, gram, joined, matmul, padded, safe_sqrt
from ..._support.relaxation import Proposal, tolerance
from ..._support.roots import Deviations, invertible, psd_cholesky, stacked
from ..._support.spaces import FLAT, Space
from ..._support.trees import take
from ..._support.types import ChannelMask, Inputs, Memory, ReadingVector, Row, Square, Tree, Truth, Vector
from ...continuous import Flow
from ...kernels.conditioning import Gaussian
from ...kernels.transforms import Transform, Transformed, VectorMap, beyond_the_tangent, linearised
from ...readings.by_moments import ByMoments
from ...readings.by_own_law import ByOwnLaw
from ...readings.gaussian import Joint, Update, next_noise
from ...record import Innovation
from ..recursion import KalmanFilter, State

_STRAIGHT = 1e-3  # of what the noise moved the state by


class Moments(NamedTuple):
    """Where to linearise. Sigma points need the covariance, and a Jacobian does not."""

    mean: Float[Array, "*rows size"]
    cov: Float[Array, "*rows size size"] | None


class Reference(NamedTuple):
    """For one row: the state before it, its process noise, and its state."""

    before: Moments
    noise: Moments | None  # None stands for the noise's prediction
    after: Moments


class Anchored(NamedTuple):
    """What `Relinearised` takes in the place of the inputs."""

    inputs: Inputs
    reference: Reference
    sites: Tree = None


def _about(
    transform: Transform, cov: Square | None, offset: Vector, function: VectorMap, law: Gaussian, space: Space
) -> Transformed:
    """Fit a line to the function at `law.mean`, over a spread of `cov`. Pass the law, moved by `offset`, through it."""
    columns = joined([offset[:, None], law.root], 1)
    if cov is None:
        centre, _, linear, rest = linearised(function, Gaussian(law.mean, columns))
        return Transformed(centre, linear[:, 0], linear[:, 1:], rest)
    # Sigma points give the slopes where the reference has spread. Elsewhere the Jacobian stands in.
    root = psd_cholesky(cov)
    fitted = transform(function, Gaussian(law.mean, root), space)
    tangent = linearised(function, Gaussian(law.mean, joined([root, columns], 1))).linear
    magnitudes = jnp.abs(fitted.centre) + jnp.abs(fitted.linear).max(1)
    curved = beyond_the_tangent(fitted.linear, tangent[:, : len(root)], magnitudes)
    whitened = jax.scipy.linalg.solve_triangular(invertible(root), columns, lower=True)
    linear = tangent[:, len(root) :] + matmul(curved, jnp.where(diagonal(root)[:, None] == 0, 0, whitened))
    shift = linear[:, 0] if fitted.shift is None else linear[:, 0] + fitted.shift
    return Transformed(fitted.centre, shift, linear[:, 1:], fitted.rest)


@dataclasses.dataclass(frozen=True)
class AtReference:
    """Takes a row's readings as `plain` does, with `measurement` linearised at the reference."""

    plain: ByMoments

    def joint(self, prior: Gaussian, row: Row, u: Anchored) -> Joint:
        plain, at = self.plain, u.reference.after
        if isinstance(plain, ByOwnLaw):  # it linearises nothing
            return plain.joint(prior, row, u.inputs)
        size = len(at.mean)
        offset = plain.system.space_of_states.difference(prior.mean[:size], at.mean)

        def transform(function: VectorMap, law: Gaussian, space: Space) -> Transformed:
            found = _about(plain.transform, at.cov, offset, function, law, space)
            return found._replace(centre=found.mean, shift=None) if at.cov is None else found

        # With the state's mean at the reference, a noise that depends on the prediction is taken there too.
        moved = prior._replace(mean=joined([at.mean, prior.mean[size:]]))
        joint = dataclasses.replace(plain, transform=transform).joint(moved, row, u.inputs)
        return joint._replace(mean=joined([prior.mean[:size], joint.mean[size:]]))

    def update(
        self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Anchored, read: ChannelMask | None = None
    ) -> Update:
        return self.plain.update(joint, regimes, y, row, u.inputs, read)

    def innovation(
        self, joint: Joint, regimes: Memory, update: Update, y: ReadingVector, row: Row, u: Anchored
    ) -> Innovation:
        return self.plain.innovation(joint, regimes, update, y, row, u.inputs)


@dataclasses.dataclass(frozen=True)
class Relinearised(KalmanFilter):
    """Its model is affine, so its own `transform` is `linearised`. The lines are fitted by that of the `base`."""

    base: KalmanFilter = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, base: KalmanFilter) -> "Relinearised":
        return cls(base.system, linearised, base.n_keys, base.by_density, base=base)

    def updater(self, u: Anchored) -> AtReference:
        return AtReference(self.base.plain_updater(u.inputs))

    def bends(self, states: list[Gaussian], moments: Array, row: Row, u: Anchored) -> Float[Array, " kinds"] | None:
        """Iterating mends a bend on the way to the result. One across the whole spread may hide another peak."""
        return take(self.base.bends(states, moments, row, u.inputs), slice(1))

    def transformed(self, x: Gaussian, w: Gaussian, row: Row, u: Anchored) -> tuple[Transformed, Transformed]:
        system, (before, noise, _) = self.system, u.reference
        space, fit = system.space_of_states, partial(_about, self.base.transform)
        is_white = noise is not None and system.process_noise.white
        noise = Moments(w.mean, None if before.cov is None else gram(w.root)) if noise is None else noise
        of_noise = partial(system.transition, before.mean, row=row, u=u.inputs)
        by_noise = fit(noise.cov, w.mean - noise.mean, of_noise, w._replace(mean=noise.mean), space)
        at = jnp.where(_is_straight(of_noise, w.mean, by_noise, space), w.mean, noise.mean) if is_white else noise.mean
        of_state = partial(system._moved_at_mean, mean=at, row=row, u=u.inputs)
        by_state = fit(before.cov, space.difference(x.mean, before.mean), of_state, x._replace(mean=before.mean), space)
        return by_state._replace(centre=by_noise.centre), by_noise


def _is_straight(of_noise: VectorMap, mean: Vector, line: Transformed, space: Space) -> Truth:
    """Whether the transition is a line in its noise, from the smoothed noise back to the noise's mean.

    The state then sets only the next state's mean and spread. Its slope at the smoothed noise would pull it to wherever
    that spread is largest, since the noise that is needed is least there. So its slope is taken at the noise's mean.
    """
    value, line = detached((of_noise(mean), line))
    moved = jnp.abs(line.mean - line.centre)
    allowed = _STRAIGHT * moved + 32 * epsilon() * (jnp.abs(value) + moved)
    return (jnp.abs(space.difference(value, line.mean)) <= allowed).all()


def arguments_of(kalman: KalmanFilter, state: State, after: Gaussian, row: Row) -> Gaussian:
    """The three parts of a `Reference`, one below the other, in the columns of the predicted state `after`."""
    system, size, state = kalman.system, kalman.system.state_size, Gaussian(state.mean, state.root)
    w, _ = next_noise(system.process_noise, kalman.n_keys, take(state, slice(size, None)), row)
    noise = padded(w.root, (0, 0), (state.root.shape[1] * system.process_noise.white, 0))
    means = state.mean[:size], w.mean, after.mean[:size]
    return Gaussian(joined(means), stacked(state.root[:size], noise, after.root[:size]))


def size_of_arguments(kalman: KalmanFilter) -> int:
    return 2 * kalman.system.state_size + kalman.system.process_noise.size


def _parts_of(base: KalmanFilter, arguments: Gaussian) -> list[Gaussian | None]:
    """A differential equation is solved without its noise, whose effect is taken to be linear."""
    size, end = base.system.state_size, size_of_arguments(base)
    before, noise, after = (
        take(arguments, slice(*ends)) for ends in ((0, size), (size, end - size), (end - size, end))
    )
    return [before, None if isinstance(base.system.model.transition, Flow) else noise, after]


def _moments(base: KalmanFilter, mean: Vector, root: Deviations) -> Moments:
    return Moments(mean, None if base.transform is linearised else gram(root))


def reference_at(base: KalmanFilter, arguments: Gaussian) -> Reference:
    return Reference(*(part and _moments(base, *part) for part in _parts_of(base, arguments)))  # pyright: ignore[reportArgumentType]


def step_towards(base: KalmanFilter, reference: Reference, arguments: Gaussian) -> Proposal:
    """From one row's reference to that law of its arguments. The change is in standard deviations, beyond rounding."""

    def of_part(old: Moments, new: Gaussian, space: Space) -> tuple[Moments, Moments]:
        mean, root = detached(new)
        size = safe_sqrt(space.pooled(jnp.sum(root**2, 1))) + 16 * epsilon() / tolerance() * jnp.abs(mean)
        size = jnp.maximum(size, jnp.finfo(size.dtype).tiny ** 0.45)
        if old.cov is None:
            return Moments(space.difference(new.mean, old.mean), None), Moments(size, None)
        step = Moments(space.difference(new.mean, old.mean), gram(new.root) - old.cov)
        return step, Moments(size, 2 * jnp.outer(size, size))

    spaces = base.system.space_of_states, FLAT, base.system.space_of_states
    parts = zip(reference, _parts_of(base, arguments), spaces, strict=True)
    each = [(None, None) if old is None or new is None else of_part(old, new, space) for old, new, space in parts]
    step, scale = (Reference(*own) for own in zip(*each, strict=True))
    return Proposal(
        step, joined([leaf.ravel() for leaf in jax.tree.leaves(jax.tree.map(jnp.divide, step, scale))]), scale
    )
