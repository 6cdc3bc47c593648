"""The settings of the KCQF on cells, and the parts that they choose for a model."""

import math
from collections.abc import Callable

import equinox as eqx

from .._support.checks import optional_count, require_memory
from .._support.draws import Draws
from .._support.trees import as_pytree, updated
from .._support.types import Batch, Given, Inputs, MaybeKey, Memory, Row, Series, WholeRuns
from ..engine.system import System
from ..ensemble.method import EnsembleMethod
from ..estimate import Estimate
from ..method import ReadingsAhead, Split, Stepwise
from ..method.split import UNSPLIT
from .algorithm import CellFilter
from .choice import sensor_for
from .grouping import Grouper
from .past import FromModel, FromUser, Past, Summariser
from .recursion import Recursion

_DEPTH_FOR_MEMORY = 3


class CellKCQF(EnsembleMethod, Stepwise):
    """The KCQF on cells. It uses every reading, and a run's cost does not depend on the number of samples.

    It suits a state of up to about four components that stays bounded. A random walk will do for a few hundred steps.
    Where the cells are too wide for the model, steps are flagged with `Status.WIDE_CELLS`.

    Args:
        n_samples: the number of trajectories drawn from the prior. Allow 30 or more for each cell.
        n_cells: how many cells they are grouped into at each row; by default the square root of `n_samples`.
        n_keys: how many of the latest rows each cell's Kalman update uses. The default is one, or more if the
            measurement noise is Gaussian and has memory. Under noise that is not Gaussian it is always one.
        summary: a function of one trajectory's `kx.Past`, which returns the numbers to group it by. They should
            cover whatever decides the trajectory's future. Their units do not matter.
        depth: how many past rows `summary` gets; 3 by default.
        gradient_steps: how many steps back each trajectory is differentiated. By default one, and under
            process noise with memory one more than `depth`.
        debias: correct the likelihood's gradient for the bias of a small ensemble, and leave out its rare huge
            terms. Its value stays the same. By default `fit` does, and `jax.grad` does not.
        keep_samples: return weighted samples as `Estimate.posterior`.
        min_ess: a step that rests on fewer effective trajectories is flagged as collapsed.
        block_size: how many values to work on at once. The default suits the backend.

    Example:
        >>> method = kx.CellKCQF(n_samples=8192, n_cells=128)
    """

    n_cells: int = eqx.field(static=True)
    n_keys: int | None = eqx.field(static=True)
    summary: Callable[[Past], Given] | None
    depth: int | None = eqx.field(static=True)
    gradient_steps: int | None = eqx.field(static=True)

    def __init__(
        self,
        n_samples: int,
        n_cells: int | None = None,
        *,
        n_keys: int | None = None,
        summary: Callable[[Past], Given] | None = None,
        depth: int | None = None,
        gradient_steps: int | None = None,
        debias: bool | None = None,
        keep_samples: bool = False,
        min_ess: float = 3.0,
        block_size: int | None = None,
    ) -> None:
        super().__init__(n_samples, debias, keep_samples, min_ess, block_size)
        self.n_cells = optional_count("n_cells", n_cells) or math.isqrt(self.n_samples)
        if self.n_cells > self.n_samples:
            raise ValueError(
                f"n_cells must be at most n_samples, {self.n_samples}, but got {n_cells}. "
                "Allow 30 samples for each cell."
            )
        self.n_keys = optional_count("n_keys", n_keys)
        self.summary = None if summary is None else as_pytree("summary", summary)
        self.depth = optional_count("depth", depth)
        self.gradient_steps = optional_count("gradient_steps", gradient_steps)

    def runs_at_once(self, system: System) -> int:
        per_run = self.n_samples * (system.steps or 1) * system.state_size
        return self._block_size(system) // per_run

    def _summariser(self, system: System, key_rows: int) -> Summariser:
        if self.summary is not None:
            return FromUser(max(self.depth or _DEPTH_FOR_MEMORY, key_rows), self.summary)
        depth = 1 if system.process_noise.white else self.depth or _DEPTH_FOR_MEMORY
        return FromModel(max(depth, key_rows), key_rows)

    def _filter_for(self, system: System, split: Split = UNSPLIT) -> CellFilter:
        bandwidth = min(self.n_cells ** (-1 / (system.state_size + system.channels + 2)), 0.9)
        sensor = sensor_for(system, self.n_keys, bandwidth)
        summariser = self._summariser(system, sensor.key_rows)
        cell_filter = CellFilter(
            Grouper(system, sensor, summariser, self.n_samples, self.n_cells, split),
            Recursion(sensor, self.min_ess, self._likelihood, bool(self.debias)),
            self.gradient_steps or (1 if system.process_noise.white else summariser.depth + 1),
            self.keep_samples,
            self._block_size(system),
        )
        require_memory(
            4 * cell_filter.values_per_row(),
            f"With n_cells={self.n_cells:,}, n_samples={self.n_samples:,}",
            "Use fewer, or split the samples over more devices with run_batch(mesh=).",
        )
        return cell_filter

    def _ahead_with_memory(self, system: System, carry: Memory, last: Memory, row: Row, u: Inputs) -> ReadingsAhead:
        return self._filter_for(system).readings_ahead(carry[0], last[0], last[1], row, u)

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        return self._filter_for(system).smooth(ys, inputs, key)

    def smooth_batch(self, system: System, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        return self._filter_for(system).smooth_runs(ys, inputs, key)

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        return updated(self, keep_samples=True)._filter_for(system).sample_paths(ys, inputs, key, draws)
