"""The KCQF's settings, and the parts that they choose for a model. The algorithm itself is in `algorithm`."""

import math
from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._support.checks import count, optional_count, require, require_memory
from .._support.draws import Draws
from .._support.trees import take, updated
from .._support.types import Batch, Given, Inputs, MaybeKey, Memory, Row, Series, WholeRuns
from ..engine.system import System
from ..ensemble.method import EnsembleMethod
from ..estimate import Estimate
from ..kernels.fused import MOST_FUSED_COMPONENTS
from ..method import Method, ReadingsAhead, Split, Stepwise
from ..method.abilities import KeepsOldRows
from ..method.split import UNSPLIT
from ..model import Model
from ..noise import LogDensity
from ..observation.description import MOST_DENSE_CHANNELS
from .algorithm import EveryKeyFilter, KeyFilter, Streamed
from .angles import AngleWeigher
from .blocks import BlockWeigher
from .centres import with_centres
from .densities import Density, density_for
from .densities.base import MOST_UNROLLED_KEYS
from .ensemble import Ensemble
from .full import FullFilter
from .fused import FusedWeigher
from .gradients import PathGradient, Truncated
from .histories import draw_histories
from .likelihood import ChannelLikelihood, RowLikelihood
from .pool import PoolLayout, slots_needed
from .prediction import Predictor
from .recent import RecentFilter
from .selection import AllRead, ByCorrelation, BySimulation, Covering, Latest, Named, Selection
from .selection.auto import effort_for
from .selection.named import check_named, table_of_lags, table_of_positions
from .summary import Summary
from .weigher import Weigher
from .window import Reach

_AUTO_CANDIDATES = 10
_AUTO_MOST_KEYS = 12
_HISTORY = 64


