"""The ensemble Kalman filter, for states that are too large for a covariance matrix.

A few members stand for the state's distribution. Each moves by the model, and the readings then shift and shrink them
together, as the Kalman update would a Gaussian with their mean and covariance. `recursion` is that loop, `analysis` the
update, `localisation` tells which readings each part of the state may see, and `errors` follows the measurement noise.
"""

from .method import EnKF

__all__ = ["EnKF"]
