"""One step of a Markov chain. Each kernel takes its sizes and directions from a pool of earlier draws."""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._support.checks import import_extra
from .._support.numerics import epsilon, gram, matmul
from .._support.types import External, Memory, RandomKey, Scalar, Square, Truth, Vector
from .target import Draw, Target

_DEGREES = 6.0  # of the Student's t that proposes anywhere. Its tails should be heavier than the posterior's.
_BETWEEN_PEAKS = 0.25  # the share of the other proposals that may lead from one peak to another
_ACCEPTANCE = 0.85  # that NUTS aims for
_MOST_DOUBLINGS = 8


def blackjax() -> External:
    return import_extra("blackjax", "infer")


class Pool(NamedTuple):
    """Earlier draws, with their mean and a lower-triangular root of their covariance."""

    points: Float[Array, "points size"]
    mean: Vector
    root: Square

    @staticmethod
    def of(points: Float[Array, "points size"]) -> "Pool":
        """Few draws of many parameters show correlations that are not there, so those are shrunk."""
        (count, size), mean = points.shape, points.mean(0)
        std = points.std(0) + 8 * epsilon() * jnp.abs(mean) + 1e-18
        shrinkage = min((size / count) ** 2 + 1e-5, 1.0)
        correlation = gram(((points - mean[None]) / std[None]).T) / count
        correlation = jnp.where(jnp.eye(size, dtype=bool), 1, (1 - shrinkage) * correlation)
        return Pool(points, mean, std[:, None] * jnp.linalg.cholesky(correlation))

    def standardised(self, point: Vector) -> Vector:
        return solve_triangular(self.root, point - self.mean, lower=True)


class Step(NamedTuple):
    draw: Draw
    memory: Memory  # what else the kernel keeps of that draw
    acceptance: Scalar  # the figure that the kernel is tuned by
    diverged: Truth


class Kernel(eqx.Module):
    """Its *tuning* changes only while a chain warms up."""

    most_steps_per_draw: ClassVar[int]

    def first_memory(self, draw: Draw) -> Memory:
        return None

    @abc.abstractmethod
    def first_tuning(self, last: Memory = None) -> Memory:
        """For a new pool. `last` is the tuning that suited the one before."""

    @abc.abstractmethod
    def tuned(self, tuning: Memory, acceptance: Scalar) -> Memory: ...

    @abc.abstractmethod
    def step(
        self, target: Target, pool: Pool, tuning: Memory, is_warm: Truth, key: RandomKey, draw: Draw, memory: Memory
    ) -> Step: ...


class NoUTurns(Kernel):
    """Hamiltonian Monte Carlo. The pool's covariance is its metric, and its memory is the gradient."""

    most_steps_per_draw: ClassVar[int] = 1

    @staticmethod
    def _dual_averaging() -> External:
        return blackjax().adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)

    def first_memory(self, draw: Draw) -> Vector:
        """Any gradient will do until the first move, and the right one would have to be compiled once more."""
        return jnp.zeros_like(draw.point)

    def first_tuning(self, last: Memory = None) -> Memory:
        begin, _, step_size_of = self._dual_averaging()
        tuning = begin(step_size := 0.3 if last is None else step_size_of(last))
        tuning = tuning._replace(log_step_size_avg=jnp.log(step_size))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tuning)

    def tuned(self, tuning: Memory, acceptance: Scalar) -> Memory:
        return self._dual_averaging()[1](tuning, acceptance)

    def step(
        self, target: Target, pool: Pool, tuning: Memory, is_warm: Truth, key: RandomKey, draw: Draw, memory: Vector
    ) -> Step:
        def log_posterior(point: Vector) -> Scalar:
            return target.log_prior(point) + target.at(point, key).log_likelihood

        step_size = jnp.exp(jnp.where(is_warm, tuning.log_step_size_avg, tuning.log_step_size))
        state = blackjax().mcmc.hmc.HMCState(draw.point, target.log_prior(draw.point) + draw.log_likelihood, memory)
        kernel = blackjax().nuts.build_kernel()
        state, info = kernel(key, state, log_posterior, step_size, gram(pool.root), _MOST_DOUBLINGS)
        draw = Draw(state.position, state.logdensity - target.log_prior(state.position))
        return Step(draw, state.logdensity_grad, info.acceptance_rate, info.is_divergent)


