"""Pictures of how well a method or a noise suits the data."""

import numpy as np
from jax.scipy import stats

from .._support.checks import import_extra, require
from .._support.types import External, Given
from ..allan import allan_variance, allan_variance_in_time, averaging_lengths, averaging_times, paths_of
from ..data import clock_of_series, to_array
from ..diagnostics import Diagnosis
from ..estimate import layout_of_estimate
from ..noise.white import as_noise
from ..verification import Verification
from .common import add_legend, axes_or_new, column_of, place_of, times_of
from .states import estimate


def comparison(table: External, column: str = "rms_error", *, ax: External = None) -> External:
    """One column of the table from `kx.metrics.compare`, as bars.

    Args:
        table: from `kx.metrics.compare`.
        column: which one to draw.
        ax: the axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> table = kx.metrics.compare({"EKF": kx.EKF()}, model, steps=100, runs=8, key=key)
        >>> ax = kx.plot.comparison(table, "coverage")
    """
    if column not in table:
        raise ValueError(f"column must be one of {list(table)}, but got {column!r}.")
    ax = axes_or_new(ax)
    ax.bar_label(ax.barh(list(table.index), table[column]), fmt="%.3g", padding=3)
    ax.yaxis.set_inverted(True)
    ax.margins(x=0.12)
    ax.set_xlabel(column.replace("_", " "))
    return ax


def diagnostics(result: Diagnosis, *, times: Given = None, axes: External = None) -> External:
    """The residuals over time, against a Gaussian's quantiles, and their autocorrelation, on three axes.

    Args:
        result: from `kx.diagnose`. A batch's runs are drawn over each other.
        times: the steps' places on the horizontal axis; by default the data's index.
        axes: the three to draw on; new ones by default.

    Returns:
        The three axes.

    Example:
        >>> axes = kx.plot.diagnostics(kx.diagnose(kx.EKF(), model, flow), times=years)
    """
    if not isinstance(result, Diagnosis):
        raise TypeError(f"result must come from kx.diagnose, but got {type(result).__name__}.")
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained", width_ratios=[2, 1, 1])[1]
    over_time, quantiles, lags = axes
    runs = len(result.by_channel) if result.by_channel.ndim == 3 else None
    if runs is None:
        times = times_of(result.estimate, times, over_time)
    else:
        times = np.concatenate([times_of(result.estimate[run], times, over_time) for run in range(runs)])
    columns = np.asarray(result.by_channel).reshape(-1, len(result.names)).T
    for name, residuals, channel in zip(result.names, columns, result.channels, strict=True):
        over_time.plot(times, residuals, ".", markersize=3, label=name)
        read = np.sort(residuals[~np.isnan(residuals)])
        quantiles.plot(stats.norm.ppf((np.arange(len(read)) + 0.5) / max(len(read), 1)), read, ".", markersize=3)
        lags.plot(np.arange(1, len(channel.autocorrelation) + 1), channel.autocorrelation, ".-")
    chance = 1.96 / max(min(channel.readings for channel in result.channels), 4) ** 0.5
    over_time.axhspan(-1.96, 1.96, color="gray", alpha=0.15, linewidth=0)
    lags.axhspan(-chance, chance, color="gray", alpha=0.15, linewidth=0)
    quantiles.axline((0, 0), slope=1, color="gray", linewidth=1)
    over_time.set_ylabel("residual, with its 95% band")
    quantiles.set(xlabel="Gaussian quantile", ylabel="residual")
    lags.set(xlabel="lag, in readings", ylabel="autocorrelation")
    if len(columns) > 1:
        add_legend(over_time)
    return axes


