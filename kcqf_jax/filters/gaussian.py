"""The extended, unscented and cubature Kalman filters, in square-root form, and their smoother.

They differ only in how they pass a Gaussian through a function. Of each noise they use the mean and the
covariance. The state and the process noise are transformed apart, each with the other at its mean, so
the noise need not be additive, and where it is, these are the textbook filters. Under noise with memory,
`augmented` does the steps.
"""

import abc
import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from .._support.checks import is_traced, optional_count, parameter, positive
from .._support.derivatives import recomputed
from .._support.draws import Draws
from .._support.layout import Kind
from .._support.numerics import gram
from .._support.roots import Deviations, triangular
from .._support.trees import take
from .._support.types import Inputs, MaybeKey, ReadingVector, Row, Scalar, Series, StateVector, Vector, WholeRuns
from ..engine.system import System
from ..estimate import Estimate
from ..method import Method, needs_keys, row_numbers
from ..model import Model
from ..noise.bundle import draws_keys
from ..status import warn
from . import transforms
from .augmented import Augmented
from .leniency import kalman_innovation
from .square_root import (
    Gaussian,
    condition,
    expected_reading,
    gaussian_of,
    kalman_update,
    reading_period,
    rounding_of,
    with_errors,
)
from .transforms import Image, Spread, VectorMap

_USE_SAMPLES = "Use kx.ParticleFilter or kx.CellKCQF."


class GaussianFilter(Method):
    n_keys: int | None = eqx.field(static=True)

    def __init__(self, n_keys: int | None = None) -> None:
        self.n_keys = optional_count("n_keys", n_keys)

    @abc.abstractmethod
    def transform(self, function: VectorMap, law: Gaussian, period: Vector | None) -> Image: ...

    def along(self, function: VectorMap, mean: Vector, deviations: Deviations, period: Vector | None) -> Spread:
        return transforms.regressed(lambda law: self.transform(function, law, period), mean, deviations)

    @property
    def random(self) -> bool:
        return False

    def check(self, model: Model) -> None:
        if draws_keys(model.process_noise):
            raise ValueError(
                f"{type(self).__name__} needs the moments of process_noise, but it holds a Key, and the transition's "
                f"own draws state none. {_USE_SAMPLES}"
            )
        for name, law in {"initial": model.initial, **model.noises}.items():
            if not law.has_variance:
                raise ValueError(
                    f"{type(self).__name__} needs a finite variance, but {name} has none. "
                    "Use a StudentT with df > 2, or kx.KCQF or kx.ParticleFilter."
                )
        for name, noise in model.noises.items():
            if self.n_keys is None and not noise.finite_state:
                raise needs_keys(self, name, next(term for term in noise.terms if not term.finite_state))

    def _require_floats(self, system: System) -> None:
        for root, layout in (("x", system.state_layout), ("w", system.noise_layout)):
            if whole := [
                name for name, kind in zip(layout.names(root), layout.kinds, strict=True) if kind < Kind.FLOAT
            ]:
                raise ValueError(
                    f"{type(self).__name__} needs floats throughout, but {', '.join(whole)} is discrete: an integer "
                    f"or a bool. {_USE_SAMPLES} If it is only a constant, write 1.0 and not 1."
                )

    def _augmented(self, system: System) -> Augmented:
        return Augmented(system, self.along, self.n_keys)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> Gaussian:
        return self._augmented(system).start() if system.has_memory else gaussian_of(system.model.initial)

    def _predict(
        self, system: System, state: Gaussian, row: Row, u: Inputs
    ) -> tuple[StateVector, Deviations, Deviations]:
        """The predicted mean, and matching deviations of the state before and after."""
        noise = gaussian_of(system.process_noise.law(row))
        by_state = self.transform(lambda x: system.transition(x, noise.mean, row, u), state, None)
        by_noise = self.transform(lambda w: system.transition(state.mean, w, row, u), noise, None)
        mean = by_state.centre + by_state.shift + by_noise.shift
        return mean, by_state.before, jnp.concatenate([by_state.after, by_noise.after], 1)

    def step(self, system: System, carry: Gaussian, y: ReadingVector, row: Row, u: Inputs) -> tuple[Gaussian, Estimate]:
        self._require_floats(system)
        if system.has_memory:
            return recomputed(lambda *arguments: self._augmented(system).step(*arguments))(carry, y, row, u)
        mean, _, spread = self._predict(system, carry, row, u)
        prior = Gaussian(mean, triangular(spread))
        image = self.transform(
            partial(expected_reading, system, row=row, u=u), prior, reading_period(system, mean, row, u)
        )
        joint = with_errors(system, mean, image.before, image.centre + image.shift, image.after, None, row, u)
        update = kalman_update(system, joint, y, row, u)
        state = Gaussian(update.mean, triangular(update.deviations))

        if system.noise_depends or not system.measurement_noise.gaussian:
            image = self.transform(partial(system.measurement, row=row, u=u), prior, system.measurement_noise.period)
        predicted = image.centre + image.shift, jnp.linalg.norm(image.after, axis=1)
        expected = joint.prediction
        innovation = kalman_innovation(system, *predicted, expected, y, update.log_likelihood, update.singular, row, u)
        return state, Estimate(
            state.mean, gram(state.root), update.status, log_likelihood=update.log_likelihood, innovation=innovation
        )

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        self._require_floats(system)
        return self._augmented(system).sample_paths(ys, inputs, draws)

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        """Rauch, Tung and Striebel's backward pass."""
        self._require_floats(system)
        if system.has_memory:
            return self._augmented(system).smooth(ys, inputs)

        def forward(
            state: Gaussian, item: tuple[ReadingVector, Row, Inputs]
        ) -> tuple[Gaussian, tuple[Gaussian, Estimate]]:
            state, estimate = self.step(system, state, *item)
            return state, (state, estimate)

        def backward(later: Gaussian, item: tuple[Gaussian, Row, Inputs]) -> tuple[Gaussian, Gaussian]:
            state, row, u = item
            predicted, before, after = self._predict(system, state, row, u)
            residuals = jnp.concatenate([(later.mean - predicted)[:, None], later.root], 1)
            shifts, remainder, *_ = condition(before, after, residuals, rounding_of(after, predicted))
            state = Gaussian(state.mean + shifts[:, 0], triangular(jnp.concatenate([remainder, shifts[:, 1:]], 1)))
            return state, state

        rows = row_numbers(len(ys))
        last, (filtered, estimate) = lax.scan(forward, self.start(system, key, None), (ys, rows, inputs))
        items = (take(filtered, slice(-1)), rows[1:], take(inputs, slice(1, None)))
        earlier = lax.scan(backward, last, items, reverse=True)[1]
        smoothed = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
        return dataclasses.replace(estimate, mean=smoothed.mean, cov=gram(smoothed.root))


