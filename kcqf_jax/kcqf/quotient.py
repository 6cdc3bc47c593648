"""Eqs. 25-29, as the paper writes them.

The estimate is a quotient of integrals over the prior, and each integral is a sum over the trajectories. This
form serves where speed does not matter. `blocks` and `fused` get the same sums faster, and a test holds them to these.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached
from .._support.numerics import LEAST_LOG_WEIGHT, finite_peak, matmul, safe_divide, symmetric
from .._support.tracing import inlined
from .._support.types import States
from ..estimate import Variances

PerGroup = Float[Array, "runs groups"]


class Sums(NamedTuple):
    """The integrals of each run, with every density divided by the largest, which cancels in the quotients.

    There is one group of weights for the whole state, or with `per_component` one for each component.
    """

    peak: PerGroup  # the log of the largest density
    total: PerGroup  # Eq. 27
    squares: PerGroup  # the sum of the squared densities
    mean: Float[Array, "runs n"]  # Eq. 25
    scatter: Float[Array, "runs n n"] | Variances  # Eq. 29
    # With a group for each component, merging needs sum(r_i r_j d_i) and sum(r_i r_j) too; see `blocks`.
    cross_terms: tuple[Float[Array, "runs n n"], ...] = ()

    @property
    def cov(self) -> Float[Array, "runs n n"] | Variances:
        """Eq. 26."""
        if isinstance(self.scatter, Variances):
            return Variances(safe_divide(self.scatter.values, self.total))
        scale = lax.rsqrt(jnp.where(self.total > 0, self.total, 1))
        return symmetric(self.scatter) * scale[:, :, None] * scale[:, None]

    @property
    def ess(self) -> PerGroup:
        return safe_divide(self.total**2, self.squares)

    @property
    def ess_if_possible(self) -> PerGroup:
        return jnp.where(self.possible, self.ess, 0)

    @property
    def log_total(self) -> PerGroup:
        return self.peak + jnp.log(jnp.where(self.total > 0, self.total, 1))

    @property
    def possible(self) -> Bool[Array, "runs groups"]:
        return self.peak > LEAST_LOG_WEIGHT


@inlined
def integrate(log_densities: Float[Array, "runs samples"], states: States) -> Sums:
    """`log_densities` is log p(z - predicted z) of Eq. 31, for each run's keys z and each trajectory."""
    peak = detached(log_densities).max(-1, keepdims=True)
    densities = jnp.exp(log_densities - finite_peak(peak))
    denominator = densities.sum(-1, keepdims=True)  # Eq. 27
    numerator = jnp.sum(densities[:, None] * states[None], -1)  # Eq. 28
    mean = safe_divide(numerator, denominator)  # Eq. 25
    deviations = states[None] - mean[..., None]
    scatter = matmul(densities[:, None] * deviations, deviations.mT)  # Eq. 29
    return Sums(peak, denominator, jnp.sum(densities**2, -1, keepdims=True), mean, scatter)
