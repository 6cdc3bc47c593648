"""State estimation with the Key Conditional Quotient Filter, and the filters it is compared with."""

from . import metrics, noise, parts, plot, systems
from ._support.versions import report_faulty_jaxlib as _report_faulty_jaxlib
from .bounds import BoxFilter, ZonotopeFilter
from .cells import CellKCQF, Past
from .diagnostics import Diagnosis, diagnose
from .distributions import Independent, Laplace, Mixture, Normal, Poisson, StudentT, Uniform, Wrapped
from .distributions.bounded import Bounded
from .distributions.diffuse import Diffuse
from .distributions.rotation import RandomRotation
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
from .inference import Inference, infer
from .kalman import CKF, EKF, UKF, Iterated
from .kcqf import KCQF
from .learning import Fit, Uncertainty, fit, uncertainty
from .model import Model, forget_memory
from .particles import PGM, ParticleFilter
from .posterior import Posterior
from .sets import SetEstimate
from .status import FilterWarning, Status
from .verification import Verification, verify

__all__ = [
    "CKF",
    "EKF",
    "KCQF",
    "PGM",
    "UKF",
    "Bounded",
    "BoxFilter",
    "CellKCQF",
    "Diagnosis",
    "Diffuse",
    "EnKF",
    "Estimate",
    "FilterWarning",
    "Fit",
    "Independent",
    "Inference",
    "Iterated",
    "Laplace",
    "Mixture",
    "Model",
    "Normal",
    "ParticleFilter",
    "Past",
    "Poisson",
    "Posterior",
    "RandomRotation",
    "SetEstimate",
    "Simulation",
    "Status",
    "StudentT",
    "Uncertainty",
    "Uniform",
    "Verification",
    "Wrapped",
    "ZonotopeFilter",
    "advance",
    "diagnose",
    "fit",
    "forecast",
    "forget_memory",
    "infer",
    "load",
    "log_likelihood",
    "metrics",
    "noise",
    "parts",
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
    "verify",
]

_report_faulty_jaxlib()
