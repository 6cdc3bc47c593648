"""A Gaussian filter that linearises again about its own result, until that settles.

A Gaussian filter linearises each function about a prediction, which may be far from where the state turns out to be.
`linearising` is the same filter about a given `Reference`. `by_rows` takes each row's own result as the next
reference, and `by_paths` the smoothed path. There a reading that is not Gaussian is also weighed again, given all the
others. That is expectation propagation: `sites` has its algebra, and `propagation` applies it to a sensor.
"""

from .method import Iterated

__all__ = ["Iterated"]
