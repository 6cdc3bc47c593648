"""Tell, with no ground truth, whether to believe a model and a filter's settings.

If both are right, each reading's place in its one-step prediction is uniform, and independent of the others'.
On the standard normal scale those residuals then have unit spread, Gaussian tails and no autocorrelation.
Each way of failing points to a cure.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from ._support.checks import is_traced
from ._support.draws import Draws, Stream
from ._support.layout import Layout
from ._support.trees import updated
from ._support.types import Given, Inputs, MaybeKey, PerStep, Tree
from .data import frame_like, gather
from .drivers.arguments import check_pair, own_keys
from .drivers.batch import axes_for, execute_on, runs_in
from .drivers.pipeline import Report, Result, Route
from .drivers.report import labelled
from .engine.system import System
from .estimate import Estimate
from .health.residuals import normal_scores, vague_predictions
from .health.rows import Rows
from .method import Method
from .method.abilities import require_distributions
from .model import Model
from .noise.log_density import require_distribution
from .status import Status

_FEWEST_READINGS = 20
_MOST_LAGS = 12
_SIGNIFICANT = 3.3  # standard errors


class ChannelSummary(NamedTuple):
    readings: int
    mean: float
    spread: float  # the root mean square
    kurtosis: float  # beyond the Gaussian's
    autocorrelation: Float[np.ndarray, " lags"]  # from lag 1, between consecutive readings


def _summarise(residuals: Float[np.ndarray, "runs steps"]) -> ChannelSummary:
    """The runs are pooled, but no reading is paired with one of another run."""
    runs, steps = np.nonzero(~np.isnan(residuals))
    values = residuals[runs, steps]
    if len(values) < 2:
        return ChannelSummary(len(values), 0.0, 1.0, 0.0, np.zeros(0))
    centred = values - values.mean()
    variance = max(np.mean(centred**2), 1e-30)
    lags = range(1, min(_MOST_LAGS, len(values) // 4, np.bincount(runs).max() - 1) + 1)
    sums = [centred[lag:] @ (centred[:-lag] * (runs[lag:] == runs[:-lag])) for lag in lags]
    kurtosis = np.mean(centred**4) / variance**2 - 3
    autocorrelation = np.array(sums) / (len(values) * variance)
    return ChannelSummary(len(values), values.mean(), np.sqrt(np.mean(values**2)), kurtosis, autocorrelation)


def _findings_of(channel: ChannelSummary, forgets: bool) -> Iterator[str]:
    """What is both beyond chance and large enough to matter."""
    error = channel.readings**-0.5
    if channel.readings < _FEWEST_READINGS:
        return
    if abs(channel.mean) > max(_SIGNIFICANT * error, 0.1):
        side = "above" if channel.mean > 0 else "below"
        yield f"The readings lie {side} their predictions, by {abs(channel.mean):.2f}. Try an offset, or a trend."
    if abs(np.log(max(channel.spread, 1e-30))) > max(_SIGNIFICANT * error / 2**0.5, 0.1):
        size, cure = ("large", "more noise") if channel.spread > 1 else ("small", "less noise")
        yield f"The residuals are too {size}: their spread is {channel.spread:.2f}. Try {cure}, or kx.fit."
    if channel.kurtosis > max(5 * 24**0.5 * error, 0.5):
        yield (
            f"The residuals have outliers: their excess kurtosis is {channel.kurtosis:.1f}. "
            "Try noise with heavier tails, such as kx.StudentT."
        )
    if len(channel.autocorrelation) == 0:  # no run has two readings
        return
    lag, correlation = int(np.abs(channel.autocorrelation).argmax()) + 1, np.abs(channel.autocorrelation).max()
    together = np.sum(channel.autocorrelation[:3]) / 3**0.5
    if max(correlation, abs(together)) > max((_SIGNIFICANT - 0.2) * error, 0.07):
        cure = "noise with memory, such as kx.noise.AR or for uneven stamps OrnsteinUhlenbeck"
        if forgets:
            cure = f"more key readings, or kx.CellKCQF, which uses every reading; or {cure}"
        signed = channel.autocorrelation[lag - 1]
        yield f"The residuals have an autocorrelation of {signed:.2f} at lag {lag}. Try {cure}."


class Diagnosis(eqx.Module):
    """What `diagnose` found. It prints as a short verdict, which for a batch is on all runs together.

    Attributes:
        residuals: shaped as the readings. Each reading's place in its one-step prediction, on the standard normal
            scale, and NaN where it was not read.
        estimate: the filter's own result.
        by_channel: the residuals again, as one array of shape (steps, channels), or (runs, steps, channels).
        names: the name of each of those columns.
        forgets: whether the method drops older readings.
        vague: shaped as `by_channel`. The readings whose prediction was far vaguer than later ones, as under a wide
            prior. The true state is no draw from such a prior, so their residuals are small, and are not judged.

    Example:
        >>> print(f"{kx.diagnose(kx.EKF(), model, flow).channels[0].spread:.1f}")
        1.0
    """

    residuals: Tree
    estimate: Estimate
    by_channel: Float[Array, "*runs steps channels"]
    names: tuple[str, ...] = eqx.field(static=True)
    forgets: bool = eqx.field(static=True)
    vague: Bool[Array, "*runs steps channels"] | None = None

    @property
    def channels(self) -> list[ChannelSummary]:
        """Each channel's number of readings, and its residuals' mean, spread, kurtosis and autocorrelation."""
        judged = np.where(False if self.vague is None else self.vague, np.nan, np.asarray(self.by_channel, float))
        return [_summarise(np.atleast_2d(column)) for column in np.moveaxis(judged, -1, 0)]

    @property
    def findings(self) -> list[str]:
        """What is wrong and what to try. It is empty if nothing was found."""
        channels = self.channels
        found = [
            f"{name.replace('channel', 'Channel', 1)}: " * (len(channels) > 1) + finding
            for name, channel in zip(self.names, channels, strict=True)
            for finding in _findings_of(channel, self.forgets)
        ]
        status = np.asarray(self.estimate.status)
        return found + [
            f"{bit.name} at {n:,} steps. {bit.advice}" for bit in Status if (n := np.count_nonzero(status & int(bit)))
        ]

    def __repr__(self) -> str:
        if is_traced(self.by_channel):
            return f"Diagnosis of readings of shape {self.by_channel.shape}"
        channels = self.channels
        lines = [f"Diagnosis of {sum(channel.readings for channel in channels):,} readings"]
        for name, (readings, mean, spread, kurtosis, autocorrelation) in zip(self.names, channels, strict=True):
            if readings < _FEWEST_READINGS:
                lines.append(f"  {name}  {readings} readings are too few to judge")
            else:
                lines.append(
                    f"  {name}  mean {mean:+.2f}, spread {spread:.2f}, "
                    f"excess kurtosis {kurtosis:+.1f}" + "".join(f", lag 1 {own:+.2f}" for own in autocorrelation[:1])
                )
        return "\n".join(
            lines + [f"- {finding}" for finding in self.findings or ["Nothing speaks against this model and filter."]]
        )


class _WithResiduals(Report):
    """The estimates, with the residuals by channel and shaped as the readings; and the readings' layout."""

    row_shape: tuple[int, ...] = eqx.field(static=True)

    def asking(self, system: System) -> System:
        return updated(system, wants_tails=True)

    def lacks_predictions(self, estimate: Estimate) -> bool:
        return estimate.innovation is None

    def result(self, system: System, estimate: Estimate, rows: Rows, key: MaybeKey) -> Result:
        draws = Draws.of(jax.random.key(0) if key is None else key, Stream.RESIDUALS, 1)
        scores = normal_scores(system, estimate.innovation, rows, draws.key)
        vague = vague_predictions(estimate.innovation)
        estimate = super().result(system, estimate, rows, key).by_row
        layout = system.reading_fields or system.reading_layout
        return Result((estimate, vague, scores, scores.reshape(-1, *self.row_shape)), layout)


