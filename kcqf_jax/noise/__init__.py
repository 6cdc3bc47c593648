"""Noise as a sequence: white, dependent on the reading, or with memory over rows or in time.

A bare distribution given to a `Model` is white noise. The classes here cover the rest.
"""

from .._support.draws import Draws
from .autoregressive import AR
from .base import Noise
from .bias import Bias
from .decaying import Flicker, OrnsteinUhlenbeck, RandomWalk
from .fractional import FractionalGaussian
from .kernels import GaussianProcess, KarhunenLoeve
from .key import Key
from .log_density import LogDensity
from .power_law import PowerLaw
from .sampled import Sampled
from .smooth import Matern, Oscillator
from .sum import Sum
from .switching import Switching
from .white import Dependent, Reading

__all__ = [
    "AR",
    "Bias",
    "Dependent",
    "Draws",
    "Flicker",
    "FractionalGaussian",
    "GaussianProcess",
    "KarhunenLoeve",
    "Key",
    "LogDensity",
    "Matern",
    "Noise",
    "OrnsteinUhlenbeck",
    "Oscillator",
    "PowerLaw",
    "RandomWalk",
    "Reading",
    "Sampled",
    "Sum",
    "Switching",
]
