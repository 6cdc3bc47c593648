"""The settings and the hooks of a method whose runs all share one ensemble."""

import abc
from typing import Protocol

import equinox as eqx
from jaxtyping import Array, Float

from .._support.checks import count, optional_count, require
from .._support.draws import Draws
from .._support.trees import take, updated
from .._support.types import Batch, Inputs, MaybeKey, Memory, ReadingVector, Row, Series
from ..engine.system import System
from ..estimate import Estimate
from ..method import Method, PathSampler, PredictsReadings, Preparable, ReadingsAhead, SharesSamples, Smoother, Split
from ..method.refusals import require_some_noise
from ..method.split import UNSPLIT
from ..model import Model
from ..readings.ahead import readings_from_the_state


class EnsembleFilter(Protocol):
    """Such a method's algorithm for one model. Its estimates have an axis for the runs first."""

    def start(self, key: MaybeKey, u: Inputs, runs: int = 1) -> Memory:
        """The carry of that many runs before their first row."""
        ...

    def step(self, carry: Memory, y: Float[Array, "runs channels"], row: Row, u: Inputs) -> tuple[Memory, Estimate]: ...

    def filter_runs(self, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        """Draw the ensemble and filter with it, holding only a few rows at a time."""
        ...

    def store(self, steps: int, inputs: Inputs, key: MaybeKey) -> Memory:
        """All that does not depend on the readings, for every row."""
        ...

    def filter_stored(self, stored: Memory, ys: Batch, inputs: Inputs) -> Estimate: ...


class EnsembleMethod(SharesSamples, Preparable, Smoother, PathSampler, PredictsReadings):
    """A subclass builds an `EnsembleFilter`, and gets every hook from it but the two that look back."""

    n_samples: int = eqx.field(static=True)
    debias: bool | None = eqx.field(static=True)
    keep_samples: bool = eqx.field(static=True)
    min_ess: float = eqx.field(static=True)
    block_size: int | None = eqx.field(static=True)
    _likelihood: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, n_samples: int, debias: bool | None, keep_samples: bool, min_ess: float, block_size: int | None
    ) -> None:
        self.n_samples = count("n_samples", n_samples)
        self.debias = debias
        self.keep_samples = bool(keep_samples)
        require("min_ess", min_ess, lambda ess: ess >= 0, "zero or positive")
        self.min_ess = float(min_ess)
        self.block_size = optional_count("block_size", block_size)
        self._likelihood = False

    @abc.abstractmethod
    def _filter_for(self, system: System, split: Split = UNSPLIT) -> EnsembleFilter: ...

    def _block_size(self, system: System) -> int:
        return self.block_size or system.form.block_size

    def check(self, model: Model) -> None:
        require_some_noise(self, model)

    def for_likelihood(self) -> Method:
        return updated(self, _likelihood=True, keep_samples=False)

    def for_training(self) -> Method:
        return updated(self, debias=self.debias is not False)

    def start(self, system: System, key: MaybeKey, u: Inputs) -> Memory:
        return self.start_batch(system, key, u, 1)

    def step(self, system: System, carry: Memory, y: ReadingVector, row: Row, u: Inputs) -> tuple[Memory, Estimate]:
        carry, estimate = self.step_batch(system, carry, y[None], row, u)
        return carry, take(estimate, 0)

    def start_batch(self, system: System, key: MaybeKey, u: Inputs, runs: int) -> Memory:
        return self._filter_for(system).start(key, u, runs)

    def step_batch(
        self, system: System, carry: Memory, y: Float[Array, "runs channels"], row: Row, u: Inputs
    ) -> tuple[Memory, Estimate]:
        return self._filter_for(system).step(carry, y, row, u)

    def readings_ahead(
        self, system: System, carry: Memory, last: Memory, draws: Draws, row: Row, u: Inputs
    ) -> ReadingsAhead:
        if system.measurement_noise.white:
            return readings_from_the_state(updated(self, keep_samples=True), system, carry, draws, row, u)
        return self._ahead_with_memory(system, carry, last, row, u)

    @abc.abstractmethod
    def _ahead_with_memory(self, system: System, carry: Memory, last: Memory, row: Row, u: Inputs) -> ReadingsAhead: ...

    def filter(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        return take(self.filter_batch(system, ys[None], inputs, key, UNSPLIT), 0)

    def filter_batch(self, system: System, ys: Batch, inputs: Inputs, key: MaybeKey, split: Split) -> Estimate:
        if self.keep_samples and split.axis is not None:
            raise ValueError("keep_samples cannot gather samples that a mesh splits. Split only the runs.")
        return self._filter_for(system, split).filter_runs(ys, inputs, key)

    def prepare(self, system: System, steps: int, inputs: Inputs, key: MaybeKey) -> Memory:
        return self._filter_for(system).store(steps, inputs, key)

    def filter_prepared(self, system: System, prepared: Memory, ys: Batch, inputs: Inputs) -> Estimate:
        return self._filter_for(system).filter_stored(prepared, ys, inputs)
