"""Eq. 30 needs a prediction of each channel, and what `measurement` hands to a noise's function need not be one.

For such a model a trajectory's predictions start with the centre of each channel's reading, and what `measurement`
gave comes next. If errors are drawn beside a function, they are added to the centres, and also come last on their own.
"""

import dataclasses

import jax.numpy as jnp

from .._support.derivatives import detached
from .._support.numerics import joined, largest_value, padded
from .._support.trees import updated
from .._support.types import Inputs, Predicted, Prediction, Row, StateVector, Vector
from ..distributions import Distribution
from ..engine.system import System


class _Centred(System):
    @property
    def prediction_size(self) -> int:
        return self.channels * (1 + self.observation.is_mixed) + super().prediction_size

    def measurement(self, x: StateVector, row: Row, u: Inputs) -> Prediction:
        handed, observation = super().measurement(x, row, u), self.observation
        centres = detached(observation.law_of_functions(detached(handed), row, u).channel_means())
        centres = jnp.nan_to_num(centres, posinf=0, neginf=0)
        if not observation.has_own_law.all():
            centres = jnp.where(observation.has_own_law, centres, observation.origin(handed))
        sound = (jnp.abs(handed) < largest_value()).all()
        predicted = joined([jnp.where(sound, centres, jnp.nan), handed])
        if not observation.is_mixed:
            return predicted
        return jnp.where(sound, padded(predicted, (0, self.channels)), jnp.nan)

    def reading_law(self, predicted: Prediction, row: Row, u: Inputs) -> tuple[Distribution, Vector]:
        return super().reading_law(predicted[self.channels :], row, u)


def with_centres(system: System) -> System:
    if not system.observation.is_mixed and (system.predicts_readings or not system.observation.has_law):
        return system
    system = updated(system, predicts_readings=False)
    return _Centred(*(getattr(system, field.name) for field in dataclasses.fields(system)))


def as_predictions(system: System, errors: Predicted) -> Predicted:
    """What a trajectory's drawn errors add to its predictions. There may be an axis for the rows first."""
    if not system.observation.is_mixed:
        return errors
    between = jnp.zeros((*errors.shape[:-2], system.prediction_layout.size, errors.shape[-1]))
    return jnp.concatenate([errors, between, errors], -2)
