"""Choose the `Sensor` that suits a model's measurement noise."""

import jax.numpy as jnp

from ..distributions.compound import is_gaussian_or_wrapped
from ..engine.system import System
from ..noise import AR, Bias, Noise
from ..noise.in_time import LinearInTime
from ..observation import Observation, TermKind, kind_of, of_blocks
from ..observation.drawn import Errors
from ..observation.terms import WHITE_WITH_DENSITY, split_off_density
from .gaussian_sensors import Additive, Autoregressive, Kalman, StateDependent
from .in_two_parts import InTwoParts
from .many_channels import ManyChannels
from .sensors import LawAtMean, Sensor
from .sigma_points import SigmaPoints

_KEYS_FOR_MEMORY = 6


def sensor_for(system: System, n_keys: int | None, bandwidth: float) -> Sensor:
    """Without `n_keys`, as many rows of keys as the measurement noise calls for."""
    observation = system.observation
    if not observation.has_law:
        return SigmaPoints(system, None)
    sensor = (_with_functions if observation.depends else _without_functions)(system, n_keys, bandwidth)
    if isinstance(sensor, Kalman) and sensor.drawn is None and sensor.key_rows == 1 and observation.has_many_channels:
        return ManyChannels(system, None, sensor)
    return sensor


def _without_functions(system: System, n_keys: int | None, bandwidth: float) -> Sensor:
    noise = system.measurement_noise
    errors = Errors.of(noise, WHITE_WITH_DENSITY, bandwidth)
    if errors.kernel:
        return Additive(system, errors.drawn, errors, n_keys or (1 if noise.white else 2))
    if kind_of(errors.weighed) is TermKind.GAUSSIAN_MEMORY:
        n_keys = n_keys or (noise.order + 1 if isinstance(noise, AR) else _KEYS_FOR_MEMORY)
        lasting = [term for term in errors.weighed.terms if not isinstance(term, Bias)]
        is_autoregressive = (
            n_keys > 1 and lasting and all(type(t) is AR or isinstance(t, LinearInTime) for t in lasting)
        )
        return (Autoregressive if is_autoregressive else Additive)(system, errors.drawn, errors, n_keys)
    if is_gaussian_or_wrapped(errors.weighed.law(jnp.int32(0))):
        return Additive(system, errors.drawn, errors, n_keys or 1)
    return LawAtMean(system.with_noise(errors.weighed), errors.drawn)


def _weighed_and_drawn(system: System) -> tuple[System, Noise | None]:
    """For a noise in which every block has a white term with a density."""
    weighed, drawn = zip(
        *(split_off_density(b.noise, WHITE_WITH_DENSITY) for b in system.observation.blocks), strict=True
    )
    return system.with_noise(of_blocks(weighed)), system.observation.with_zeros(drawn)


def _is_weighed_by_its_law(block: Observation) -> bool:
    weighed = split_off_density(block.noise, WHITE_WITH_DENSITY).weighed
    return weighed is not None and kind_of(weighed) in TermKind.FUNCTION | TermKind.DENSITY


def _with_functions(system: System, n_keys: int | None, bandwidth: float) -> Sensor:
    blocks = system.observation.blocks
    by_law, others = ([block for block in blocks if _is_weighed_by_its_law(block) == side] for side in (True, False))
    if not (others and system.observation.is_mixed):
        weighed, drawn = _weighed_and_drawn(system)
        return (StateDependent if weighed.observation.is_gaussian else LawAtMean)(weighed, drawn)
    first = LawAtMean(*_weighed_and_drawn(system.with_blocks(by_law)))
    return InTwoParts.of(
        system, first, by_law, _without_functions(system.with_blocks(others), n_keys, bandwidth), others
    )
