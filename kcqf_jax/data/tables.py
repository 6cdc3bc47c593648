"""The one form that every labelled container is given."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._support.types import Given, Tree
from .stamps import Stamps


class Axes(NamedTuple):
    """Which axes data have before those of one reading. The runs come first."""

    runs: bool = False
    steps: bool = True
    timed: bool = False  # whether the model needs stamps, so that a column named for time holds those, and repeats too

    @property
    def leading(self) -> int:
        return self.runs + self.steps

    @property
    def within(self) -> "Axes":
        """Those of one entry along the first."""
        return Axes(False, self.runs and self.steps, self.timed)


ONE_RUN, BATCH = Axes(), Axes(runs=True)


@dataclasses.dataclass(frozen=True)
class Table:
    """Numbers, with the labels that they came with. A column that holds anything else counts only if it is used.

    Attributes:
        columns: an array for each of `names`, or one for the whole if there are no names.
        names: of the entries along the last axis.
        stamps: of the steps.
        runs: the labels of the runs.
        needs_names: False where names that match no channel leave the columns in their order.
    """

    columns: tuple[np.ndarray, ...]
    names: tuple[Given, ...] | None = None
    stamps: Stamps | None = None
    runs: Stamps | None = None
    needs_names: bool = True

    def taken(self, places: np.ndarray, axis: int) -> "Table":
        """The entries at these places, without the labels of that axis being changed. A place of -1 gives NaN."""

        def of_column(column: np.ndarray) -> np.ndarray:
            if places.min(initial=0) >= 0:
                return column.take(places, axis)
            gap = np.full((*column.shape[:axis], 1, *column.shape[axis + 1 :]), np.nan)
            return np.concatenate([column if column.dtype.kind in "biuf" else column.astype(object), gap], axis).take(
                places, axis
            )

        return dataclasses.replace(self, columns=tuple(map(of_column, self.columns)))

    def of_run(self, run: int) -> "Table":
        return dataclasses.replace(self, columns=tuple(column[run] for column in self.columns), runs=None)

    def with_columns(self, names: list[Given]) -> "Table":
        """Only these, in this order."""
        by_name = dict(zip(self.names or (), self.columns, strict=True))
        return dataclasses.replace(self, columns=tuple(by_name[name] for name in names), names=tuple(names))


@dataclasses.dataclass(frozen=True)
class Runs:
    """A batch that came run by run, so that each run has stamps of its own."""

    each: tuple[Tree, ...]
    runs: Stamps | None = None  # their labels


def with_like_columns(each: list[Given]) -> list[Given]:
    """Tables that have the first one's columns get them in its order."""
    names = list(each[0].names or ()) if each and isinstance(each[0], Table) else []
    if len(set(names)) < max(len(names), 2):
        return each

    def is_like(item: Given) -> bool:
        return isinstance(item, Table) and len(item.names or ()) == len(names) and set(item.names or ()) == set(names)

    return [item.with_columns(names) if is_like(item) else item for item in each]
