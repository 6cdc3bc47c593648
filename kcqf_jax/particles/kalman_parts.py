"""What the particles' own Kalman filters add to an estimate, forward and looking back.

As in the Kalman smoother, a particle's state is its mean plus its root times standard normals e, and a link tells how
the last row's e depend on this row's. Looking back, each ancestor gathers the moments of its e from its descendants.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.draws import Draws
from .._support.numerics import einsum, safe_sqrt, symmetric
from .._support.types import PerSample, Square, States, StateVector


class KalmanPart(NamedTuple):
    """The last row's e are shift + gain @ this row's + rest @ new normals. Only a smoother has those three."""

    root: Float[Array, "... n kept samples"]
    shift: Float[Array, "... linked samples"]
    gain: Float[Array, "... linked kept samples"]
    rest: Float[Array, "... linked linked samples"]

    def rows(self, weights: PerSample) -> Float[Array, "n _"]:
        """A root of the mean of the particles' own covariances."""
        return (self.root * safe_sqrt(weights)[None, None]).reshape(len(self.root), -1)

    def offsets(self, normals: Float[Array, "kept samples"]) -> States:
        return einsum("iks,ks->is", self.root, normals)

    def earlier(self, normals: Float[Array, "kept samples"], draws: Draws) -> Float[Array, "kept samples"]:
        """A draw of the last row's e, given this row's."""
        fresh = einsum("iks,ks->is", self.rest, draws.normal(len(self.rest)))
        return self.shift + einsum("iks,ks->is", self.gain, normals) + fresh


class Gathered(NamedTuple):
    """For each particle and lag, the first two moments of its e, times its weight."""

    first: Float[Array, "samples *lags kept"]
    second: Float[Array, "samples *lags kept kept"]

    def started(self, weights: PerSample, fresh: Array) -> "Gathered":
        """With the lags that are `fresh` at this row set to standard normals."""
        own = weights[:, None, None, None] * jnp.eye(self.first.shape[-1])[None, None]
        first = jnp.where(fresh[None, :, None], 0, self.first)
        return Gathered(first, jnp.where(fresh[None, :, None, None], own, self.second))

    def earlier(self, part: KalmanPart, weights: Float[Array, "samples lags"]) -> "Gathered":
        moved = einsum("iks,slk->sli", part.gain, self.first)
        own = einsum("is,js->sij", part.shift, part.shift) + einsum("iks,jks->sij", part.rest, part.rest)
        second = weights[..., None, None] * own[:, None] + 2 * symmetric(einsum("is,slj->slij", part.shift, moved))
        second += einsum("iks,slkm,jms->slij", part.gain, self.second, part.gain)
        return Gathered(weights[..., None] * part.shift.T[:, None] + moved, second)

    def moments(self, part: KalmanPart, states: States, mean: StateVector) -> tuple[StateVector, Square]:
        """For one lag: what the e add to the `mean` of the particles' means, and to their covariance."""
        offsets = einsum("iks,sk->is", part.root, self.first)
        shift = offsets.sum(1)
        cov = einsum("iks,skm,jms->ij", part.root, self.second, part.root) - jnp.outer(shift, shift)
        return shift, symmetric(cov + 2 * einsum("is,js->ij", states - mean[:, None], offsets))
