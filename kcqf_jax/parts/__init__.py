"""The parts of a structural time series, which `kx.systems.structural` adds up."""

from .components import Cycle, Level, Regression, Seasonal, Trend
from .sharing import shares

__all__ = ["Cycle", "Level", "Regression", "Seasonal", "Trend", "shares"]
