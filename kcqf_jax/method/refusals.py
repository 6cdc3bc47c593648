"""The errors for a model that a method cannot take."""

from ..distributions.bounded import NO_DENSITY, Bounded
from ..distributions.diffuse import CANNOT_BE_DRAWN, Diffuse
from ..distributions.rotation import RandomRotation
from ..distributions.structured import holds
from ..model import Model
from ..noise.base import Noise
from ..noise.bundle import leaves_of_noise
from ..noise.white import White
from .abilities import GivesSets, TakesDiffuseStart
from .base import Method


def require_suitable(method: Method, model: Model) -> None:
    """`method.check`, after what a method must refuse unless it has that ability, a user's own too."""
    for name, part in {} if isinstance(method, GivesSets) else ({"initial": model.initial} | model.noises).items():
        if holds(part, Bounded):
            raise ValueError(f"{type(method).__name__} needs a law for {name}, but got only its bounds. {NO_DENSITY}")
    if holds(model.initial, Diffuse) and not isinstance(method, TakesDiffuseStart | GivesSets):
        raise ValueError(f"{type(method).__name__} needs a proper law for initial, but {CANNOT_BE_DRAWN}")
    if holds(model.initial, RandomRotation) and not method.takes_rotations:
        raise ValueError(
            f"initial holds a kx.RandomRotation, which this {type(method).__name__} cannot take. Use kx.EKF, kx.UKF "
            "or kx.CKF without parallel, kx.ParticleFilter without gaussian=, kx.KCQF without per_component, kx.EnKF "
            "or kx.PGM."
        )
    method.check(model)


def require_some_noise(method: Method, model: Model) -> None:
    """Raise if a reading has no density to weigh samples by."""
    white = [noise for noise in leaves_of_noise(model.measurement_noise) if isinstance(noise, White)]
    if any(not noise.has_density and (noise.gaussian or noise.period is not None) for noise in white):
        raise ValueError(
            f"{type(method).__name__} needs a density for measurement_noise, but it has none: its variance is zero, "
            "its covariance singular, or it wraps a law with no log_prob. Give every channel some noise, or "
            "use kx.EKF or kx.UKF, which take exact readings."
        )


def needs_keys(method: Method, name: str, noise: Noise) -> ValueError:
    """The error for a noise whose memory this method can only approximate."""
    method_name = type(method).__name__
    return ValueError(
        f"n_keys is None, but {method_name} can take this {type(noise).__name__} in {name} only as an approximation: "
        "the Gaussian with its moments, given its last n_keys values. Pass n_keys=8, say. Or use kx.KCQF, which "
        "takes it as it is, or ignore any memory with kx.forget_memory(model)."
    )
