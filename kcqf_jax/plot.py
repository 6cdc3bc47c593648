"""Pictures of a result, with matplotlib. Each function draws on `ax`, or on new axes, and returns them."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from ._support.checks import import_extra, require
from ._support.spaces import Space
from ._support.types import External, Given
from .allan import allan_variance, allan_variance_in_time, averaging_lengths, averaging_times, paths_of
from .data import clock_of_series, to_array
from .diagnostics import Diagnosis
from .drivers import Simulation
from .drivers.truth import as_true_states, in_the_estimates_order
from .estimate import Estimate, Filtered, layout_of_estimate
from .noise.white import as_noise
from .sets import SetEstimate
from .verification import Verification

__all__ = ["allan", "comparison", "density", "diagnostics", "ess", "estimate", "keys", "verification"]


def _axes(ax: External) -> External:
    return ax if ax is not None else import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _legend(ax: External) -> None:
    """At the top, in room that is made for it, so that it hides no data."""
    rows = -(-len(ax.get_legend_handles_labels()[1]) // 2)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.dataLim.intervaly)
    if np.isfinite([low, high]).all():
        top = scale.inverted().transform(np.array([high + 0.12 * rows * (high - low)]))[0]
        ax.update_datalim([(0, top)], updatex=False)
        ax.autoscale_view()
    ax.legend(loc="upper right", ncols=2, fontsize="small", frameon=False, borderpad=0.1, labelspacing=0.2)


def _times(result: Filtered, times: Given, ax: External) -> External:
    if result.status.ndim != 1:
        raise ValueError(
            f"result must be one run, but its leading axes are {result.status.shape}. Pick one, as in estimates[0]."
        )
    unnamed = "time" if times is None and isinstance(result.index, np.ndarray) else ""
    times = result.index if times is None else times
    if not ax.get_xlabel():
        ax.set_xlabel("step" if times is None else getattr(times, "name", None) or unnamed)
    if times is None:
        return np.arange(len(result.status))
    return np.asarray(times.to_timestamp() if hasattr(times, "to_timestamp") else times)


def _component(values: Given, component: int) -> np.ndarray:
    columns = np.asarray(values).reshape(len(values), -1)
    if not 0 <= component < columns.shape[1]:
        raise ValueError(f"component must be from 0 to {columns.shape[1] - 1}, but got {component}.")
    return columns[:, component]


def _place(result: Filtered, component: int | str) -> tuple[int, str]:
    """A component's number in the flattened state, and its name."""
    layout = layout_of_estimate(result)
    if isinstance(component, str):
        if component not in layout.labels:
            raise ValueError(f"component must be a number or one of {layout.labels}, but got {component!r}.")
        return layout.labels.index(component), component
    label = str(_component(np.array([layout.labels]), component)[0])
    return component, label if not layout.is_array else f"state[{label.replace('_', ', ')}]" if label else "state"


def _true_component(result: Filtered, truth: Given, component: int) -> np.ndarray:
    if layout_of_estimate(result).is_array and not isinstance(truth, Simulation):  # it may hold only some components
        return _component(in_the_estimates_order(result, truth), component)
    return _component(as_true_states(result, truth), component)


def _field(result: Estimate, name: str, cure: str) -> External:
    if (value := getattr(result, name)) is None:
        raise ValueError(f"result must have {name}, but has none. {cure}")
    return value


def estimate(
    result: Estimate | SetEstimate,
    truth: Given = None,
    *,
    component: int | str = 0,
    level: float = 0.95,
    times: Given = None,
    label: str = "estimate",
    ax: External = None,
) -> External:
    """One component's mean, with its Gaussian band; or the bounds of a set, with their middle.

    Args:
        result: an `Estimate` or a `SetEstimate` of one run.
        truth: the true states, or their `Simulation`, to draw as dots.
        component: a number in the flattened state, or one of `result.labels`.
        level: the probability of a Gaussian band.
        times: the steps' places on the horizontal axis; by default the data's index.
        label: the line's, in the legend.
        ax: the axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> ax = kx.plot.estimate(kx.run(kx.EKF(), model, flow), times=years)
    """
    require("level", level, lambda p: (p > 0) & (p < 1), "between 0 and 1")
    ax = _axes(ax)
    times = _times(result, times, ax)
    layout, (component, name) = layout_of_estimate(result), _place(result, component)
    if isinstance(result, SetEstimate):
        centres, spreads, factor, band = result.middle, result.width, 0.5, "sure bounds"
    else:
        centres, spreads, factor, band = result.mean, result.std, stats.norm.ppf((1 + level) / 2), f"{level:.0%} band"
    mean, reach = (_component(layout.pack(values), component) for values in (centres, spreads))
    reach = float(factor) * reach
    is_angle = component in result.angles
    mean = np.unwrap(mean) if is_angle else mean  # so that the line does not jump at each turn
    (line,) = ax.plot(times, mean, label=f"{label}, {band}")
    ax.fill_between(times, mean - reach, mean + reach, color=line.get_color(), alpha=0.2, linewidth=0)
    if truth is not None:
        values = _true_component(result, truth, component)
        if is_angle:
            values = Space.with_angles((0,), 1).nearest_to(jnp.asarray(mean), jnp.asarray(values))
        ax.plot(times, values, "k.", markersize=4, label="truth")
    ax.set_ylabel(name)
    _legend(ax)
    return ax


