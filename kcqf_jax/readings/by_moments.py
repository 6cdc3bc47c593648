"""How a Gaussian belief takes a row's readings. This is the Kalman update, and its subclasses use more of the law."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.numerics import matmul
from .._support.roots import triangular
from .._support.types import ChannelMask, Inputs, Memory, Predicted, Prediction, ReadingVector, Row, Square, Vector
from ..distributions import Distribution
from ..distributions.compound import sum_of_laws
from ..distributions.simple import normal_from_root
from ..engine.system import System
from ..kernels.conditioning import Gaussian
from ..kernels.transforms import Transform
from ..noise.state_space import StateSpace
from ..observation import LawAt
from ..record import Innovation
from .gaussian import Joint, Update, gaussian_innovation, joint_by, kalman_update


class SomeChannels(NamedTuple):
    system: System  # with only those
    channels: np.ndarray | slice


@dataclasses.dataclass(frozen=True)
class ByMoments:
    """The belief holds the user's state first, and the measurement noise's memory last.

    What a filter must remember besides that Gaussian is called its `regimes`. Here there are none.
    """

    system: System
    transform: Transform
    n_keys: int | None

    def memory(self, row: Row, predicted: Prediction | None = None, u: Inputs = None) -> StateSpace | None:
        """The part of the noise that joins the Gaussian, if any does. A function's part takes a prediction."""
        observation = self.system.observation
        return None if observation.noise.white else observation.state_space(row, self.n_keys, predicted, u)

    def first_memories(self) -> list[Square]:
        """Roots of the covariances of both noises' memories, before the first row."""
        noise, row = self.system.process_noise, jnp.int32(0)
        spaces = None if noise.white else noise.state_space(row, self.n_keys), self.memory(row)
        return [space.first for space in spaces if space is not None]

    def first_regimes(self) -> Memory:
        return None

    def linearised_part(self) -> SomeChannels | None:
        """The channels for which a line stands in for `measurement`."""
        return SomeChannels(self.system, slice(None))

    def joint(self, prior: Gaussian, row: Row, u: Inputs) -> Joint:
        """The state and the reading together, before the update."""
        return joint_by(self.transform, self.system, prior, self.n_keys, row, u)

    def update(
        self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> Update:
        """`read` is that of `kalman_update`."""
        return kalman_update(self.system, joint, y, row, u, read)

    def innovation(
        self, joint: Joint, regimes: Memory, update: Update, y: ReadingVector, row: Row, u: Inputs
    ) -> Innovation:
        """`regimes` are those from before the update."""
        return gaussian_innovation(self.transform, self.system, joint, update.singular, y, row, u)

    def readings_at(
        self, points: Float[Array, "whole samples"], regimes: Memory, row: Row, u: Inputs
    ) -> tuple[LawAt, Predicted]:
        """The reading's law for each of some draws from the belief."""
        predicted, memory = self.system.predict(points[: self.system.state_size], row, u), self.memory(row)
        if memory is None:
            return partial(self.system.reading_law, row=row, u=u), predicted
        observation, remembered = self.system.observation, points[len(points) - len(memory.carry) :]
        law_at = partial(self.law_given, normal_from_root(memory.mean, triangular(memory.fresh)), regimes, row, u)
        return law_at, observation.shifted(predicted, matmul(memory.output, remembered))

    def law_given(
        self, gaussian: Distribution, regimes: Memory, row: Row, u: Inputs, predicted: Prediction
    ) -> tuple[Distribution, Vector]:
        """A `LawAt`, once it is given the law of what `memory` adds to the reading."""
        observation = self.system.observation
        if observation.depends:
            gaussian = sum_of_laws(gaussian, observation.law_of_functions(predicted, row, u))
        return gaussian, observation.origin(predicted)
