"""Noise as a sequence: white, dependent on the reading, or with memory.

A bare distribution given to a `Model` is white noise. The classes here cover the rest.
"""

from .._support.draws import Draws
from .autoregressive import AR
from .base import Noise
from .bias import Bias
from .fractional import FractionalGaussian
from .kernels import GaussianProcess, KarhunenLoeve
from .key import Key
from .log_density import LogDensity
from .power_law import PowerLaw
from .sampled import Sampled
from .sum import Sum
from .switching import Switching
from .white import Dependent, Reading

__all__ = [
    "AR",
    "Bias",
    "Dependent",
    "Draws",
    "FractionalGaussian",
    "GaussianProcess",
    "KarhunenLoeve",
    "Key",
    "LogDensity",
    "Noise",
    "PowerLaw",
    "Reading",
    "Sampled",
    "Sum",
    "Switching",
]
