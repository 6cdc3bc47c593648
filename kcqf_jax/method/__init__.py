"""What a method must offer the drivers, and what it is handed.

A method is a filter's settings with its algorithm. The drivers check the user's data, bind the model into a
`System`, and call the hooks of `Method`. To write your own, subclass it with `start` and `step`.
"""

from ..engine.system import System
from .abilities import (
    PathSampler,
    PredictsReadings,
    Preparable,
    ReadingsAhead,
    SharesSamples,
    Smoother,
    Splittable,
    Stepwise,
)
from .base import Method
from .split import Split

__all__ = [
    "Method",
    "PathSampler",
    "PredictsReadings",
    "Preparable",
    "ReadingsAhead",
    "SharesSamples",
    "Smoother",
    "Split",
    "Splittable",
    "Stepwise",
    "System",
]