class EKF(GaussianFilter):
    """The extended Kalman filter, with Jacobians by automatic differentiation. It is exact on a linear Gaussian model.

    Args:
        n_keys: how many past values stand for a memory that has no finite state. `AR`, `PowerLaw`, `Bias`,
            `KarhunenLoeve` and their sums need none.

    Example:
        >>> estimate = kx.run(kx.EKF(), model, flow)
    """

    def transform(self, function: VectorMap, law: Gaussian, period: Vector | None) -> Image:
        centre, shift, slope, _ = transforms.linearised(function, *law)
        return Image(centre, shift, law.root, slope)

    def along(self, function: VectorMap, mean: Vector, deviations: Deviations, period: Vector | None) -> Spread:
        return transforms.linearised(function, mean, deviations)


class UKF(GaussianFilter):
    """The unscented Kalman filter.

    Args:
        alpha: the points lie alpha * sqrt(n + kappa) standard deviations out. In float32, keep it from 0.1 to 1.
        beta: the extra weight of the central point in the covariance. 2 suits a Gaussian.
        kappa: see `alpha`. It must exceed -n.
        n_keys: how many past values stand for a memory that has no finite state. `AR`, `PowerLaw`, `Bias`,
            `KarhunenLoeve` and their sums need none.

    Example:
        >>> method = kx.UKF(alpha=0.5)
    """

    alpha: Scalar
    beta: Scalar
    kappa: Scalar
    _least_size: int = eqx.field(static=True, repr=False)

    def __init__(
        self, alpha: ArrayLike = 1.0, beta: ArrayLike = 2.0, kappa: ArrayLike = 0.0, n_keys: int | None = None
    ) -> None:
        super().__init__(n_keys)
        self.alpha = positive("alpha", alpha, max_rank=0)
        if not is_traced(alpha) and np.asarray(alpha) < 0.03 and self.alpha.dtype == jnp.float32:
            warn(f"alpha={alpha} takes differences that float32 cannot resolve. Use 0.1 to 1, or float64.")
        self.beta = parameter("beta", beta, max_rank=0)
        self.kappa = parameter("kappa", kappa, max_rank=0)
        self._least_size = 1 if is_traced(kappa) else max(int(-np.asarray(kappa) // 1) + 1, 1)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> Gaussian:
        if system.state_size < self._least_size:
            raise ValueError(f"kappa must exceed -{system.state_size}, minus the state's size, but is lower.")
        return super().start(system, key, u)

    def transform(self, function: VectorMap, law: Gaussian, period: Vector | None) -> Image:
        # A negative kappa that suits the state can be too low for a smaller process noise.
        kappa = jnp.where(len(law.mean) + self.kappa > 0, self.kappa, 0)
        return transforms.unscented(function, law, period, self.alpha, self.beta, kappa)


class CKF(GaussianFilter):
    """The cubature Kalman filter: 2n equally weighted points.

    Args:
        n_keys: how many past values stand for a memory that has no finite state. `AR`, `PowerLaw`, `Bias`,
            `KarhunenLoeve` and their sums need none.

    Example:
        >>> method = kx.CKF(n_keys=16)
    """

    def transform(self, function: VectorMap, law: Gaussian, period: Vector | None) -> Image:
        return transforms.unscented(function, law, period, alpha=1.0, beta=0.0, kappa=0.0)
