"""Pictures of one run's estimate."""

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from .._support.checks import require
from .._support.spaces import Space
from .._support.types import External, Given
from ..drivers import Simulation
from ..drivers.truth import as_true_states, in_the_estimates_order
from ..estimate import Estimate, Filtered, layout_of_estimate, space_of_estimate
from ..sets import SetEstimate
from .common import add_legend, axes_or_new, column_of, place_of, times_of


def _true_component(result: Filtered, truth: Given, component: int) -> np.ndarray:
    if layout_of_estimate(result).is_array and not isinstance(truth, Simulation):  # it may hold only some components
        return column_of(in_the_estimates_order(result, truth), component)
    return column_of(as_true_states(result, truth), component)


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

    For a rotation it draws the angle about one of the estimate's axes, from the estimate. So the mean lies at 0.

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
    ax = axes_or_new(ax)
    times = times_of(result, times, ax)
    layout, space = layout_of_estimate(result), space_of_estimate(result)
    component, name = place_of(layout.of_errors, component)
    is_rotation = component in layout.of_errors.in_rotations
    place = int(space.without_scalar_parts(jnp.arange(layout.size))[component])
    if isinstance(result, SetEstimate):
        centres, spreads, factor, band = result.middle, result.width, 0.5, "sure bounds"
    else:
        centres, spreads, factor, band = result.mean, result.std, stats.norm.ppf((1 + level) / 2), f"{level:.0%} band"
    mean = column_of(layout.pack(centres), place) * (not is_rotation)
    reach = float(factor) * column_of(layout.of_errors.pack(spreads), component)
    mean, is_angle = np.where(np.isinf(reach), np.nan, mean), place in result.angles
    if is_angle:  # so that the line does not jump at each turn
        mean[~np.isnan(mean)] = np.unwrap(mean[~np.isnan(mean)])
    (line,) = ax.plot(times, mean, label=f"{label}, {band}")
    ax.fill_between(times, mean - reach, mean + reach, color=line.get_color(), alpha=0.2, linewidth=0)
    if truth is not None:
        values = _true_component(result, truth, place)
        if is_rotation:
            values = column_of(space.errors(as_true_states(result, truth), layout.pack(centres), -1), component)
        if is_angle:
            values = Space.with_angles((0,), 1).nearest_to(jnp.asarray(mean), jnp.asarray(values))
        ax.plot(times, values, "k.", markersize=4, label="truth")
    ax.set_ylabel(name)
    add_legend(ax)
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
    ax = axes_or_new(ax)
    times, bad = times_of(result, times, ax), ~np.asarray(result.ok)
    ax.semilogy(times, sizes, label="ESS")
    if bad.any():
        ax.plot(times[bad], sizes[bad], "x", color="tab:red", label="not ok")
        add_legend(ax)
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
    ax = axes_or_new(ax)
    times = times_of(result, times, ax)
    rows, channels = np.moveaxis(
        places[:, place_of(layout_of_estimate(result), component)[0]] if places.ndim == 4 else places, -1, 0
    )
    used = np.unique(channels[channels >= 0])
    for position, channel in enumerate(used):
        steps, which = np.nonzero(channels == channel)
        offset = 0.6 * ((position + 0.5) / len(used) - 0.5)  # so that channels do not hide each other
        ax.plot(times[steps], steps - rows[steps, which] + offset, "s", markersize=3, label=f"channel {channel}")
    ax.set_ylabel("lag of each key reading, in steps")
    ax.yaxis.get_major_locator().set_params(integer=True)
    if len(used) > 1:
        add_legend(ax)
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
    component, name = place_of(layout := layout_of_estimate(result), component)
    low, high = column_of(layout.pack(posterior.quantile(np.array([0.001, 0.999]))), component)
    margin = 0.25 * (high - low) or 1.0
    points = np.linspace(low - margin, high + margin, 400)
    ax = axes_or_new(ax)
    if discrete := posterior.layout is not None and posterior.layout.whole[component]:
        points = np.arange(low, high + 1)
        ax.bar(points, column_of(layout.pack(posterior.probabilities(points)), component), label=f"step {step}")
    else:
        ax.plot(points, column_of(layout.pack(posterior.density(points)), component), label=f"step {step}")
    if truth is not None:
        ax.axvline(_true_component(result, truth, component)[step], color="k", linestyle=":", label="truth")
    ax.set(xlabel=name, ylabel="probability" if discrete else "posterior density")
    add_legend(ax)
    return ax
