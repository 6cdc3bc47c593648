"""Rules that choose the key readings among the candidates: the paper's matrix A.

To add one, subclass `Selection` in a file of its own, and choose it in `KCQF._selection`.
"""

from .auto import BySimulation
from .base import Selection
from .correlation import ByCorrelation, Covering
from .latest import AllRead, Latest
from .named import Named

__all__ = ["AllRead", "ByCorrelation", "BySimulation", "Covering", "Latest", "Named", "Selection"]
