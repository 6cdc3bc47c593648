"""Warn about bad steps, where the result is known."""

import numpy as np

from .._support.checks import is_traced
from .._support.types import StatusBits
from ..data import Data
from ..estimate import Estimate, changed
from ..status import Status, warn

_LISTED = 8


def _where(bad: np.ndarray) -> str:
    if bad.ndim == 0:
        return "at this step"
    rows = np.flatnonzero(bad.reshape(-1, bad.shape[-1]).any(0))
    listed = ", ".join(map(str, rows[:_LISTED])) + (f" and {len(rows) - _LISTED:,} more" if len(rows) > _LISTED else "")
    runs = f" ({bad.sum():,} in all, in {bad.any(-1).sum():,} of {len(bad):,} runs)" if bad.ndim > 1 else ""
    return f"at step{'s' * (len(rows) > 1)} {listed}{runs}"


def warn_about(status: StatusBits, hint: str = "see Estimate.status") -> None:
    """One warning for the whole call. A result that other hosts share is left to its `status`."""
    if is_traced(status) or not status.is_fully_addressable:
        return
    codes = np.asarray(status)
    if not np.count_nonzero(codes):
        return
    found = Status(int(np.bitwise_or.reduce(codes, axis=None)))
    lines = [f"{np.count_nonzero(codes):,} of {codes.size:,} steps are not to be trusted; {hint}."]
    lines += [f"- {bit.name} {_where(codes & int(bit) != 0)}. {bit.advice}" for bit in found]
    warn("\n".join(lines))


def deliver(estimate: Estimate, data: Data) -> Estimate:
    """Warn about bad steps, and label the rows."""
    warn_about(estimate.status)
    return labelled(estimate, data)


def labelled(estimate: Estimate, data: Data) -> Estimate:
    return changed(estimate, index=data.index, _labels=data.labels)
