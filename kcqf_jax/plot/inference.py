"""Pictures of the parameters' posterior, and of the readings that it predicts."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._support.checks import import_extra, require
from .._support.layout import Layout
from .._support.types import External, Given
from ..inference import Inference
from ..inference.result import flattened, labels_of
from .common import add_legend, column_of, places_in_time

_MOST_PLOTTED_PARAMETERS = 8


def _require_inference(result: Given) -> None:
    if not isinstance(result, Inference):
        raise TypeError(f"result must come from kx.infer, but got {type(result).__name__}.")


def parameters(result: Inference, names: Sequence[str] | None = None, *, axes: External = None) -> External:
    """Each parameter's histogram in each chain, and below those the draws of each pair.

    Args:
        result: from `kx.infer`.
        names: which parameters, as the rows of `result.summary()` are named. By default they are the first eight.
        axes: a square array of axes to draw on; new ones by default.

    Returns:
        That array.

    Example:
        >>> axes = kx.plot.parameters(posterior)
    """
    _require_inference(result)
    labels, draws = labels_of(result.params), flattened(result.params)
    names = labels[:_MOST_PLOTTED_PARAMETERS] if names is None else [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(labels):
        raise ValueError(f"names must be among {labels}, but got {names}.")
    columns, size = [draws[..., labels.index(name)] for name in names], len(names)
    if axes is None:
        options = {"figsize": (2.5 + 1.4 * size, 1.8 + 1.3 * size), "layout": "constrained", "sharex": "col"}
        axes = import_extra("matplotlib.pyplot", "plot").subplots(size, size, squeeze=False, **options)[1]
    for row, column in itertools.product(range(size), repeat=2):
        ax = axes[row][column]
        if row == column:
            ax.hist(list(columns[row]), 30, histtype="step")
            ax.set_yticks([])
        elif row > column:
            ax.plot(columns[column].T, columns[row].T, ".", markersize=1.5, alpha=0.3)
            ax.tick_params(labelleft=column == 0)
        ax.set(xlabel=names[column] * (row == size - 1), ylabel=names[row] * (column == 0 < row), visible=row >= column)
    return axes


def predictive(
    result: Inference,
    *,
    channel: int | str = 0,
    run: int = 0,
    level: float = 0.95,
    times: Given = None,
    axes: External = None,
) -> External:
    """The real readings beside ones that are simulated from the posterior, on two axes.

    The first shows them over time. The second compares the sorted changes from one reading to the next, which tell a
    wrong noise even where the simulations drift far apart. A model that fits has its points within the band.

    Args:
        result: from `kx.infer`.
        channel: a number in the flattened reading, or a channel's name.
        run: which run of a batch.
        level: the share of the simulations that a band holds.
        times: the steps' places on the horizontal axis; by default the data's index.
        axes: the two to draw on; new ones by default.

    Returns:
        The two axes.

    Example:
        >>> axes = kx.plot.predictive(posterior, times=years)
    """
    _require_inference(result)
    require("level", level, lambda p: (p > 0) & (p < 1), "between 0 and 1")
    data, simulated = result._call.data, result.simulate().measurements
    layout = Layout.of_arrays(simulated, 2 + data.is_batch)
    real, simulated = np.asarray(data.ys, float), np.asarray(layout.pack(simulated))
    if data.is_batch:
        real, simulated = real[run], simulated[:, run]
    channel = layout.places_of("channel", channel)[0]
    real, simulated = column_of(real, channel), simulated[..., channel]
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained", width_ratios=[2, 1])[1]
    (over_time, changes), shares = axes, [(1 - level) / 2, 0.5, (1 + level) / 2]
    times, (low, _, high) = (
        places_in_time(data.index, len(real), times, over_time),
        np.nanquantile(simulated, shares, 0),
    )
    over_time.fill_between(times, low, high, alpha=0.2, linewidth=0, label=f"{level:.0%} of the simulations")
    over_time.plot(times, simulated[:: -(-len(simulated) // 3)].T, color="C0", linewidth=0.6)
    over_time.plot(times, real, "k.", markersize=4, label="real")
    over_time.set_ylabel("reading" if layout.is_array else layout.labels[channel])
    add_legend(over_time)
    read = np.isfinite(real)
    low, usual, high = np.nanquantile(np.sort(np.diff(simulated[:, read])), shares, 0)
    changes.fill_between(usual, low, high, alpha=0.2, linewidth=0)
    changes.plot(usual, np.sort(np.diff(real[read])), "k.", markersize=4)
    changes.set(xlabel="simulated changes, sorted", ylabel="real changes, sorted")
    return axes
