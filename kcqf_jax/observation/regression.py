"""What the errors at some older readings say about those of a row, under Gaussian noise.

The older errors are first whitened. A covariance matrix squares what it holds, and so loses what is new in each row of
a very smooth noise. Where the noise knows a square root of its covariance, the work is done on that.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.numerics import diagonal, gram, matmul
from .._support.roots import Deviations, psd_cholesky, root_with_jitter, whitener, whitener_of_root, with_jitter
from .._support.trees import updated
from .._support.types import RandomKey, ReadingVector, Row, Scalar, Square
from ..distributions import Distribution
from ..distributions.simple import Normal, normal_from_root
from ..noise import AR, Bias, Noise
from ..noise.base import Places
from ..noise.in_time import LinearInTime

Used = Bool[Array, " d"]


class Regression(NamedTuple):
    """The row's errors are `gain @ whiten` times the older ones, plus what is new. All are taken from their means."""

    whiten: Float[Array, "d d"]
    gain: Float[Array, "channels d"]
    cov: Square  # of what is new
    variances: ReadingVector  # its diagonal, which needs no matrix of channels

    def law(self, mean: ReadingVector) -> Distribution:
        """Of what is new, about this mean."""
        stds = jnp.sqrt(jnp.maximum(self.variances, 0))
        return updated(object.__new__(_ByChannelOrJointly), loc=mean, scale=stds, joint_cov=self.cov)


class _ByChannelOrJointly(Normal):
    """The checks take each channel alone, and so need not wait for the root of the covariance that a forecast needs."""

    joint_cov: Square

    def moments(self) -> tuple[ReadingVector, Square]:
        return self.loc, psd_cholesky(self.joint_cov)

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return normal_from_root(*self.moments()).sample(key, shape)


def is_better_as_a_root(noise: Noise) -> bool:
    """Whether a lasting term knows its root, beside which the covariance could lose what is new in each row."""
    has_ar = any(isinstance(term, AR | LinearInTime) for term in noise.terms)
    return has_ar or (any(isinstance(term, Bias) for term in noise.terms) and any(term.white for term in noise.terms))


def is_known_as_a_root(noise: Noise) -> bool:
    """Whether every term with memory knows its root, so that no digits are lost at all."""
    return is_better_as_a_root(noise) and all(
        term.white or isinstance(term, AR | LinearInTime | Bias) for term in noise.terms
    )


class GaussianErrors(eqx.Module):
    """Errors with the noise's covariance times `std_share` squared. Each is named by its row and its channel."""

    noise: Noise
    std_share: float

    def _root(self, rows: Places, channels: Places) -> Deviations:
        return root_with_jitter(self.std_share * self.noise.root_between(rows, channels))

    def whitener(self, rows: Places, channels: Places, used: Used) -> tuple[Square, Scalar]:
        """A matrix that makes the used errors standard normal, and the constant of their log density."""
        if is_better_as_a_root(self.noise):
            return whitener_of_root(self._root(rows, channels), used)
        return whitener(with_jitter(self.noise.covariance_between(rows, channels) * self.std_share**2), used)

    def regression(self, rows: Places, channels: Places, used: Used, row: Row) -> Regression:
        if is_better_as_a_root(self.noise):
            own = jnp.arange(self.noise.size, dtype=channels.dtype)
            root = self._root(jnp.append(rows, jnp.full_like(own, row)), jnp.append(channels, own))
            older, newest = jnp.split(root, [len(rows)])
            whiten = whitener_of_root(older, used)[0]
            gain = matmul(newest, (units := matmul(whiten, older)).T)
            rest = newest - matmul(gain, units)
            return Regression(whiten, gain, gram(rest), jnp.sum(rest**2, 1))
        cross = jax.vmap(lambda older, channel: self.noise.covariance(row, older)[:, channel])(rows, channels)
        whiten, cov = self.whitener(rows, channels, used)[0], self.std_share**2 * self.noise.covariance(row, row)
        gain = self.std_share**2 * matmul(whiten, cross).T
        return Regression(whiten, gain, cov - gram(gain), diagonal(cov) - jnp.sum(gain**2, 1))