def _shaped_as(ys: Given, layout: Layout, residuals: PerStep, leading: int) -> Tree:
    if layout.is_array:
        return dict.fromkeys(ys, residuals) if isinstance(ys, Mapping) else residuals
    if not isinstance(ys, Mapping):
        if leading > 1:
            return residuals
        by_label = {} if is_traced(residuals) else dict(zip(layout.labels, np.asarray(residuals).T, strict=False))
        frame = frame_like(ys, by_label) if by_label else None
        return residuals if frame is None else frame
    named = layout.unpack(residuals.reshape(*residuals.shape[:leading], -1))
    return named if isinstance(named, Mapping) else named._asdict()


def diagnose(
    method: Method,
    model: Model,
    ys: Given,
    *,
    key: Given = None,
    inputs: Inputs = None,
    times: Given = None,
    batched: bool = False,
    per_run_inputs: bool = False,
    mesh: Mesh | None = None,
) -> Diagnosis:
    """Check a model and a filter against the readings alone.

    Args:
        method: a filter.
        model: the system.
        ys: the readings, as for `run`.
        key: a random seed from `jax.random.key`, for the methods that sample and the residuals of counts.
        inputs: as for `run`.
        times: as for `run`, or for `run_batch`.
        batched: `ys` has a runs axis, as for `run_batch`. The runs get their seeds as in `sample_paths`, and
            their residuals are judged together, which shows faults that no short run can.
        per_run_inputs: as for `run_batch`.
        mesh: as for `smooth`.

    Returns:
        A `Diagnosis`, whose `residuals` are shaped as `ys`. On a linear Gaussian model they are the standardised
        innovations. Print it for a verdict that says what to try, or draw it with `kx.plot.diagnostics`.

    Example:
        >>> kx.diagnose(kx.EKF(), model, flow).findings
        []
    """
    check_pair(method, model)
    require_distributions(method, "diagnose")
    require_distribution("diagnose", model.measurement_noise)
    axes = axes_for(batched, per_run_inputs, mesh)
    data = gather(model, ys, inputs, axes, own_inputs=per_run_inputs, times=times)
    key, report = own_keys(method, key, "diagnose", runs_in(data)), _WithResiduals(data.ys.shape[axes.leading :])
    (estimate, vague, by_channel, residuals), layout = execute_on(data, Route(), report, method, key, mesh)
    names = tuple(f"channel {number if layout.is_array else label}" for number, label in enumerate(layout.labels))
    residuals, estimate = _shaped_as(ys, layout, data.at_readings(residuals), axes.leading), labelled(estimate, data)
    return Diagnosis(residuals, estimate, by_channel, names, method.forgets_readings, vague)
