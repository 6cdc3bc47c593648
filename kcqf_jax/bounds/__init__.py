"""Filters for noise that is known only by its bounds. Their answer is a set that is sure to hold the state.

`laws` reads the bounds off a model, and `problem` writes it as functions of one vector, for `intervals` to bound.
`zonotopes` and `boxes` are the two ways to hold a set, and `method` has their settings.
"""

from .method import BoxFilter, ZonotopeFilter

__all__ = ["BoxFilter", "ZonotopeFilter"]
