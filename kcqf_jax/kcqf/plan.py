"""A KCQF's settings, resolved against one model."""

import dataclasses
import enum

from .._system import System
from ..method import Split
from .errors import KeyErrors


class Rule(enum.Enum):
    """How the keys are chosen among the candidates."""

    LATEST = enum.auto()  # there are no more candidates than keys
    CORRELATION = enum.auto()  # Eq. 30
    NAMED = enum.auto()
    AUTO = enum.auto()
    FULL = enum.auto()  # every reading, under white noise: no window is needed


@dataclasses.dataclass(frozen=True)
class Plan:
    """Lives only while one call is traced."""

    errors: KeyErrors
    split: Split
    rule: Rule
    n_samples: int
    n_keys: int
    window: int
    named: tuple | None  # (lag, channel) pairs, for all rows or for each
    per_component: bool
    gradient_steps: int | None
    debias: bool
    min_ess: float
    block_size: int
    history: int
    likelihood: bool
    report_keys: bool
    keep_samples: bool

    @property
    def system(self) -> System:
        return self.errors.system
