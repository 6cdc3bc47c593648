"""The calls that run any method on any model. Input is checked here, at the edge."""

from .batch import run_batch
from .forecasting import forecast
from .histories import sample_paths
from .loading import load
from .offline import log_likelihood, run, smooth
from .online import advance, start, step
from .prepared import prepare
from .simulation import Simulation, simulate

__all__ = [
    "Simulation",
    "advance",
    "forecast",
    "load",
    "log_likelihood",
    "prepare",
    "run",
    "run_batch",
    "sample_paths",
    "simulate",
    "smooth",
    "start",
    "step",
]
