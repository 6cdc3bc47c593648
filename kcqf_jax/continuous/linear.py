"""Solve dx = (F x + B u) dt + noise exactly, over an interval of any length.

The interval is halved until a series converges fast, and the result is then doubled back. Van Loan's matrix exponential
would overflow on a long interval, since it runs the system backwards. Here a covariance is only ever added to another.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._support.clock import When
from .._support.derivatives import detached
from .._support.numerics import matmul, small_matmul
from .._support.roots import psd_cholesky
from .._support.types import Inputs, Parameter, Row, Scalar, Square, Values
from .loop import repeat

_TERMS, _MOST_DOUBLINGS = 12, 63


class LinearFlow(eqx.Module):
    """A transition whose w is standard normal. `Q` is the covariance that the noise adds in a unit of time."""

    F: Square
    B: Parameter | None
    Q: Square

    @property
    def _ignores_inputs(self) -> bool:
        return self.B is None

    def _over(self, interval: Scalar) -> tuple[Square, Parameter, Square]:
        """exp(F interval) less the identity, which keeps a slow part's digits; what u adds; the noise's covariance."""
        unit, size = jnp.eye(len(self.F)), detached(8 * jnp.abs(self.F).sum(1).max() * interval)
        doublings = jnp.clip(jnp.ceil(jnp.log2(jnp.maximum(size, 1))), 0, _MOST_DOUBLINGS).astype(jnp.int32)
        length = interval * jnp.ldexp(jnp.ones(()), -doublings)

        def nest(sums: tuple[Square, Square], term: Scalar) -> tuple[tuple[Square, Square], None]:
            integral, cov = (small_matmul(self.F * (length / term), own) for own in sums)
            return (unit + integral, self.Q + cov + cov.T), None

        def double(_: Row, half: tuple[Square, Parameter, Square]) -> tuple[Square, Parameter, Square]:
            change, pushed, cov = half
            carried = small_matmul(small_matmul(unit + change, cov), (unit + change).T)
            return 2 * change + small_matmul(change, change), 2 * pushed + matmul(change, pushed), cov + carried

        integral, cov = (length * own for own in lax.scan(nest, (unit, self.Q), jnp.arange(_TERMS, 1.0, -1))[0])
        pushed = integral[:, :0] if self.B is None else matmul(integral, self.B)
        return repeat(double, (small_matmul(self.F, integral), pushed, cov), doublings, _MOST_DOUBLINGS)

    def __call__(self, x: Values, w: Parameter, when: When, u: Inputs) -> Values:
        (change, pushed, cov), state = self._over(when.interval), x.reshape(-1)
        added = matmul(psd_cholesky(cov), w) + (0 if self.B is None else matmul(pushed, jnp.reshape(u, -1)))
        return (matmul(jnp.eye(len(state)) + change, state) + added).reshape(x.shape)
