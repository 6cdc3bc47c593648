"""The Gaussian filters from a start of which some components are unknown.

Call those the *unknowns*. The filter runs as if they were known, and follows how its mean depends on them. What the
readings say of them is gathered in `evidence`. On a linear model that is de Jong's augmented filter, which is `exact`.
An update that is not linear needs one Gaussian. So `widening` gives each unknown a wide prior, at the row that first
reads it. `method` picks one of the two, and smooths by starting again from a prior that is far wider than the evidence.
"""

from .method import FromDiffuseStart

__all__ = ["FromDiffuseStart"]
