"""Parameters by maximum likelihood, with their errors, through any filter.

`objective` is the likelihood as a function of the parameters. `descent` follows its gradient, by one of
the `steppers`, and `convergence` tells how that went. Where there is no gradient, or only
a noisy one, `surface` fits a quadratic to the likelihood's values.
"""

from .errors import Uncertainty, uncertainty
from .fitting import fit
from .result import Fit

__all__ = ["Fit", "Uncertainty", "fit", "uncertainty"]
