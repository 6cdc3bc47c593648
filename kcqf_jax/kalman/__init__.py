"""The extended, unscented and cubature Kalman filters, in square-root form.

They are one filter, in `recursion`, and differ only in how they pass a Gaussian through a function. Of each noise
they use the mean and the covariance. `smoother` looks back, and `parallel` does both for all rows at once.
`iterated` linearises again about their results.
"""

from .iterated import Iterated
from .method import CKF, EKF, UKF

__all__ = ["CKF", "EKF", "UKF", "Iterated"]
