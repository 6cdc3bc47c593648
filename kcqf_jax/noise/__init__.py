"""Noise as a sequence: white, dependent on the reading, or with memory.

A bare distribution given to a `Model` is white noise. The classes here cover the rest.
"""

from .._support.draws import Draws
from .autoregressive import AR
from .base import Noise
from .fractional import FractionalGaussian
from .kernels import GaussianProcess, KarhunenLoeve
from .sampled import Sampled
from .sum import Sum
from .white import Dependent, Reading

__all__ = [
    "AR",
    "Dependent",
    "Draws",
    "FractionalGaussian",
    "GaussianProcess",
    "KarhunenLoeve",
    "Noise",
    "Reading",
    "Sampled",
    "Sum",
]
