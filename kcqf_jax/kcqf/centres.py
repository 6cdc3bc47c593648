"""Eq. 30 needs a prediction of each channel, and what `measurement` hands to a `Reading` need not be one.

For such a model each prediction is led by the means of its reading's law.
"""

import dataclasses

import jax.numpy as jnp

from .._support.derivatives import detached
from .._support.numerics import largest_value
from .._support.types import Inputs, Prediction, Row, StateVector, Vector
from ..distributions import Distribution
from ..engine.system import System


class _Centred(System):
    @property
    def prediction_size(self) -> int:
        return self.channels + super().prediction_size

    def measurement(self, x: StateVector, row: Row, u: Inputs) -> Prediction:
        handed = super().measurement(x, row, u)
        centres = detached(super().reading_law(detached(handed), row, u)[0].channel_means())
        sound = (jnp.abs(handed) < largest_value()).all()
        return jnp.concatenate([jnp.where(sound, jnp.nan_to_num(centres, posinf=0, neginf=0), jnp.nan), handed])

    def reading_law(self, predicted: Prediction, row: Row, u: Inputs) -> tuple[Distribution, Vector]:
        return super().reading_law(predicted[self.channels :], row, u)


def with_centres(system: System) -> System:
    if system.predicts_readings or not system.reading_has_law:
        return system
    return _Centred(*(getattr(system, field.name) for field in dataclasses.fields(system)))
