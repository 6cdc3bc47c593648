"""Pictures of a result, with matplotlib. Each function draws on `ax`, or on new axes, and returns them."""

from .checks import allan, comparison, diagnostics, verification
from .inference import parameters, predictive
from .states import density, ess, estimate, keys
from .structure import parts

__all__ = [
    "allan",
    "comparison",
    "density",
    "diagnostics",
    "ess",
    "estimate",
    "keys",
    "parameters",
    "parts",
    "predictive",
    "verification",
]
