"""Whether the draws can be trusted, and what to try where they cannot. The statistics are ArviZ's."""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._support.checks import import_extra
from .._support.types import External, RandomKey
from ..status import Status
from .correction import Weights
from .progress import Progress
from .target import Evaluator, evenly_spaced

_MOST_R_HAT, _LEAST_EFFECTIVE = 1.01, 400.0  # after Vehtari and others, 2021
_LEAST_SHARE_OF_WEIGHTS, _MOST_TAIL_SHAPE = 0.1, 0.7
_NEARLY_EVEN = 0.9  # a share of effective weights, above which their tail is rounding or too light to matter
_MOST_NOISE = 2.0  # beyond this a chain spends most of its time stuck at a lucky likelihood
_MOST_FLAGGED = 0.1
_MOST_EVIDENCE_ERROR = 0.3
_PROBES = 32

PerParameter = Float[np.ndarray, " parameters"]


def import_arviz() -> External:
    """Its releases before 1.0 announce the next one, which is nothing to a caller of ours."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return import_extra("arviz", "infer")


class Mixing(NamedTuple):
    ess_bulk: PerParameter
    ess_tail: PerParameter
    r_hat: PerParameter

    @staticmethod
    def of(values: Float[np.ndarray, "chains draws parameters"]) -> "Mixing":
        arviz, xarray = import_arviz(), import_extra("xarray", "infer")
        if len(values) == 1:  # R-hat needs two chains
            values = values[:, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
        draws = xarray.Dataset({"values": (("chain", "draw", "parameter"), np.asarray(values, float))})
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a parameter that never moved
            found = arviz.ess(draws), arviz.ess(draws, method="tail", prob=(0.05, 0.95)), arviz.rhat(draws)
        return Mixing(*(np.asarray(statistic["values"]) for statistic in found))


class Filtering(NamedTuple):
    """How the filter fares at the posterior's parameters."""

    noise: float  # the standard deviation of the log-likelihood between seeds
    flagged: float  # the share of the steps
    flags: Status

    @staticmethod
    def of(evaluate: Evaluator, points: Float[np.ndarray, "points size"], key: RandomKey) -> "Filtering":
        """The noise is measured at the most central draw, and the flags at draws from all over."""
        probes = evenly_spaced(points, _PROBES)
        if evaluate.target.is_noisy:
            distances = np.abs(points - np.median(points, 0)) / (points.std(0) + 1e-30)
            probes = np.concatenate([probes, np.tile(points[distances.max(1).argmin()], (2 * _PROBES, 1))])
        logs, flagged, flags = map(np.asarray, evaluate(probes, key, Progress(False)))
        noise, finite = 0.0, np.isfinite(repeats := logs[_PROBES:])
        if len(repeats):
            noise = float(repeats[finite].std(ddof=1)) if finite.mean() > 0.5 else math.inf
        return Filtering(noise, float(flagged[:_PROBES].mean()), Status(int(np.bitwise_or.reduce(flags[:_PROBES]))))


@dataclasses.dataclass(frozen=True)
class Findings:
    """All that is known of one call's draws."""

    sampler: str
    labels: list[str]
    mixing: Mixing
    moves: np.ndarray  # for each entry, whether it has a choice of values. A correlation matrix's 1 has none.
    divergences: int
    filtering: Filtering
    samples: int | None  # of the filter whose likelihood counts
    weights: Weights | None
    power: float  # of the likelihood, that tempering reached
    evidence_error: float | None

    def _names(self, which: np.ndarray) -> str:
        found = [label for label, marked in zip(self.labels, which, strict=True) if marked]
        return ", ".join(found[:5]) + f" and {len(found) - 5} more" * (len(found) > 5)

    def _of_the_filter(self) -> Iterator[str]:
        noise, flagged, flags = self.filtering
        if not noise <= _MOST_NOISE:
            enough = self.samples and math.isfinite(noise) and float(f"{self.samples * noise**2:.2g}")
            yield (
                f"The filter has too few particles: its log-likelihood varies by {noise:.2g} between seeds, and about "
                f"1 is best. Use {f'about {enough:,.0f}' if enough else 'many more'}, or a better proposal=."
            )
        if flagged > _MOST_FLAGGED:
            yield f"The filter flags {flagged:.0%} of the steps at these parameters, as {flags.name}. {flags.advice}"

    def _of_the_weights(self) -> Iterator[str]:
        if self.weights is None:
            return
        share, shape, _ = self.weights
        if share < _LEAST_SHARE_OF_WEIGHTS or (share < _NEARLY_EVEN and shape > _MOST_TAIL_SHAPE):
            yield (
                f"The weights of the correction are uneven: {share:.0%} of them are effective, and their Pareto k is "
                f"{shape:.2f}. Give correct more particles if its noise, {self.filtering.noise:.2g}, is above 1. "
                "Otherwise the approximation is too far off: wrap it in kx.Iterated, or make the particle filter the "
                "method."
            )

    def _of_the_draws(self) -> Iterator[str]:
        if self.power < 1:
            yield (
                f"Tempering reached only the power {self.power:.2g} of the likelihood, so these are not draws of the "
                "posterior. Narrow the prior."
            )
        if self.divergences:
            yield (
                f"{self.divergences:,} of NUTS's trajectories diverged, so a part of the posterior may be missing. "
                "Look for parameters at which the model is invalid or has no gradient, and rule them out in the "
                'prior. Or use sampler="metropolis" or "smc", which need no gradient.'
            )
        bulk, tail, r_hat = self.mixing
        if (apart := self.moves & ~(r_hat <= _MOST_R_HAT)).any():
            peaks = ' If that stays, there may be several peaks: use sampler="smc".' * (self.sampler != "smc")
            worst = np.nan_to_num(r_hat[apart], nan=np.inf, posinf=np.inf).max()
            names = self._names(apart)
            yield f"The chains disagree on {names}, with an R-hat of up to {worst:.4g}. Take more draws.{peaks}"
        effective = np.nan_to_num(np.minimum(bulk, tail))
        if (few := self.moves & (effective < _LEAST_EFFECTIVE)).any():
            yield (
                f"There are as few as {effective[few].min():.0f} effective draws of {self._names(few)}, and "
                f"{_LEAST_EFFECTIVE:.0f} are needed. Take more draws, or choose parameters that depend less on each "
                "other."
            )
        if self.evidence_error is not None and self.evidence_error > _MOST_EVIDENCE_ERROR:
            yield f"The log evidence has a standard error of {self.evidence_error:.2g}. Take more draws."

    def problems(self) -> list[str]:
        """Causes come before what they cause."""
        return [*self._of_the_filter(), *self._of_the_weights(), *self._of_the_draws()]
