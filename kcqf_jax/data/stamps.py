"""The labels of a container's rows or runs, in a form that can be compared whichever library they came from."""

import dataclasses
import itertools
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._support.checks import import_extra
from .._support.types import External, Given
from .dates import from_objects

NUMBERS, TEXT = "numbers", "text"
_ZONED, _LOCAL = "dates with a time zone", "dates without a time zone"
NAMES_OF_TIME = ("time", "timestamp", "datetime", "date", "day", "year")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Stamps:
    """A label for each row. A pytree can hold them without gaining a leaf.

    Attributes:
        values: dates in UTC at their full precision, durations, numbers or text; records of those for a MultiIndex.
        kind: in words. Stamps of different kinds are never equal, even where they mean the same time.
        labels: as the user wrote them, for messages.
        missing: which rows have no label.
        name: that of the index or the column.
        index: the container's pandas index. It is not `labels` if those came from a column.
        levels: of a MultiIndex.
        is_ambiguous: whether they are dates in text, whose day and month could be the other way round.
    """

    values: np.ndarray
    kind: str
    labels: External
    missing: np.ndarray
    name: Given = None
    index: External = None
    levels: tuple["Stamps", ...] = ()
    is_ambiguous: bool = False

    @staticmethod
    def of_array(labels: np.ndarray, name: Given = None, has_zone: bool = False) -> "Stamps":
        """Text and Python objects become dates where they can."""
        values, is_ambiguous = labels, False
        if labels.dtype.kind in "OUST":
            missing = np.array([is_blank(label) for label in labels.tolist()], bool)
            known = labels[~missing].tolist()
            if (dates := from_objects(known)) is not None:
                values, has_zone, is_ambiguous = np.full(len(labels), "NaT", dates.values.dtype), *dates[1:]
                values[~missing] = dates.values
            elif all(isinstance(label, numbers.Real) for label in known):
                values = np.where(missing, np.nan, labels).astype(float)
            else:
                values = np.array([str(label) for label in labels.tolist()])
        else:
            missing = labels != labels
        kind = {"M": _ZONED if has_zone else _LOCAL, "m": "durations", "U": TEXT}.get(values.dtype.kind, NUMBERS)
        return Stamps(values, kind, labels, missing, name, is_ambiguous=is_ambiguous)

    @staticmethod
    def of_index(index: External) -> "Stamps":
        """Of a pandas index, which xarray uses too."""
        if index.nlevels > 1:
            levels = tuple(Stamps.of_index(index.get_level_values(level)) for level in range(index.nlevels))
            values = np.asarray(np.rec.fromarrays([level.values for level in levels]))
            kind, missing = f"({', '.join(level.kind for level in levels)})", [level.missing for level in levels]
            return Stamps(values, kind, index, np.any(missing, 0), None, index, levels)
        if type(index).__name__ == "PeriodIndex":
            return Stamps(index.asi8, str(index.dtype), index, np.asarray(index.isna()), index.name, index)
        has_zone = getattr(index, "tz", None) is not None
        found = Stamps.of_array(np.asarray(index.tz_convert(None) if has_zone else index), index.name, has_zone)
        if found.kind == TEXT and type(index).__name__ == "CFTimeIndex":  # a calendar that NumPy does not have
            found = dataclasses.replace(found, values=index.asi8, kind=f"dates of the {index.calendar} calendar")
        return dataclasses.replace(found, labels=index, index=index)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray) -> "Stamps":
        labels = self.labels[rows]
        index = None if self.index is None else self.index[rows] if self.in_a_column else labels
        parts = {"values": self.values[rows], "missing": self.missing[rows], "labels": labels, "index": index}
        return dataclasses.replace(self, **parts, levels=tuple(level[rows] for level in self.levels))

    def __hash__(self) -> int:
        return len(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Stamps) or len(self) != len(other) or self.kind != other.kind:
            return False
        if self is other or np.all((self.values == other.values) | (self.missing & other.missing)):
            return True
        # More rows may have told the day from the month in only one of them.
        return (self.is_ambiguous or other.is_ambiguous) and list(self.labels) == list(other.labels)

    @property
    def in_a_column(self) -> bool:
        return self.labels is not self.index

    @property
    def is_default(self) -> bool:
        """Whether these are only the row numbers that pandas gives by default."""
        return type(self.labels).__name__ == "RangeIndex" and self.labels.start == 0 and self.labels.step == 1

    @property
    def is_dated(self) -> bool:
        return self.kind not in (NUMBERS, TEXT) and not self.levels

    @property
    def tells_time(self) -> bool:
        """Other numbers may be anything, such as the lines of a file, and need not rise."""
        return self.is_dated or (self.kind == NUMBERS and str(self.name).lower() in NAMES_OF_TIME)

    @property
    def is_sortable(self) -> bool:
        """Text has no order but that in which it came."""
        return all(level.kind != TEXT for level in self.levels or [self])

    @property
    def is_unique(self) -> bool:
        return len(np.unique(self.values)) == len(self)

    @property
    def as_index(self) -> External:
        """For a result: the pandas index that these are, or else an array."""
        return self.values if self.in_a_column else self.index

    @property
    def span(self) -> str:
        return f"{self.labels[0]} to {self.labels[-1]}"

    def in_order(self) -> "Stamps":
        return self[np.argsort(self.values, kind="stable")] if self.is_sortable else self


class Labels(NamedTuple):
    """What labelled a call's data. Its result keeps them, so that true states can be paired with it."""

    stamps: tuple[Stamps | None, ...] = (None,)  # one entry, or one for each run if those differ
    runs: Stamps | None = None
    times: tuple[Stamps, ...] = ()  # of each run, if those differ

    def selected(self, items: tuple, axes: int) -> "Labels":
        """For `estimate[items]`, where the estimate has that many leading axes."""
        runs, steps = (*[slice(None)] * (axes < 2), *items, slice(None))[:2]
        if not isinstance(runs, slice | numbers.Integral) or not isinstance(steps, slice):
            return Labels()

        def kept(each: tuple) -> tuple:
            if len(each) > 1:
                each = each[runs] if isinstance(runs, slice) else (each[int(runs)],)
            return tuple(None if own is None else own[steps] for own in each)

        labels = self.runs[runs] if self.runs is not None and isinstance(runs, slice) else None
        return Labels(kept(self.stamps), labels, kept(self.times))


def is_missing(value: Given) -> bool:
    if isinstance(value, float):
        return value != value
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def is_blank(label: Given) -> bool:
    return is_missing(label) or (isinstance(label, str) and not label)


def ranks_among(each: Sequence[Stamps]) -> list[np.ndarray]:
    """For stamps of one kind, whole numbers that are equal, and in order, as the labels are."""
    ranks = np.unique(np.concatenate([stamps.values for stamps in each]), return_inverse=True)[1]
    return np.split(ranks, list(itertools.accumulate(map(len, each)))[:-1])


def end_to_end(each: Sequence[Stamps]) -> Stamps:
    """For stamps of one kind. They have an index only if all were one."""
    values, indexes = np.concatenate([stamps.values for stamps in each]), [stamps.index for stamps in each]
    if any(stamps.in_a_column for stamps in each):
        return Stamps(values, each[0].kind, values, np.concatenate([stamps.missing for stamps in each]), each[0].name)
    if values.dtype.kind == "M" and len({index.dtype for index in indexes}) > 1:  # zones differ, or some are text
        index = import_extra("pandas", "tables").DatetimeIndex(values, name=each[0].name)
        return Stamps.of_index(index.tz_localize("UTC") if each[0].kind == _ZONED else index)
    return Stamps.of_index(indexes[0].append(indexes[1:]))