def _anywhere(pool: Pool, key: RandomKey) -> Vector:
    normal, scale = jax.random.split(key)
    stretch = jax.lax.rsqrt(jnp.mean(jax.random.normal(scale, (int(_DEGREES),)) ** 2))
    return pool.mean + stretch * matmul(pool.root, jax.random.normal(normal, pool.mean.shape))


def _log_density_anywhere(pool: Pool, point: Vector) -> Scalar:
    return -(_DEGREES + len(point)) / 2 * jnp.log1p(jnp.sum(pool.standardised(point) ** 2) / _DEGREES)


def _offset(pool: Pool, key: RandomKey, is_whole: Truth) -> Vector:
    """A share of the difference between two draws, as in differential evolution, and a little noise.

    Two draws of one peak give a step that suits its width. The whole difference between two peaks leads from one to
    the other.
    """
    (pair, sizes, normal), size = jax.random.split(key, 3), len(pool.mean)
    first, second = pool.points[jax.random.randint(pair, (2,), 0, len(pool.points))]
    share, blur = jnp.exp(-jnp.array([1.5, 7.0]) * jax.random.uniform(sizes, (2,))) / math.sqrt(size)
    noise = matmul(pool.root, jax.random.normal(normal, (size,)))
    return jnp.where(is_whole, 1, 2 * share) * (first - second) + blur * noise


def metropolis_step(
    target: Target, pool: Pool, key: RandomKey, draw: Draw, anywhere: Scalar | float = 0.5, power: Scalar | float = 1.0
) -> Step:
    """For the prior times a power of the likelihood. That share of the proposals lies `anywhere` in the pool's range,
    and the others lie near the draw. The step's acceptance is, on average, that of the first kind."""
    choice, of_filter, of_step = jax.random.split(key, 3)
    is_anywhere, is_whole = jax.random.uniform(choice, (2,)) < jnp.array([anywhere, _BETWEEN_PEAKS])

    def log_density(draw: Draw) -> Scalar:
        return target.log_prior(draw.point) + power * draw.log_likelihood

    def propose(key: RandomKey, draw: Draw) -> Draw:
        near = draw.point + _offset(pool, key, is_whole)
        return target.at(jnp.where(is_anywhere, _anywhere(pool, key), near), of_filter)

    def log_density_of_move(_: External, to: External) -> Scalar:
        return jnp.where(is_anywhere, _log_density_anywhere(pool, to.position.point), 0)

    walk = blackjax().mcmc.random_walk
    state, info = walk.build_rmh()(of_step, walk.init(draw, log_density), log_density, propose, log_density_of_move)
    return Step(state.position, None, info.acceptance_rate * is_anywhere / anywhere, jnp.asarray(False))


class Metropolis(Kernel):
    """Metropolis-Hastings. With an unbiased likelihood, its draws still follow the exact posterior.

    A proposal from anywhere is a whole new draw if it is taken, so the more of those are taken, the more are made.
    The tuning is the sum of their acceptances, and the number of steps.
    """

    most_steps_per_draw: ClassVar[int] = 12

    def first_tuning(self, last: Vector | None = None) -> Vector:
        return 20 * jnp.array([0.2 if last is None else last[0] / last[1], 1.0])

    def tuned(self, tuning: Vector, acceptance: Scalar) -> Vector:
        return tuning + jnp.array([acceptance, 1.0])

    def step(
        self, target: Target, pool: Pool, tuning: Vector, is_warm: Truth, key: RandomKey, draw: Draw, memory: None
    ) -> Step:
        return metropolis_step(target, pool, key, draw, jnp.clip(3 * tuning[0] / tuning[1], 0.15, 0.85))
