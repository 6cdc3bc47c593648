"""The settings of the three Kalman filters, and the models that they refuse."""

import abc
import dataclasses
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Key

from .._support.checks import count, is_traced, optional_count, parameter, positive
from .._support.derivatives import recomputed
from .._support.draws import Draws
from .._support.layout import Kind
from .._support.spaces import Space
from .._support.trees import row_numbers, take, updated
from .._support.types import Batch, Inputs, MaybeKey, ReadingVector, Row, Scalar, Series, WholeRuns
from ..engine.system import System
from ..estimate import Estimate
from ..kernels.conditioning import Gaussian
from ..kernels.gaps import have_same_gaps
from ..kernels.transforms import SigmaPoints, Transformed, VectorMap, linearised, points_with_moments_of
from ..method import Method, PathSampler, PredictsReadings, ReadingsAhead, Smoother, Stepwise
from ..method.abilities import TakesDiffuseStart, is_stepwise
from ..method.refusals import needs_keys
from ..model import FromInputs, Model
from ..noise.bundle import draws_keys
from ..noise.log_density import require_distribution
from ..observation.terms import terms_by_moments
from ..status import warn
from . import smoother
from .affine import is_affine, with_one_covariance
from .diffuse import FromDiffuseStart
from .known_state import likelihood_of, may_have_known_state
from .parallel import ParallelFilter
from .recursion import KalmanFilter, State, regimes_of

_MAX_ITERATIONS = 30
_USE_SAMPLES = "Use kx.ParticleFilter or kx.CellKCQF."


