"""A structural model's parts, one below the other."""

import numpy as np

from .._support.checks import import_extra
from .._support.types import External, Given
from ..drivers.truth import in_the_estimates_order
from ..estimate import Estimate
from ..model import Model
from ..parts import shares
from . import states
from .common import add_legend, times_of


def parts(
    model: Model,
    result: Estimate,
    ys: Given = None,
    *,
    inputs: Given = None,
    level: float = 0.95,
    times: Given = None,
    axes: External = None,
) -> External:
    """The sum of a structural model's parts beside the readings, and below it each part's share with its band.

    Args:
        model: from `kx.systems.structural`.
        result: an `Estimate` of one run, as `kx.smooth` gives it.
        ys: the readings, to draw as dots. They must be on the prediction's scale, so for a log link give their logs.
        inputs: what a `Regression` reads, as for `kx.parts.shares`.
        level: the probability of the bands.
        times: the steps' places on the horizontal axis; by default the data's index.
        axes: one for the sum and one for each part; new ones by default.

    Returns:
        The axes.

    Example:
        >>> river = kx.systems.structural({"trend": kx.parts.Trend(38.0, 1.0)}, kx.Normal(std=123.0))
        >>> axes = kx.plot.parts(river, kx.smooth(kx.EKF(), river, flow), flow, times=years)
    """
    each, names = shares(model, result, inputs=inputs), list(model.measurement.parts)  # pyright: ignore[reportFunctionMemberAccess]
    if axes is None:
        size = {"figsize": (8, 1.2 + 1.5 * (len(names) + 1)), "layout": "constrained"}
        axes = import_extra("matplotlib.pyplot", "plot").subplots(len(names) + 1, sharex=True, **size)[1]
    if len(axes) != len(names) + 1:
        raise ValueError(f"axes must be {len(names) + 1}, for the sum and for each part, but are {len(axes)}.")
    places = times_of(each, times, axes[-1])
    if ys is not None:
        axes[0].plot(
            places, in_the_estimates_order(result, ys, "ys"), ".", color="gray", markersize=3, label="readings"
        )
    total = sum(np.where(np.isinf(each.std[name]), np.nan, each.mean[name]) for name in names)
    axes[0].plot(places, total, label="sum of the parts")
    add_legend(axes[0])
    for name, ax in zip(names, axes[1:], strict=True):
        states.estimate(each, component=name, level=level, times=times, ax=ax).get_legend().remove()
    for ax in axes[:-1]:
        ax.set_xlabel("")
    return axes