def ess(result: Estimate, *, times: Given = None, ax: External = None) -> External:
    """The effective sample size, with the steps that are not ok marked.

    Args:
        result: an `Estimate` of one run, from a method that samples.
        times: the steps' places on the horizontal axis; by default the data's index.
        ax: the axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> ax = kx.plot.ess(kx.run(kx.KCQF(4096, keep_samples=True), model, flow, key=key))
    """
    sizes = np.maximum(_field(result, "ess", "Only the sampling methods report it."), 1)
    ax = _axes(ax)
    times, bad = _times(result, times, ax), ~np.asarray(result.ok)
    ax.semilogy(times, sizes, label="ESS")
    if bad.any():
        ax.plot(times[bad], sizes[bad], "x", color="tab:red", label="not ok")
        _legend(ax)
    ax.set_ylabel("effective sample size")
    return ax


def keys(result: Estimate, *, component: int | str = 0, times: Given = None, ax: External = None) -> External:
    """How far back each step's key readings lie, by channel.

    Args:
        result: an `Estimate` of one run, from a `KCQF`.
        component: with `per_component`, whose key readings to draw.
        times: the steps' places on the horizontal axis; by default the data's index.
        ax: the axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> ax = kx.plot.keys(kx.run(kx.KCQF(4096, keep_samples=True), model, flow, key=key))
    """
    places = np.asarray(_field(result, "keys", "Only the KCQF reports them, and not with n_keys='all'."))
    ax = _axes(ax)
    times = _times(result, times, ax)
    rows, channels = np.moveaxis(places[:, _place(result, component)[0]] if places.ndim == 4 else places, -1, 0)
    used = np.unique(channels[channels >= 0])
    for position, channel in enumerate(used):
        steps, which = np.nonzero(channels == channel)
        offset = 0.6 * ((position + 0.5) / len(used) - 0.5)  # so that channels do not hide each other
        ax.plot(times[steps], steps - rows[steps, which] + offset, "s", markersize=3, label=f"channel {channel}")
    ax.set_ylabel("lag of each key reading, in steps")
    ax.yaxis.get_major_locator().set_params(integer=True)
    if len(used) > 1:
        _legend(ax)
    return ax


def density(
    result: Estimate, step: int, truth: Given = None, *, component: int | str = 0, ax: External = None
) -> External:
    """One component's posterior density at one step, or a discrete one's probabilities.

    Args:
        result: an `Estimate` of one run, from a method with `keep_samples=True`.
        step: which row.
        truth: the true states of the whole run, or their `Simulation`.
        component: a number in the flattened state, or one of `result.labels`.
        ax: the axes to draw on; new ones by default.

    Returns:
        The axes.

    Example:
        >>> ax = kx.plot.density(kx.run(kx.KCQF(4096, keep_samples=True), model, flow, key=key), step=40)
    """
    _field(result, "posterior", "Give the method keep_samples=True.")
    if result.status.ndim != 1:
        raise ValueError(f"result must be one run, but its leading axes are {result.status.shape}.")
    posterior: External = result[step].posterior
    layout, (component, name) = layout_of_estimate(result), _place(result, component)
    low, high = _component(layout.pack(posterior.quantile(np.array([0.001, 0.999]))), component)
    margin = 0.25 * (high - low) or 1.0
    points = np.linspace(low - margin, high + margin, 400)
    ax = _axes(ax)
    if discrete := posterior.layout is not None and posterior.layout.whole[component]:
        points = np.arange(low, high + 1)
        ax.bar(points, _component(layout.pack(posterior.probabilities(points)), component), label=f"step {step}")
    else:
        ax.plot(points, _component(layout.pack(posterior.density(points)), component), label=f"step {step}")
    if truth is not None:
        ax.axvline(_true_component(result, truth, component)[step], color="k", linestyle=":", label="truth")
    ax.set(xlabel=name, ylabel="probability" if discrete else "posterior density")
    _legend(ax)
    return ax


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
    ax = _axes(ax)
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
        times = _times(result.estimate, times, over_time)
    else:
        times = np.concatenate([_times(result.estimate[run], times, over_time) for run in range(runs)])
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
        _legend(over_time)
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
    component = int(np.abs(distances).max(0).argmax()) if component is None else _place(own, component)[0]
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(3, figsize=(9, 6.5), layout="constrained", sharex=True, height_ratios=[2, 1, 1])[1]
    both, of_means, of_stds = axes
    for found, label in ((exact, "exact" if result.settled else "unsettled reference"), (own, "method")):
        estimate(found, component=component, times=times, label=label, ax=both)
    times, factor = _times(own, times, of_stds), 1 + 2 * result.tolerance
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
    values = _component(values, channel)
    clock, is_even = clock_of_series(series, len(values), times, dt, time_unit)
    elapsed, read, ax = np.asarray(clock.stamps - clock.stamps[0:1].astype(float)).sum(1), ~np.isnan(values), _axes(ax)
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
    _legend(ax)
    return ax
