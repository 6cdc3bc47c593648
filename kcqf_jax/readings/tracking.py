"""What samples remember of a noise.

Given the values that a sample has seen, the memory of a Gaussian noise is Gaussian. Its mean is the sample's
own, and its covariance is the same for all. So a Kalman recursion integrates the memory out, and nothing that never
changes, such as a bias, has to survive resampling.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support.numerics import matmul
from .._support.roots import triangular
from .._support.types import Memory, NoiseValues
from ..distributions.simple import Normal, normal_from_root
from ..kernels.conditioning import condition
from ..noise.state_space import StateSpace


class Remembered(NamedTuple):
    """A noise's memory: each sample's own part, and the part that all share."""

    own: Memory  # arrays with the samples last
    shared: Memory = None


def first_tracked(space: StateSpace, samples: int) -> Remembered:
    return Remembered(jnp.zeros((len(space.first), samples)), space.first)


def next_value(space: StateSpace, tracked: Remembered) -> tuple[NoiseValues, Normal]:
    """The row's value is the first result plus a draw from the second."""
    rows = jnp.concatenate([matmul(space.output, tracked.shared), space.fresh], 1)
    return matmul(space.output, tracked.own), normal_from_root(space.mean, triangular(rows))


def having_seen(
    space: StateSpace, tracked: Remembered, surprise: NoiseValues, seen: Bool[Array, " size"]
) -> Remembered:
    """`surprise` is how far each sample's value lay from the mean that `next_value` gave it."""
    if len(space.carry) == 0:
        return tracked
    memory = jnp.concatenate([matmul(space.carry, tracked.shared), space.drive], 1)
    values = jnp.concatenate([matmul(space.output, tracked.shared), space.fresh], 1)
    magnitudes = jnp.concatenate([matmul(jnp.abs(space.output), jnp.abs(tracked.shared)), jnp.abs(space.fresh)], 1)
    gain, remainder, *_ = condition(memory, jnp.where(seen[:, None], values, 0), jnp.eye(len(seen)), magnitudes)
    means = matmul(space.carry, tracked.own) + matmul(gain, jnp.where(seen[:, None], surprise, 0))
    return Remembered(means, triangular(remainder, scales=jnp.abs(memory).max(1)))
