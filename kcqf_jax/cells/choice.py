"""Choose the `Sensor` that suits a model's measurement noise."""

import jax.numpy as jnp

from .._support.trees import updated
from .._support.types import Inputs
from ..distributions.compound import is_gaussian_or_wrapped
from ..engine.system import System
from ..ensemble.errors import is_white_with_density, split_errors
from ..noise import AR, Bias
from ..readings.gaussian import has_many_channels
from .gaussian_sensors import Additive, Autoregressive, Kalman, StateDependent
from .many_channels import ManyChannels
from .sensors import LawAtMean, Sensor
from .sigma_points import SigmaPoints

_KEYS_FOR_MEMORY = 6


def sensor_for(system: System, n_keys: int | None, bandwidth: float, u: Inputs) -> Sensor:
    """Without `n_keys`, as many rows of keys as the measurement noise calls for."""
    sensor = _by_kind_of_noise(system, n_keys, bandwidth, u)
    is_plain = isinstance(sensor, Kalman) and sensor.drawn is None and sensor.key_rows == 1
    return ManyChannels(system, sensor) if is_plain and has_many_channels(system, u) else sensor  # pyright: ignore[reportArgumentType]


def _by_kind_of_noise(system: System, n_keys: int | None, bandwidth: float, u: Inputs) -> Sensor:
    noise = system.measurement_noise
    if not system.reading_has_law:
        return SigmaPoints(system)
    if system.noise_depends:
        return StateDependent(system) if is_gaussian_or_wrapped(system.example_law(u)) else LawAtMean(system, None)
    errors = split_errors(noise, is_white_with_density, bandwidth)
    if errors.kernel:
        return Additive(system, errors, n_keys or (1 if noise.white else 2))
    if not is_white_with_density(errors.rest):
        n_keys = n_keys or (noise.order + 1 if isinstance(noise, AR) else _KEYS_FOR_MEMORY)
        kinds = {type(term) for term in errors.rest.terms}
        return (Autoregressive if n_keys > 1 and kinds - {Bias} == {AR} else Additive)(system, errors, n_keys)
    if is_gaussian_or_wrapped(errors.rest.law(jnp.int32(0))):
        return Additive(system, errors, n_keys or 1)
    return LawAtMean(updated(system, measurement_noise=errors.rest), errors.drawn)