class KCQF(EnsembleMethod, KeepsOldRows, Stepwise):
    """The Key Conditional Quotient Filter, for noise of any law and any memory.

    Args:
        n_samples: the number of trajectories drawn from the prior.
        n_keys: how many scalar readings each estimate is conditioned on; 3 by default. "auto" chooses them
            step by step by simulation, and "all" uses every reading. Under a `LogDensity` it counts whole readings.
        window: how many of each channel's latest readings are candidates. It defaults to `n_keys`, and for
            "auto" to about 10 candidates in all. If there are over 16 channels and `n_keys` is over 16 too, the default
            is 2 r + 1, where r rows hold `n_keys` readings.
        per_component: give each component of the state its own key readings.
        gradient_steps: differentiate each trajectory through its last steps only. By default `jax.grad`
            follows it whole, and `fit` follows it for `window` steps; "all" makes `fit` follow it whole.
        debias: correct the likelihood's gradient for the bias of a small ensemble; its value stays the same.
            By default `fit` does, and `jax.grad` does not.
        lags: name the key readings, as steps back from the current one: [0, 2], or (lag, channel) pairs.
        keys: name each step's key readings, in the form of `Estimate.keys`.
        keep_cov: False leaves `Estimate.cov` out, for a large state. `std` stays.
        keep_samples: return the weighted samples as `Estimate.posterior`.
        min_ess: a step whose effective sample size is smaller is flagged as collapsed.
        bandwidth: how much to smooth a measurement noise that has no exact density, as a share of its standard
            deviation, below 1. The default is n_samples^(-1 / (n_keys + 4)).
        block_size: how many weights to hold at once. The default suits the backend.
        history: in a batch whose runs have different gaps, how many past rows of the ensemble can be held.
            The default is 64, and outside `jit` it grows to what the data need.
        same_gaps: whether all runs of a batch have their gaps at the same places. Setting it saves compile time. If
            you wrongly pass True, a reading that any run lacks is dropped from all, and those steps are flagged.

    Example:
        >>> method = kx.KCQF(n_samples=4096, n_keys=3)
        >>> this_year_and_the_one_before_last = kx.KCQF(4096, lags=[0, 2])
    """

    n_keys: int | str = eqx.field(static=True)
    window: int | None = eqx.field(static=True)
    per_component: bool = eqx.field(static=True)
    gradient_steps: int | str | None = eqx.field(static=True)
    named: tuple | None = eqx.field(static=True, repr=False)
    bandwidth: float | None = eqx.field(static=True)
    history: int | None = eqx.field(static=True)
    same_gaps: bool | None = eqx.field(static=True)
    keep_cov: bool = eqx.field(static=True, default=True, kw_only=True)

    def __init__(
        self,
        n_samples: int,
        n_keys: int | Literal["all", "auto"] | None = None,
        window: int | None = None,
        per_component: bool = False,
        gradient_steps: int | Literal["all"] | None = None,
        *,
        debias: bool | None = None,
        lags: Given = None,
        keys: Given = None,
        keep_cov: bool = True,
        keep_samples: bool = False,
        min_ess: float = 3.0,
        bandwidth: float | None = None,
        block_size: int | None = None,
        history: int | None = None,
        same_gaps: bool | None = None,
    ) -> None:
        super().__init__(n_samples, debias, keep_samples, min_ess, block_size)
        self.keep_cov, self.named = bool(keep_cov), None
        if lags is not None or keys is not None:
            if (lags is not None and keys is not None) or n_keys is not None or window is not None or per_component:
                raise ValueError(
                    "Give lags or keys alone: named key readings leave no room for n_keys, window or per_component."
                )
            self.named = table_of_positions(keys) if lags is None else table_of_lags(lags)
            table = np.asarray(self.named)
            n_keys, window = np.size(table, -2), int(np.abs(table[..., 0]).max()) + 1
        if isinstance(n_keys, str) and n_keys not in ("all", "auto"):
            raise ValueError(f"n_keys must be an int, 'all' or 'auto', but got {n_keys!r}.")
        if n_keys == "all" and window is not None:
            raise ValueError(f"window must be None with n_keys='all', which uses every reading, but got {window}.")
        self.n_keys = n_keys if isinstance(n_keys, str) else count("n_keys", 3 if n_keys is None else n_keys)
        self.window = optional_count("window", window)
        self.per_component = bool(per_component)
        self.gradient_steps = "all" if gradient_steps == "all" else optional_count("gradient_steps", gradient_steps)
        if bandwidth is not None:
            require("bandwidth", bandwidth, lambda h: (h > 0) & (h < 1), "between 0 and 1")
        self.bandwidth = None if bandwidth is None else float(bandwidth)
        self.history = optional_count("history", history)
        self.same_gaps = None if same_gaps is None else bool(same_gaps)

    @property
    def forgets_readings(self) -> bool:
        return self.n_keys != "all"

    def takes_padding(self, model: Model) -> bool:
        keys_for_each_row = self.named is not None and np.ndim(self.named) == 3
        window_is_whole_run = self.n_keys == "all" and not model.measurement_noise.white
        return not (keys_for_each_row or window_is_whole_run)

    def old_rows(self, carry: Memory) -> Int[Array, " kept"] | None:
        return carry.pool.slot_row if isinstance(carry, Streamed) else None

    def check(self, model: Model) -> None:
        super().check(model)
        ranks_readings = self.n_keys == "auto" or self.window not in (None, self.n_keys) or self.per_component
        if isinstance(model.measurement_noise, LogDensity) and (ranks_readings or self.named is not None):
            raise ValueError(
                "Under a kx.noise.LogDensity the key readings are the latest whole ones, since such a sensor predicts "
                'none to rank. Give n_keys a number or "all", and leave out window, per_component, lags and keys.'
            )

    @property
    def takes_rotations(self) -> bool:
        return not self.per_component

    def keeps_cov(self, system: System) -> bool:
        return self.keep_cov or system.state_size == 1

    def runs_at_once(self, system: System) -> int:
        per_sample = system.state_size + system.channels * (self._window_length(system.channels) or 1)
        return self._block_size(system) // (self.n_samples * per_sample)

    def for_training(self) -> Method:
        return updated(super().for_training(), gradient_steps=self.gradient_steps or "window")

    def for_batch(self, ys: Float[np.ndarray | Array, "runs ..."]) -> Method:
        if self.history is not None or self.n_keys == "all" or ys.ndim < 2 or ys.shape[1] < _HISTORY:
            return self
        read = np.isfinite(ys).reshape(*ys.shape[:2], -1)
        if read.size == 0 or (read == read[:1]).all():
            return self
        needed = slots_needed(read, self._window_length(read.shape[-1]) or 1)
        # A power of two, so that similar data share a compilation.
        return self if needed <= _HISTORY else updated(self, history=1 << (needed - 1).bit_length())

    def _window_length(self, channels: int) -> int | None:
        if self.n_keys == "auto":
            return self.window or max(3, -(-_AUTO_CANDIDATES // channels))
        if isinstance(self.n_keys, str):
            return None
        has_many = min(self.n_keys, channels) > MOST_DENSE_CHANNELS
        return self.window or (2 * -(-self.n_keys // channels) + 1 if has_many else self.n_keys)

    def _reach(self, system: System, ahead: bool) -> tuple[Reach, int]:
        """The window, and how many keys to take from it."""
        channels, length = system.channels, self._window_length(system.channels)
        if length is None:
            length = 1 if system.measurement_noise.white else system.steps or system.length
            if length is None:
                raise ValueError(
                    "n_keys='all' under measurement noise with memory keeps every row, which a live stream "
                    "cannot. Give n_keys a number, or the noise a fixed number of steps."
                )
            return Reach(length, ahead), length * channels
        reach = Reach(length, ahead)
        if isinstance(self.n_keys, str):
            return reach, min(reach.count(channels), _AUTO_MOST_KEYS)
        if self.named is not None:
            check_named(self.named, channels, system.steps, ahead)
        elif reach.count(channels) < self.n_keys:
            raise ValueError(
                f"window={length} holds {reach.count(channels)} readings of {channels} channel(s), too few for "
                f"n_keys={self.n_keys}. Use window={-(-self.n_keys // channels)} or more, or fewer key readings."
            )
        return reach, self.n_keys

    def _latest_readings(self, ahead: bool) -> tuple[Reach, int]:
        length = 1 if isinstance(self.n_keys, str) else self.n_keys
        return Reach(length, ahead), length

    def _selection(
        self, system: System, reach: Reach, n_keys: int, weigher: Weigher, per_component: bool, layout: PoolLayout
    ) -> Selection:
        if self.named is not None:
            return Named(n_keys, reach, self.named)
        if self.n_keys == "auto" and self._likelihood and per_component:
            return ByCorrelation(min(n_keys, reach.length), reach, weigher.split, system.form, system.model.angles)
        if self.n_keys == "auto":
            effort = effort_for(self.n_samples, reach.count(system.channels), n_keys)
            return BySimulation(n_keys, reach, system, weigher, layout, effort, per_component)
        if reach.count(system.channels) == n_keys:
            return Latest(n_keys, reach, groups=system.state_size if per_component else 1)
        if self.n_keys == "all":
            return AllRead(n_keys, reach)
        if per_component or system.state_size == 1:
            return ByCorrelation(n_keys, reach, weigher.split, system.form, system.model.angles)
        return Covering(n_keys, reach, weigher.split, system.form, system.model.angles)

    def _gradient(self, system: System, reach: Reach) -> PathGradient:
        steps = reach.length if self.gradient_steps == "window" and self.n_keys != "all" else self.gradient_steps
        if isinstance(steps, int) and (system.steps is None or steps < system.steps):
            return Truncated(system, steps)
        return PathGradient()

    def _weigher(self, system: System, density: Density, split: Split, n_keys: int, per_component: bool) -> Weigher:
        form, keys_weighed = system.form, n_keys + self._likelihood * system.channels_with_law
        few_moments = self._likelihood or not (per_component or system.state_size > MOST_FUSED_COMPONENTS)
        keep_cov = self.keeps_cov(system)
        if not system.space_of_states.is_flat:
            return AngleWeigher(density, self._block_size(system), split, system.space_of_states, keep_cov=keep_cov)
        if form.accelerator and keep_cov and few_moments and keys_weighed <= MOST_UNROLLED_KEYS:
            return FusedWeigher(density, self._block_size(system), split, form, self._likelihood)
        return BlockWeigher(density, self._block_size(system), split, keep_cov=keep_cov)

    def _check_size(self, system: System, reach: Reach, split: Split) -> None:
        require_memory(
            self.n_samples
            / split.devices
            * (4 * system.state_size + (reach.length + 4) * (system.channels_with_law or 1)),
            f"n_samples={self.n_samples:,}",
            "Use fewer samples, or split them over more devices with run_batch(mesh=).",
        )

    def _filter_for(self, system: System, split: Split = UNSPLIT, ahead: bool = False) -> KeyFilter | FullFilter:
        reach, n_keys = self._reach(system, ahead) if system.observation.has_law else self._latest_readings(ahead)
        self._check_size(system, reach, split)
        per_component = self.per_component and system.state_size > 1 and self.n_keys != "all"
        bandwidth = self.bandwidth or min(self.n_samples ** (-1 / (n_keys + 4)), 0.9)
        density, system = density_for(system, bandwidth), with_centres(system)
        ensemble = Ensemble(system, density, self._gradient(system, reach), self.n_samples, split)
        weigher = self._weigher(system, density, split, n_keys, per_component)
        summary = Summary(self.min_ess, self.keep_samples, per_component)
        predictor = Predictor(system, weigher, self.n_samples)
        if self.n_keys == "all" and system.measurement_noise.white:
            return FullFilter(ensemble, weigher, summary, predictor, ahead, bool(self.debias))
        if not system.observation.has_law:
            return RecentFilter(ensemble, weigher, summary, predictor, ahead, bool(self.debias), n_keys)
        most_rows = min(max(self.history or _HISTORY, reach.length + 1), system.steps or math.inf)
        whole_row = system.prediction_size if system.observation.depends else None
        layout = PoolLayout(reach.length, int(most_rows), system.channels, ensemble.samples_here, whole_row)
        selection = self._selection(system, reach, n_keys, weigher, per_component, layout)
        parts = ensemble, selection, weigher, summary, predictor, layout, self.same_gaps
        if self._likelihood:
            return (ChannelLikelihood if per_component else RowLikelihood)(*parts, debias=bool(self.debias))
        return EveryKeyFilter(*parts) if self.n_keys == "all" else KeyFilter(*parts)

    def _ahead_with_memory(self, system: System, carry: Memory, last: Memory, row: Row, u: Inputs) -> ReadingsAhead:
        method = self
        if self.per_component and self.n_keys != "all":  # a reading needs one set of keys for the whole state
            reach, n_keys = self._reach(system, ahead=False)
            method = updated(self, per_component=False, n_keys=n_keys, window=reach.length)
        parts = method._filter_for(system)
        assert isinstance(parts, KeyFilter)
        return parts.readings_ahead(carry, row, u)

    def smooth(self, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        return take(self.smooth_batch(system, ys[None], inputs, key), 0)

    def smooth_batch(self, system: System, ys: Batch, inputs: Inputs, key: MaybeKey) -> Estimate:
        smoother = self._filter_for(system, ahead=True)
        return smoother.filter_stored(smoother.store(ys.shape[1], inputs, key, gaps_known=True), ys, inputs)

    def sample_paths(
        self, system: System, ys: Series, inputs: Inputs, key: MaybeKey, draws: Draws
    ) -> tuple[Estimate, WholeRuns]:
        parts = self._filter_for(system)
        stored = parts.store(len(ys), inputs, key, gaps_known=True)
        filtered = take(parts.filter_stored(stored, ys[None], inputs), 0)
        return draw_histories(parts.ensemble.system, parts.weigher, stored.frames, filtered, ys, inputs, draws)
