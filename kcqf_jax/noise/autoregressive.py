"""Autoregressive noise, started in its stationary law."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from .._support.checks import is_traced, parameter
from .._support.draws import Draws
from .._support.numerics import einsum, gram, matmul, push
from .._support.roots import triangular
from .._support.trees import updated
from .._support.types import Given, NoiseRows, NoiseValues, Parameter, Row, Square, Values, Vector
from ..distributions import Distribution, as_distribution
from .base import Noise
from .state_space import StateSpace, autoregressive_space

_DOUBLINGS = 24  # lags beyond 2^24 count as that lag
_BURN_IN = 128


def _as_matrices(coefficients: Given, size: int, xp: ModuleType = jnp) -> Given:
    if coefficients.ndim == 3:
        return coefficients
    return coefficients.reshape(-1, 1, size if coefficients.ndim == 2 else 1) * xp.eye(size)[None]


def _companion(matrices: Given, xp: ModuleType = jnp) -> Given:
    order, size, _ = matrices.shape
    return xp.concatenate([matrices.swapaxes(0, 1).reshape(size, -1), xp.eye((order - 1) * size, order * size)])


class AR(Noise):
    """Autoregressive noise, started in its stationary law: w_k = a_1 w_{k-1} + ... + a_p w_{k-p} + e_k.

    Args:
        coefficients: of shape (p,) for all channels alike, (p, size) for each its own, or (p, size, size) for a
            vector autoregression.
        innovation: the law of e_k.

    Example:
        >>> gusts = kx.noise.AR([0.8], kx.Laplace(0.0, 0.3))
    """

    coefficients: Parameter
    innovation: Distribution
    # Set by bind: the companion matrix to the powers 2^b, and the covariance of p consecutive rows, with its root.
    powers: Float[Array, "doublings past past"]
    stationary: Float[Array, "past past"]
    stationary_root: Float[Array, "past past"]

    def __init__(self, coefficients: ArrayLike, innovation: Given) -> None:
        self.coefficients = jnp.atleast_1d(parameter("coefficients", coefficients, max_rank=3))
        self.innovation = as_distribution("innovation", innovation)
        self.powers = self.stationary = self.stationary_root = None  # pyright: ignore[reportAttributeAccessIssue]
        size = self.innovation.size
        if any(length != size for length in self.coefficients.shape[1:]):
            raise ValueError(
                f"coefficients must have shape (p,), (p, {size}) or (p, {size}, {size}) for an innovation "
                f"of size {size}, but has shape {self.coefficients.shape}."
            )
        if self.innovation.period is not None:
            raise ValueError("innovation must not be Wrapped. Use Sum(AR(...), kx.Wrapped(white_noise)).")
        if not is_traced(coefficients):
            matrices = _as_matrices(np.atleast_1d(np.asarray(coefficients, float)), size, np)
            if (radius := np.abs(np.linalg.eigvals(_companion(matrices, np))).max()) > 1 - 1e-7:
                raise ValueError(
                    f"coefficients must give a stationary AR noise, but {np.asarray(coefficients)} is explosive "
                    f"or a random walk: its largest root has modulus {radius:.4g}, and must be below 1. "
                    "Put a random walk in the state."
                )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.innovation.shape

    @property
    def order(self) -> int:
        return len(self.coefficients)

    @property
    def matrices(self) -> Float[Array, "order size size"]:
        return _as_matrices(self.coefficients, self.size)

    @property
    def gaussian(self) -> bool:
        return self.innovation.gaussian

    @property
    def has_variance(self) -> bool:
        return self.innovation.has_variance

    @property
    def has_conditional(self) -> bool:
        return True

    @property
    def finite_state(self) -> bool:
        return True

    def bind(self, steps: int | None) -> Noise:
        # A root is doubled, because near a unit root the covariance would lose what each row adds to the last.
        def double(carry: tuple[Square, Square], _: None) -> tuple[tuple[Square, Square], Square]:
            power, root = carry
            return (matmul(power, power), triangular(jnp.concatenate([root, matmul(power, root)], 1))), power

        first = jnp.pad(self.innovation.moments()[1], (0, (self.order - 1) * self.size))
        (last, root), powers = lax.scan(double, (_companion(self.matrices), first), length=_DOUBLINGS)
        # Traced coefficients cannot raise. Explosive ones give NaN, which the drivers flag.
        root = jnp.where(jnp.abs(last).max() < 0.5, root, jnp.nan)
        return updated(self, powers=powers, stationary=gram(root), stationary_root=root)

    def begin(self, draws: Draws) -> NoiseRows:
        """The last p rows, newest first."""
        spread = matmul(self.stationary_root, draws.part(0).normal(self.order * self.size))
        past = self.mean(jnp.asarray(0))[None, :, None] + spread.reshape(self.order, self.size, -1)
        if self.gaussian:
            return past
        # The Gaussian start has the right moments; the burn-in gives it the right shape.

        def burn(past: NoiseRows, row: Row) -> tuple[NoiseRows, None]:
            return self.advance(past, draws.part(1).at(row), row)[0], None

        return lax.scan(burn, past, jnp.arange(_BURN_IN))[0]

    def advance(self, memory: NoiseRows, draws: Draws, row: Row) -> tuple[NoiseRows, NoiseValues]:
        value = einsum("pij,pjn->in", self.matrices, memory) + draws.sample(self.innovation)
        return push(memory, value), value

    def mean(self, row: Row) -> Vector:
        if self.coefficients.ndim < 3 or self.size == 1:  # each channel on its own, which spares every row a solve
            return self.innovation.moments()[0] / (1 - self.coefficients.sum(0).reshape(-1))
        return jnp.linalg.solve(jnp.eye(self.size) - self.matrices.sum(0), self.innovation.moments()[0])

    def covariance(self, i: Row, j: Row) -> Square:
        lag = jnp.minimum(jnp.abs(i - j), 2**_DOUBLINGS - 1)

        def apply(cov: Values, bit_and_power: tuple[Int[Array, ""], Square]) -> tuple[Values, None]:
            bit, power = bit_and_power
            return jnp.where((lag >> bit) & 1, matmul(power, cov), cov), None

        bits = jnp.arange(len(self.powers), dtype=lag.dtype)
        if len(self.stationary) == 1:  # numbers commute, so they need no loop
            return self.stationary * jnp.prod(jnp.where((lag >> bits) & 1, self.powers[:, 0, 0], 1))
        cov = lax.scan(apply, self.stationary[:, : self.size], (bits, self.powers))[0][: self.size]
        return jnp.where(i >= j, cov, cov.T)

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        gain = _companion(self.matrices)[: self.size]
        return autoregressive_space(self.stationary_root, self.mean(row), gain, self.innovation.checked_moments()[1])
