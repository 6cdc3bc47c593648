"""The Key Conditional Quotient Filter.

Start at `algorithm`, which is the paper's Algorithm 1. It draws trajectories from the prior (`ensemble`), and at
each row chooses a few key readings (`selection`, Eq. 30) among the latest (`window`). It weights every trajectory
by the density of its errors at those keys (`densities`, Eq. 31), and takes weighted moments (`quotient`,
Eqs. 25-29). `weigher` computes those moments fast, and `gradients` holds the rules for differentiating them.
"""

from .method import KCQF

__all__ = ["KCQF"]
