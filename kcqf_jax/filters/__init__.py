"""The filters that the paper compares the KCQF with."""

from .gaussian import CKF, EKF, UKF
from .mixture import PGM
from .particle import ParticleFilter

__all__ = ["CKF", "EKF", "PGM", "UKF", "ParticleFilter"]