def verification(
    result: Verification,
    *,
    component: int | str | None = None,
    run: int | None = None,
    times: Given = None,
    axes: External = None,
) -> External:
    """A method beside the exact answer, the distance of its means, and the ratio of its error bars, on three axes.

    Args:
        result: from `kx.verify`.
        component: a number in the flattened state, or one of its labels. By default it is the one furthest off.
        run: which run of a batch, by default likewise.
        times: the steps' places on the horizontal axis; by default the data's index.
        axes: the three to draw on; new ones by default.

    Returns:
        The three axes.

    Example:
        >>> axes = kx.plot.verification(kx.verify(kx.EKF(), model, flow[:20], key=key, smoothed=False))
    """
    if not isinstance(result, Verification):
        raise TypeError(f"result must come from kx.verify, but got {type(result).__name__}.")
    parts: External = result.estimate, result.reference, result.mean_errors, result.std_ratios
    if result.mean_errors.ndim == 3:
        run = int(np.abs(result.mean_errors).max((1, 2)).argmax()) if run is None else run
        parts = [part[run] for part in parts]
    own, exact, distances, ratios = parts
    layout = layout_of_estimate(own).of_errors
    component = int(np.abs(distances).max(0).argmax()) if component is None else place_of(layout, component)[0]
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(3, figsize=(9, 6.5), layout="constrained", sharex=True, height_ratios=[2, 1, 1])[1]
    both, of_means, of_stds = axes
    for found, label in ((exact, "exact" if result.settled else "unsettled reference"), (own, "method")):
        estimate(found, component=component, times=times, label=label, ax=both)
    times, factor = times_of(own, times, of_stds), 1 + 2 * result.tolerance
    of_means.plot(times, distances[:, component], ".-")
    of_means.axhspan(-result.tolerance, result.tolerance, color="gray", alpha=0.15, linewidth=0)
    of_stds.semilogy(times, ratios[:, component], ".-")
    of_stds.axhspan(1 / factor, factor, color="gray", alpha=0.15, linewidth=0)
    both.set_xlabel("")
    of_means.set_ylabel("mean's error, in stds")
    of_stds.set_ylabel("std over the exact one")
    return axes


def allan(
    series: Given,
    noise: Given = None,
    *,
    dt: float = 1.0,
    times: Given = None,
    time_unit: str = "s",
    channel: int = 0,
    label: str = "noise",
    ax: External = None,
) -> External:
    """A series' overlapping Allan deviation, beside a noise's own.

    Its slope tells the noise: -1/2 is white, 0 flicker and +1/2 a random walk. The noise's line and its 95% band come
    from simulated paths with the series' length, gaps and stamps.

    Args:
        series: errors, of shape (K,) or (K, channels), with NaN for gaps. Take any trend out first.
        noise: a noise or a distribution, or a dict of them by label.
        dt: the time between rows, if they are evenly spaced.
        times: their stamps, if not. Uneven times in the series' index count too. The means are then over spans of time.
        time_unit: what dates are measured in.
        channel: which channel of the series, and of a noise that has several.
        label: the noise's, in the legend.
        ax: the axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> ax = kx.plot.allan(flow, kx.noise.Sum(kx.noise.PowerLaw(2.0, std=38.0), kx.Normal(std=123.0)))
    """
    require("dt", dt, lambda step: step > 0, "positive")
    values = np.asarray(to_array("series", series), float)
    if values.ndim not in (1, 2) or np.isfinite(values).sum(0).min() < 4:
        raise ValueError(f"series must have shape (K,) or (K, channels) and 4 readings, but has shape {values.shape}.")
    values = column_of(values, channel)
    clock, is_even = clock_of_series(series, len(values), times, dt, time_unit)
    elapsed, read = np.asarray(clock.stamps - clock.stamps[0:1].astype(float)).sum(1), ~np.isnan(values)
    ax = axes_or_new(ax)
    if is_even:
        rows = averaging_lengths(len(values))
        lengths = dt * rows

        def variances_of(paths: np.ndarray) -> np.ndarray:
            return allan_variance(np.where(read, paths, np.nan), rows)
    else:
        lengths = averaging_times(elapsed := elapsed[read] - elapsed[read][0])

        def variances_of(paths: np.ndarray) -> np.ndarray:
            return allan_variance_in_time(paths[:, read], elapsed, lengths)

    ax.loglog(lengths, np.sqrt(variances_of(values[None])[0]), "ko", markersize=4, label="series")
    for name, given in (noise if isinstance(noise, dict) else {} if noise is None else {label: noise}).items():
        own = as_noise("noise", given)
        if (own.length or len(values)) < len(values):
            raise ValueError(f"noise must cover the series' {len(values)} rows, but has {own.length}.")
        paths = np.asarray(paths_of(own, len(values), int(np.clip(2**21 // len(values), 64, 1024)), clock), float)
        paths = paths[:, channel if paths.shape[1] > 1 else 0].T
        variances = variances_of(paths)
        (line,) = ax.loglog(lengths, np.sqrt(variances.mean(0)), label=name)
        low, high = np.sqrt(np.quantile(variances, [0.025, 0.975], axis=0))
        ax.fill_between(lengths, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="averaging time" + ", in rows" * (dt == 1 and is_even), ylabel="Allan deviation")
    add_legend(ax)
    return ax
