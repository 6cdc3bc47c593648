"""State estimation with the Key Conditional Quotient Filter, and the filters it is compared with."""

from . import metrics, noise, plot, systems
from ._support.versions import report_faulty_jaxlib as _report_faulty_jaxlib
from .cells import CellKCQF, Past
from .diagnostics import Diagnosis, diagnose
from .distributions import Independent, Laplace, Mixture, Normal, Poisson, StudentT, Uniform, Wrapped
from .drivers import (
    Simulation,
    advance,
    forecast,
    load,
    log_likelihood,
    prepare,
    run,
    run_batch,
    sample_paths,
    simulate,
    smooth,
    start,
    step,
)
from .enkf import EnKF
from .estimate import Estimate
from .kalman import CKF, EKF, UKF, Iterated
from .kcqf import KCQF
from .learning import Fit, Uncertainty, fit, uncertainty
from .model import Model, forget_memory
from .particles import PGM, ParticleFilter
from .posterior import Posterior
from .status import FilterWarning, Status

__all__ = [
    "CKF",
    "EKF",
    "KCQF",
    "PGM",
    "UKF",
    "CellKCQF",
    "Diagnosis",
    "EnKF",
    "Estimate",
    "FilterWarning",
    "Fit",
    "Independent",
    "Iterated",
    "Laplace",
    "Mixture",
    "Model",
    "Normal",
    "ParticleFilter",
    "Past",
    "Poisson",
    "Posterior",
    "Simulation",
    "Status",
    "StudentT",
    "Uncertainty",
    "Uniform",
    "Wrapped",
    "advance",
    "diagnose",
    "fit",
    "forecast",
    "forget_memory",
    "load",
    "log_likelihood",
    "metrics",
    "noise",
    "plot",
    "prepare",
    "run",
    "run_batch",
    "sample_paths",
    "simulate",
    "smooth",
    "start",
    "step",
    "systems",
    "uncertainty",
]

_report_faulty_jaxlib()
