"""The settings and the hooks of `Iterated`."""

import equinox as eqx

from ..._support.checks import count
from ..._support.derivatives import recomputed
from ..._support.draws import Draws
from ..._support.trees import take, updated
from ..._support.types import Inputs, MaybeKey, ReadingVector, Row, Series, WholeRuns
from ...engine.system import System
from ...estimate import Estimate
from ...method import Method, PathSampler, PredictsReadings, ReadingsAhead, Smoother, Stepwise
from ...method.abilities import TakesDiffuseStart, Wrapper
from ...model import Model
from .. import smoother
from ..affine import is_affine
from ..diffuse import FromDiffuseStart
from ..method import GaussianFilter
from ..parallel import ParallelFilter
from ..recursion import KalmanFilter, State
from .by_paths import IteratedPaths
from .by_rows import IteratedRows
from .linearising import Relinearised
from .propagation import parts_of


class Iterated(Wrapper, Smoother, PathSampler, PredictsReadings, TakesDiffuseStart, Stepwise):
    """A Gaussian filter that linearises again about its own result, until that settles.

    In `run`, `step`, `forecast` and `diagnose`, each row is linearised about its own result. In `smooth`,
    `sample_paths`, `log_likelihood` and `fit`, all rows are linearised about the smoothed path. With
    `update="density"`, those calls also weigh each reading again, given all the others.

    Args:
        method: an `EKF`, a `UKF` or a `CKF`, with any of its settings. The model's functions must be differentiable.
        max_iterations: a row that has not settled by then is flagged `Status.UNCONVERGED`, and its term of
            `log_likelihood` is -inf.

    Example:
        >>> smoothed = kx.smooth(kx.Iterated(kx.EKF(update="density")), model, flow)
    """

    method: GaussianFilter
    max_iterations: int = eqx.field(static=True)
    _likelihood: bool = eqx.field(static=True, repr=False)

    def __init__(self, method: GaussianFilter, *, max_iterations: int = 20) -> None:
        if not isinstance(method, GaussianFilter):
            found = method if isinstance(method, type) else type(method).__name__
            raise TypeError(f"method must be kx.EKF(), kx.UKF() or kx.CKF(), which linearise, but got {found}.")
        self.method = method
        self.max_iterations = count("max_iterations", max_iterations)
        self._likelihood = False

    @property
    def parallel_in_time(self) -> bool:
        return self.method.parallel

    def takes_padding(self, model: Model) -> bool:
        return False

    def for_likelihood(self) -> Method:
        return updated(self, _likelihood=True)

    def has_exact_likelihood(self, system: System, u: Inputs) -> bool:
        return self.method.has_exact_likelihood(system, u)

    def from_diffuse_start(self) -> Method:
        return FromDiffuseStart(self, by_paths=self._likelihood)

    def _filter_for(self, system: System) -> KalmanFilter:
        return self.method._filter_for(system)

    def _is_linear(self, system: System, u: Inputs) -> bool:
        """Whether the plain filter is the Kalman filter, which iterating would leave as it is."""
        return not parts_of(self._filter_for(system).plain_updater(u)) and is_affine(system, u)

    def _by_rows(self, system: System) -> IteratedRows:
        base = self._filter_for(system)
        return IteratedRows(system, base.transform, base.n_keys, base.by_density, max_iterations=self.max_iterations)

    def step(self, system: System, carry: State, y: ReadingVector, row: Row, u: Inputs) -> tuple[State, Estimate]:
        if self._is_linear(system, u):
            return self.method.step(system, carry, y, row, u)
        carry, record = recomputed(self._by_rows(system).step)(carry, y, row, u)
        return carry, record.as_estimate()

    def readings_ahead(
        self, system: System, carry: State, last: State, draws: Draws, row: Row, u: Inputs
    ) -> ReadingsAhead:
        return self.method.readings_ahead(system, carry, last, draws, row, u)

    def _look_back(self, kalman: KalmanFilter, ys: Series, inputs: Inputs) -> smoother.Hindsight:
        if not self.method.parallel:
            return smoother.look_back(kalman, ys, inputs)
        return ParallelFilter(kalman, isinstance(kalman, Relinearised), self.method.max_iterations).look_back(
            ys, inputs
        )

    def _by_paths(self, system: System, ys: Series, inputs: Inputs) -> IteratedPaths:
        return IteratedPaths(self._filter_for(system), self._look_back, ys, inputs)

    def filter(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        if self._is_linear(system, take(inputs, 0)):
            return self.method.filter(system, ys, inputs, key)
        if self._likelihood:
            return self._by_paths(system, ys, inputs).hindsight(self.max_iterations).filtered
        if self.method.parallel:
            return ParallelFilter(self._by_rows(system), False, self.method.max_iterations).filter(ys, inputs)
        return super().filter(system, ys, inputs, key)

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        if self._is_linear(system, take(inputs, 0)):
            return self.method.smooth(system, ys, inputs, key)
        return self._by_paths(system, ys, inputs).hindsight(self.max_iterations).smoothed()

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        if self._is_linear(system, take(inputs, 0)):
            return self.method.sample_paths(system, ys, inputs, key, draws)
        # A path is drawn row by row, so the pass that it is drawn from must link every row to the next.
        hindsight = self._by_paths(system, ys, inputs).hindsight(self.max_iterations, smoother.look_back)
        return hindsight.filtered, smoother.paths_from(
            system, hindsight.filtered, hindsight.roots, hindsight.links, draws
        )


def hindsight_of(method: Iterated, system: System, ys: Series, inputs: Inputs) -> smoother.Hindsight:
    """The settled pass. It watches each row's state before, its process noise and its state, in that order."""
    return method._by_paths(system, ys, inputs).hindsight(method.max_iterations)
