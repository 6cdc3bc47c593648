"""Filters whose samples follow the readings: the particle filter and the particle Gaussian mixture filter.

`steps` has the three things that a particle filter does at each row, which are to move, to weigh and to resample.
"""

from .method import ParticleFilter
from .mixture import PGM

__all__ = ["PGM", "ParticleFilter"]