class GaussianFilter(Smoother, PathSampler, PredictsReadings, TakesDiffuseStart):
    """A filter that holds the state as one Gaussian. A subclass says how to pass that through a function."""

    n_keys: int | None = eqx.field(static=True)
    parallel: bool = eqx.field(static=True, default=False, kw_only=True)
    max_iterations: int = eqx.field(static=True, default=_MAX_ITERATIONS, kw_only=True, repr=False)
    update: str = eqx.field(static=True, default="moments", kw_only=True)

    def __init__(
        self,
        n_keys: int | None = None,
        *,
        update: str = "moments",
        parallel: bool = False,
        max_iterations: int = _MAX_ITERATIONS,
    ) -> None:
        if not isinstance(update, str) or update not in ("moments", "density"):
            raise ValueError(f'update must be "moments" or "density", but got {update!r}.')
        if parallel and update == "density":
            raise ValueError(
                'parallel must be False with update="density", whose rows cannot be joined out of order. '
                'Drop parallel=True, or use update="moments".'
            )
        self.update = update
        self.n_keys = optional_count("n_keys", n_keys)
        self.parallel = bool(parallel)
        self.max_iterations = count("max_iterations", max_iterations)

    @abc.abstractmethod
    def transform(self, function: VectorMap, law: Gaussian, space: Space) -> Transformed:
        """The function's result for a Gaussian argument. `space` is that of the result."""

    @property
    def random(self) -> bool:
        return False

    @property
    def parallel_in_time(self) -> bool:
        return self.parallel

    @property
    def takes_rotations(self) -> bool:
        return not self.parallel  # its blocks would not agree on the signs of their quaternions

    @property
    def _by_density(self) -> bool:
        return self.update == "density"

    def check(self, model: Model) -> None:
        require_distribution(type(self).__name__, model.measurement_noise, is_filter=True)
        if draws_keys(model.process_noise):
            raise ValueError(
                f"{type(self).__name__} needs the moments of process_noise, but it holds a Key, and the transition's "
                f"own draws state none. {_USE_SAMPLES}"
            )
        errors = terms_by_moments(model.measurement_noise) if self._by_density else [model.measurement_noise]
        initial = [] if isinstance(model.initial, FromInputs) else [model.initial]
        laws = {"initial": initial, "process_noise": [model.process_noise], "measurement_noise": errors}
        for name, terms in laws.items():
            if not all(term.has_variance for term in terms):
                would_do = name == "measurement_noise" and not self._by_density
                raise ValueError(
                    f"{type(self).__name__} needs a finite variance, but {name} has none. Use "
                    + 'update="density", ' * would_do
                    + "a StudentT with df > 2, or kx.KCQF or kx.ParticleFilter."
                )
        for name, noise in model.noises.items():
            if self.n_keys is None and not noise.finite_state:
                raise needs_keys(self, name, next(term for term in noise.terms if not term.finite_state))

    def has_exact_likelihood(self, system: System, u: Inputs) -> bool:
        model, noises = system.model, system.model.noises.values()
        is_gaussian = model.initial.gaussian and system.process_noise.gaussian and system.observation.is_gaussian
        return is_gaussian and all(noise.finite_state for noise in noises) and not model.angles and is_affine(system, u)

    def from_diffuse_start(self) -> Method:
        return FromDiffuseStart(self)

    def _require_size(self, system: System) -> None:
        """Raise if the settings do not suit a state of this size."""

    def _filter_for(self, system: System) -> KalmanFilter:
        self._require_size(system)
        for root, layout in (("x", system.state_layout), ("w", system.noise_layout)):
            if whole := [
                name for name, kind in zip(layout.names(root), layout.kinds, strict=True) if kind < Kind.FLOAT
            ]:
                raise ValueError(
                    f"{type(self).__name__} needs floats throughout, but {', '.join(whole)} is discrete: an integer "
                    f"or a bool. {_USE_SAMPLES} If it is only a constant, write 1.0 and not 1."
                )
        return KalmanFilter(system, self.transform, self.n_keys, self._by_density)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> State:
        self._require_size(system)  # which leaves are floats is not known until the model has seen its inputs
        return KalmanFilter(system, self.transform, self.n_keys, self._by_density).start()

    def step(self, system: System, carry: State, y: ReadingVector, row: Row, u: Inputs) -> tuple[State, Estimate]:
        # Computing a step again in the backward pass is faster than storing its many small arrays, and compiles sooner.
        carry, record = recomputed(self._filter_for(system).step)(carry, y, row, u)
        return carry, record.as_estimate()

    def readings_ahead(
        self, system: System, carry: State, last: State, draws: Draws, row: Row, u: Inputs
    ) -> ReadingsAhead:
        kalman = self._filter_for(system)
        points = points_with_moments_of(kalman.move(carry, row, u), draws.key, draws.count)
        return ReadingsAhead(
            *kalman.plain_updater(u).readings_at(points, regimes_of(carry), row, u), jnp.zeros(points.shape[1])
        )

    def _parallel_for(self, system: System, inputs: Inputs) -> ParallelFilter:
        return ParallelFilter(self._filter_for(system), is_affine(system, take(inputs, 0)), self.max_iterations)

    def filter(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        if self.parallel:
            return self._parallel_for(system, inputs).filter(ys, inputs)
        if not system.wants_status and is_stepwise(self) and may_have_known_state(system):
            return likelihood_of(system, ys, inputs, partial(super().filter, system, ys, inputs, key))
        # With two rows in a turn, a GPU would gain under a millisecond, and compile for ten seconds more.
        system = updated(system, form=dataclasses.replace(system.form, rows_at_once=1))
        first, rows = self.start(system, key, take(inputs, 0)), (ys, row_numbers(ys.shape[0]), inputs)
        return system.scan_rows(lambda carry, row: self.step(system, carry, *row), first, rows)

    def filter_each(
        self, system: System, ys: Batch, inputs: Inputs, keys: Key[Array, " runs"] | None, own_inputs: bool
    ) -> Estimate:
        each_alone = partial(super().filter_each, system, ys, inputs, keys, own_inputs)
        # On a CPU, a second program would take longer to compile than it saves.
        may_share = system.form.accelerator and is_stepwise(self) and len(ys) > 1 and not (own_inputs or self.parallel)
        has_one_covariance = not self._by_density or system.measurement_noise.gaussian
        if not (may_share and has_one_covariance and is_affine(system, take(inputs, 0))):
            return each_alone()
        kalman = self._filter_for(updated(system, separate_runs=len(ys)))
        return lax.cond(have_same_gaps(ys), partial(with_one_covariance, kalman, ys, inputs), each_alone)

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        if self.parallel:
            return self._parallel_for(system, inputs).look_back(ys, inputs).smoothed()
        return smoother.look_back(self._filter_for(system), ys, inputs).smoothed()

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        return smoother.sample_paths(self._filter_for(system), ys, inputs, draws)


class EKF(GaussianFilter, Stepwise):
    """The extended Kalman filter, with Jacobians by automatic differentiation. It is exact on a linear Gaussian model.

    Args:
        n_keys: for a noise such as `Sampled` or `GaussianProcess`, how many of its past values to remember. `AR`,
            `PowerLaw`, `Bias`, `KarhunenLoeve` and their sums do not need it.
        update: "moments" uses the measurement noise's mean and covariance. "density" weighs each channel by its own
            law, which suits outliers, skewed errors, counts and censored readings.
        parallel: filter and smooth all rows at once, in time that grows with the log of their number. That suits long
            runs on an accelerator. The result is the sequential filter's, or is flagged with `Status.UNCONVERGED`.
        max_iterations: with `parallel`, how often a model that is not affine may be linearised again.

    Example:
        >>> estimate = kx.run(kx.EKF(), model, flow)
    """

    transform = staticmethod(linearised)  # pyright: ignore[reportAssignmentType]


class UKF(GaussianFilter, Stepwise):
    """The unscented Kalman filter.

    Args:
        alpha: the points lie alpha * sqrt(n + kappa) standard deviations out. In float32, keep it from 0.1 to 1.
        beta: the extra weight of the central point in the covariance. 2 suits a Gaussian.
        kappa: see `alpha`. It must exceed -n.
        n_keys: for a noise such as `Sampled` or `GaussianProcess`, how many of its past values to remember. `AR`,
            `PowerLaw`, `Bias`, `KarhunenLoeve` and their sums do not need it.
        update: "moments" uses the measurement noise's mean and covariance. "density" weighs each channel by its own
            law, which suits outliers, skewed errors, counts and censored readings.
        parallel: filter and smooth all rows at once, in time that grows with the log of their number. That suits long
            runs on an accelerator. The result is the sequential filter's, or is flagged with `Status.UNCONVERGED`.
        max_iterations: with `parallel`, how often a model that is not affine may be linearised again.

    Example:
        >>> method = kx.UKF(alpha=0.5)
    """

    alpha: Scalar
    beta: Scalar
    kappa: Scalar
    _least_size: int = eqx.field(static=True, repr=False)

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        beta: ArrayLike = 2.0,
        kappa: ArrayLike = 0.0,
        n_keys: int | None = None,
        *,
        update: str = "moments",
        parallel: bool = False,
        max_iterations: int = _MAX_ITERATIONS,
    ) -> None:
        super().__init__(n_keys, update=update, parallel=parallel, max_iterations=max_iterations)
        self.alpha = positive("alpha", alpha, max_rank=0)
        if not is_traced(alpha) and np.asarray(alpha) < 0.03 and self.alpha.dtype == jnp.float32:
            warn(f"alpha={alpha} takes differences that float32 cannot resolve. Use 0.1 to 1, or float64.")
        self.beta = parameter("beta", beta, max_rank=0)
        self.kappa = parameter("kappa", kappa, max_rank=0)
        self._least_size = 1 if is_traced(kappa) else max(int(-np.asarray(kappa) // 1) + 1, 1)

    def _require_size(self, system: System) -> None:
        if system.state_size < self._least_size:
            raise ValueError(f"kappa must exceed -{system.state_size}, minus the state's size, but is lower.")

    def transform(self, function: VectorMap, law: Gaussian, space: Space) -> Transformed:
        # A negative kappa that suits the state can be too low for a smaller process noise.
        kappa = jnp.where(len(law.mean) + self.kappa > 0, self.kappa, 0)
        return SigmaPoints.of(len(law.mean), self.alpha, self.beta, kappa)(function, law, space)


class CKF(GaussianFilter, Stepwise):
    """The cubature Kalman filter: 2n equally weighted points.

    Args:
        n_keys: for a noise such as `Sampled` or `GaussianProcess`, how many of its past values to remember. `AR`,
            `PowerLaw`, `Bias`, `KarhunenLoeve` and their sums do not need it.
        update: "moments" uses the measurement noise's mean and covariance. "density" weighs each channel by its own
            law, which suits outliers, skewed errors, counts and censored readings.
        parallel: filter and smooth all rows at once, in time that grows with the log of their number. That suits long
            runs on an accelerator. The result is the sequential filter's, or is flagged with `Status.UNCONVERGED`.
        max_iterations: with `parallel`, how often a model that is not affine may be linearised again.

    Example:
        >>> method = kx.CKF(n_keys=16)
    """

    def transform(self, function: VectorMap, law: Gaussian, space: Space) -> Transformed:
        return SigmaPoints.of(len(law.mean), alpha=1.0, beta=0.0, kappa=0.0)(function, law, space)
