"""Laws of a scalar or a vector, with the marginals that keys and missing channels call for."""

from .base import Distribution
from .compound import Mixture, Wrapped
from .foreign import as_distribution, is_distribution
from .independent import Independent
from .simple import Laplace, Normal, Poisson, StudentT, Uniform

__all__ = [
    "Distribution",
    "Independent",
    "Laplace",
    "Mixture",
    "Normal",
    "Poisson",
    "StudentT",
    "Uniform",
    "Wrapped",
    "as_distribution",
    "is_distribution",
]
