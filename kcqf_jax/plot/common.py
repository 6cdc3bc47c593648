"""What the pictures share: axes, a legend, and a result's times and components."""

import numpy as np

from .._support.checks import import_extra
from .._support.layout import Layout
from .._support.types import External, Given
from ..estimate import Filtered


def axes_or_new(ax: External) -> External:
    return ax if ax is not None else import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def add_legend(ax: External) -> None:
    """At the top, in room that is made for it, so that it hides no data."""
    rows = -(-len(ax.get_legend_handles_labels()[1]) // 2)
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.dataLim.intervaly)
    if np.isfinite([low, high]).all():
        top = scale.inverted().transform(np.array([high + 0.12 * rows * (high - low)]))[0]
        ax.update_datalim([(0, top)], updatex=False)
        ax.autoscale_view()
    ax.legend(loc="upper right", ncols=2, fontsize="small", frameon=False, borderpad=0.1, labelspacing=0.2)


def times_of(result: Filtered, times: Given, ax: External) -> External:
    if result.status.ndim != 1:
        raise ValueError(
            f"result must be one run, but its leading axes are {result.status.shape}. Pick one, as in estimates[0]."
        )
    return places_in_time(result.index, len(result.status), times, ax)


def places_in_time(index: Given, steps: int, times: Given, ax: External) -> External:
    """The user's `times`, or else the data's index, or else the steps' numbers. It labels the axis too."""
    unnamed = "time" if times is None and isinstance(index, np.ndarray) else ""
    times = index if times is None else times
    if not ax.get_xlabel():
        ax.set_xlabel("step" if times is None else getattr(times, "name", None) or unnamed)
    if times is None:
        return np.arange(steps)
    return np.asarray(times.to_timestamp() if hasattr(times, "to_timestamp") else times)


def column_of(values: Given, component: int) -> np.ndarray:
    columns = np.asarray(values).reshape(len(values), -1)
    if not 0 <= component < columns.shape[1]:
        raise ValueError(f"component must be from 0 to {columns.shape[1] - 1}, but got {component}.")
    return columns[:, component]


def place_of(layout: Layout, component: int | str) -> tuple[int, str]:
    """A component's number in the flattened state, and its name."""
    if isinstance(component, str):
        if component not in layout.labels:
            raise ValueError(f"component must be a number or one of {layout.labels}, but got {component!r}.")
        return layout.labels.index(component), component
    label = str(column_of(np.array([layout.labels]), component)[0])
    return component, label if not layout.is_array else f"state[{label.replace('_', ', ')}]" if label else "state"
