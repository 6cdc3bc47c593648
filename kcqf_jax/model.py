"""The state-space model of Eq. 1.

A `Model` is a pytree, so it can be an argument of `jit` and `grad`. Users save its array leaves, so their order
and shapes never change.
"""

from collections.abc import Callable

import equinox as eqx

from ._support.trees import as_pytree, updated
from ._support.types import Given
from .distributions import Distribution, as_distribution
from .noise import Dependent, Noise
from .noise.sum import without_memory
from .noise.white import as_noise


class Model(eqx.Module):
    """x_{k+1} = transition(x_k, w_k, k, u) and y_{k+1} = measurement(x_{k+1}, k + 1, u) + v_{k+1}.

    Row i of the data measures x_{i+1}, and both functions get u = inputs[i] for it. The state x, the
    process noise w and the measurement y are each a scalar or a vector.

    Args:
        initial: the distribution of x_0.
        transition: a function or callable module of (x, w, k, u) that returns the next state.
        process_noise: a distribution, for white noise, or a noise from `kx.noise`. It has any size.
        measurement: a function or callable module of (x, k, u) that returns the reading without noise.
        measurement_noise: as `process_noise`, with the size of the measurement. It may also be a function
            of (predicted, k, u) that returns a distribution.
    """

    initial: Distribution
    transition: Callable[..., Given]
    process_noise: Noise
    measurement: Callable[..., Given]
    measurement_noise: Noise

    def __init__(
        self,
        initial: Given,
        transition: Callable[..., Given],
        process_noise: Given,
        measurement: Callable[..., Given],
        measurement_noise: Given,
    ) -> None:
        self.initial = as_distribution("initial", initial)
        self.transition = as_pytree("transition", transition)
        self.process_noise = as_noise("process_noise", process_noise)
        self.measurement = as_pytree("measurement", measurement)
        self.measurement_noise = as_noise("measurement_noise", measurement_noise)
        if isinstance(self.process_noise, Dependent):
            raise TypeError(
                "process_noise must be a distribution or a noise, but got a function. To let it vary, "
                "scale w inside the transition, which gets x, k and u."
            )

    @property
    def noises(self) -> dict[str, Noise]:
        return {"process_noise": self.process_noise, "measurement_noise": self.measurement_noise}


def require_model(model: Given) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a kx.Model, but got {type(model).__name__}.")


def forget_memory(model: Model) -> Model:
    """The model with each noise made white, with the same law at each single step."""
    require_model(model)
    return updated(model, **{name: without_memory(noise) for name, noise in model.noises.items()})
