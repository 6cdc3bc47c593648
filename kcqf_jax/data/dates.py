"""Read dates that came as text or as Python objects, as `read_csv` leaves them by default."""

import contextlib
import datetime
import functools
import re
import warnings
from typing import NamedTuple

import numpy as np

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d.*)?)?")
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|[+-]\d\d:?\d\d)$")
_MAY_BE_A_DATE = re.compile(r"\d{4}|\w+[-/.]\w+[-/.]\d\d|^[A-Za-z]{3}-\d\d$")
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y/%m", "%m/%Y"),
    *("%d/%m/%Y", "%d-%m-%Y", "%d.%m.%Y", "%d/%m/%y", "%d.%m.%y"),
    *("%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y", "%b-%y"),
)
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")


class Dates(NamedTuple):
    values: np.ndarray  # in UTC, if they came with a time zone
    has_zone: bool
    is_ambiguous: bool = False  # whether the day and the month could be the other way round


def _from_iso(texts: list[str]) -> Dates | None:
    # NumPy warns that it converts a time zone to UTC, which is what we want.
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        values = np.array(texts, "datetime64")
        return Dates(values.astype(np.promote_types(values.dtype, "datetime64[s]")), bool(_ZONE.search(texts[0])))
    return None


def _in_format(texts: list[str], spelling: str) -> np.ndarray | None:
    with contextlib.suppress(ValueError):
        return np.array([datetime.datetime.strptime(text, spelling) for text in texts], "datetime64[us]")
    return None


@functools.lru_cache(256)
def _formats_of(text: str) -> list[str]:
    times = _TIMES[1:] if ":" in text else _TIMES[:1]
    return [day + time for day in _DAYS for time in times if _in_format([text], day + time) is not None]


def _unevenness(dates: np.ndarray) -> float:
    steps = np.diff(np.unique(dates)).astype(float)
    return steps.max() / steps.min() if len(steps) else 1.0


def from_text(texts: list[str]) -> Dates | None:
    """None unless all are dates of one format. Where two formats fit, the one that gives more even steps is taken."""
    if _ISO.fullmatch(texts[0]) and (found := _from_iso(texts)) is not None:
        return found
    formats = _formats_of(texts[0]) if _MAY_BE_A_DATE.search(texts[0]) else []
    fits = [dates for spelling in formats if (dates := _in_format(texts, spelling)) is not None]
    if not fits:
        return None
    return Dates(min(fits, key=_unevenness), False, any((dates != fits[0]).any() for dates in fits))


def from_objects(objects: list) -> Dates | None:
    """For text, Python's dates and their kin. None for anything else, and for a calendar that NumPy does not have."""
    if objects and all(isinstance(value, str) for value in objects):
        return from_text([text.strip() for text in objects])
    if objects and all(hasattr(value, "isoformat") and hasattr(value, "year") for value in objects):
        return _from_iso([value.isoformat() for value in objects])
    return None
