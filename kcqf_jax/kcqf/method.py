"""The KCQF's settings, and its face to the drivers."""

from typing import Any, Literal

import equinox as eqx
import numpy as np
from jax import Array

from .._checks import count, optional_count, require, require_memory
from .._system import System
from .._trees import block_elements, take, updated
from ..estimate import Estimate
from ..method import UNSPLIT, Method, Split
from ..model import Model
from ..noise.white import White
from . import named, stored, streaming, window
from .errors import KeyErrors
from .plan import Plan, Rule

_AUTO_CANDIDATES = 10
_AUTO_MOST_KEYS = 12
_HISTORY = 64


class KCQF(Method):
    """The Key Conditional Quotient Filter, for noise of any law and any memory.

    Args:
        n_samples: the number of trajectories drawn from the prior.
        n_keys: how many scalar readings each estimate is conditioned on; 3 by default. "auto" chooses them
            step by step by simulation, and "all" uses every reading (Eqs. 18-19).
        window: how many of each channel's latest readings are candidates. It defaults to `n_keys`, and for
            "auto" to about 10 candidates in all.
        per_component: give each component of the state its own keys.
        gradient_steps: differentiate each trajectory through its last steps only. By default `jax.grad`
            follows it whole, and `fit` follows it for `window` steps; "all" makes `fit` follow it whole.
        debias: correct the likelihood's gradient for the bias of a small ensemble; its value stays the same.
            By default `fit` does, and `jax.grad` does not.
        lags: name the keys, as steps back from the current one: [0, 2], or (lag, channel) pairs.
        keys: name each step's keys, in the form of `Estimate.keys`.
        keep_samples: return the weighted samples as `Estimate.posterior`.
        min_ess: a step whose effective sample size is smaller is flagged as collapsed.
        bandwidth: for measurement noise that has no exact density, the kernel's share of its standard
            deviation, below 1. The default is n_samples^(-1 / (n_keys + 4)).
        block_size: how many weights to hold at once. The default suits the backend.
        history: in a batch whose runs have different gaps, how many past rows of the ensemble can be held.
            The default is 64, and outside `jit` it grows to what the data need.
    """

    n_samples: int = eqx.field(static=True)
    n_keys: int | str = eqx.field(static=True)
    window: int | None = eqx.field(static=True)
    per_component: bool = eqx.field(static=True)
    gradient_steps: int | str | None = eqx.field(static=True)
    debias: bool | None = eqx.field(static=True)
    named: tuple | None = eqx.field(static=True, repr=False)
    keep_samples: bool = eqx.field(static=True)
    min_ess: float = eqx.field(static=True)
    bandwidth: float | None = eqx.field(static=True)
    block_size: int | None = eqx.field(static=True)
    history: int | None = eqx.field(static=True)
    _likelihood: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        n_samples: int,
        n_keys: int | Literal["all", "auto"] | None = None,
        window: int | None = None,
        per_component: bool = False,
        gradient_steps: int | Literal["all"] | None = None,
        *,
        debias: bool | None = None,
        lags: Any = None,
        keys: Any = None,
        keep_samples: bool = False,
        min_ess: float = 3.0,
        bandwidth: float | None = None,
        block_size: int | None = None,
        history: int | None = None,
    ) -> None:
        self.n_samples = count("n_samples", n_samples)
        self.named = None
        if lags is not None or keys is not None:
            if (lags is not None and keys is not None) or n_keys is not None or window is not None or per_component:
                raise ValueError(
                    "Give lags or keys alone: named keys leave no room for n_keys, window or per_component."
                )
            self.named = named.from_positions(keys) if lags is None else named.from_lags(lags)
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
        self.debias = debias
        self.keep_samples = bool(keep_samples)
        require("min_ess", min_ess, lambda ess: ess >= 0, "zero or positive")
        self.min_ess = float(min_ess)
        if bandwidth is not None:
            require("bandwidth", bandwidth, lambda h: (h > 0) & (h < 1), "between 0 and 1")
        self.bandwidth = None if bandwidth is None else float(bandwidth)
        self.block_size = optional_count("block_size", block_size)
        self.history = optional_count("history", history)
        self._likelihood = False

    @property
    def shares_samples(self) -> bool:
        return True

    def check(self, model: Model) -> None:
        noise = model.measurement_noise
        if isinstance(noise, White) and not noise.has_density and (noise.gaussian or noise.period is not None):
            raise ValueError(
                "KCQF needs a density for measurement_noise, but it has none: its variance is zero, its "
                "covariance singular, or it wraps a law with no log_prob. Give every channel some noise."
            )

    def runs_at_once(self, system: System) -> int:
        per_sample = system.state_size + system.channels * (self._window(system.channels) or 1)
        return (self.block_size or block_elements()) // (self.n_samples * per_sample)

    def for_likelihood(self) -> Method:
        return updated(self, _likelihood=True, keep_samples=False)

    def for_training(self) -> Method:
        return updated(self, gradient_steps=self.gradient_steps or "window", debias=self.debias is not False)

    def for_batch(self, ys: np.ndarray | Array) -> Method:
        if self.history is not None or self.n_keys == "all" or ys.ndim < 2 or ys.shape[1] < _HISTORY:
            return self
        read = np.isfinite(ys).reshape(*ys.shape[:2], -1)
        if read.size == 0 or (read == read[:1]).all():
            return self
        needed = window.slots_needed(read, self._window(read.shape[-1]) or 1)
        # A power of two, so that similar data share a compilation.
        return self if needed <= _HISTORY else updated(self, history=1 << (needed - 1).bit_length())

    def _window(self, channels: int) -> int | None:
        if self.n_keys == "auto":
            return self.window or max(3, -(-_AUTO_CANDIDATES // channels))
        return None if isinstance(self.n_keys, str) else self.window or self.n_keys

    def _keys(self, system: System, both_sides: bool) -> tuple[Rule, int, int]:
        """The rule, the number of keys and the window."""
        channels, length = system.channels, self._window(system.channels)
        if length is None:
            if system.measurement_noise.white:
                return Rule.FULL, channels, 1
            if (length := system.steps or system.length) is None:
                raise ValueError(
                    "n_keys='all' under measurement noise with memory keeps every row, which a live stream "
                    "cannot. Give n_keys a number, or the noise a fixed number of steps."
                )
            return Rule.LATEST, length * channels, length
        candidates = length * channels * (2 if both_sides else 1)
        if isinstance(self.n_keys, str):
            return Rule.AUTO, min(candidates, _AUTO_MOST_KEYS), length
        if self.named is not None:
            named.check_fit(self.named, channels, system.steps, both_sides)
            return Rule.NAMED, self.n_keys, length
        if candidates < self.n_keys:
            raise ValueError(
                f"window={length} holds {candidates} readings of {channels} channel(s), too few for "
                f"n_keys={self.n_keys}. Use window={-(-self.n_keys // channels)} or more, or fewer keys."
            )
        return Rule.LATEST if candidates == self.n_keys else Rule.CORRELATION, self.n_keys, length

    def plan(self, system: System, split: Split = UNSPLIT, both_sides: bool = False) -> Plan:
        rule, n_keys, length = self._keys(system, both_sides)
        per_component = self.per_component and system.state_size > 1 and self.n_keys != "all"
        if self._likelihood and per_component and rule is Rule.AUTO:
            rule, n_keys = Rule.CORRELATION, min(n_keys, length)
        steps = length if self.gradient_steps == "window" and self.n_keys != "all" else self.gradient_steps
        truncates = isinstance(steps, int) and (system.steps is None or steps < system.steps)
        require_memory(
            self.n_samples / split.devices * (4 * system.state_size + (length + 4) * system.channels),
            f"n_samples={self.n_samples:,}",
            "Use fewer samples, or split them over more devices with run_batch(mesh=).",
        )
        if self.keep_samples and split.axis is not None:
            raise ValueError("keep_samples cannot gather samples that a mesh splits. Split only the runs.")
        return Plan(
            errors=KeyErrors(system, self.bandwidth or min(self.n_samples ** (-1 / (n_keys + 4)), 0.9)),
            split=split,
            rule=rule,
            n_samples=self.n_samples,
            n_keys=n_keys,
            window=length,
            named=self.named,
            per_component=per_component,
            gradient_steps=steps if truncates and isinstance(steps, int) else None,
            debias=bool(self.debias),
            min_ess=self.min_ess,
            block_size=self.block_size or block_elements(),
            history=max(self.history or _HISTORY, length + 1),
            likelihood=self._likelihood,
            report_keys=self.n_keys != "all",
            keep_samples=self.keep_samples,
        )

    def start(self, system: System, key: Array, u: Any) -> Any:
        return streaming.start(self.plan(system), key, u)

    def step(self, system: System, carry: Any, y: Array, row: Array, u: Any) -> tuple[Any, Estimate]:
        carry, estimate = streaming.step(self.plan(system), carry, y[None], row, u)
        return carry, take(estimate, 0)

    def filter(self, system: System, ys: Array, inputs: Any, key: Array) -> Estimate:
        return take(self.filter_batch(system, ys[None], inputs, key, UNSPLIT), 0)

    def filter_batch(self, system: System, ys: Array, inputs: Any, key: Array, split: Split) -> Estimate:
        return streaming.filter_runs(self.plan(system, split), ys, inputs, key)

    def smooth(self, system: System, ys: Array, inputs: Any, key: Array) -> Estimate:
        plan = self.plan(system, both_sides=True)
        ensemble = stored.draw(plan, len(ys), inputs, key, both_sides=True)
        return take(stored.weigh(plan, ensemble, ys[None], both_sides=True), 0)
