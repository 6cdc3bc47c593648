"""Noise given by a covariance kernel, over a fixed number of rows or over their stamps."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import count, optional_count, require_covariance, require_memory
from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import diagonal, einsum, epsilon, matmul
from .._support.trees import as_pytree, updated
from .._support.types import Given, Memory, NoiseRows, NoiseValues, Row, Scalar, Square, Vector
from ..distributions import Distribution, Normal, as_distribution
from .base import Noise, WholePaths, kernel_matrix, require_paths
from .in_time import Clocked
from .spectral import leading_modes, symmetric_root
from .state_space import StateSpace, constant_space

_CHECKED_ROWS = 64


def _positive_root(variance: Vector) -> Vector:
    return jnp.sqrt(jnp.where(variance > 0, variance, 1))


class _FromKernel(Noise):
    kernel: Callable[..., Given]
    steps: int = eqx.field(static=True)
    row_shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, kernel: Callable[..., Given], *, steps: int) -> None:
        self.steps = count("steps", steps)
        self._take(kernel, "row numbers", jnp.arange(min(steps, _CHECKED_ROWS)))

    def _take(self, kernel: Callable[..., Given], arguments: str, places: Given) -> None:
        """Keep the kernel, once it is checked at these places."""
        self.kernel = as_pytree("kernel", kernel)
        try:
            shape = jax.eval_shape(lambda i: jnp.asarray(kernel(i, i)), places[0]).shape
        except TypeError as error:
            raise TypeError(
                f"kernel must take two traced {arguments}, (i, j), and use jax.numpy and not NumPy, math or "
                f"`if`, but calling it gave: {str(error).splitlines()[0]}"
            ) from error
        if shape != shape[:1] * 2:
            raise ValueError(f"kernel(i, j) must be a scalar or a square matrix, but has shape {shape}.")
        self.row_shape = shape[:1]
        corner = kernel_matrix(lambda i, j: kernel(places[i], places[j]), jnp.arange(len(places)), self.size)
        require_covariance("The matrix of kernel(i, j)", corner)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.row_shape

    @property
    def length(self) -> int:
        return self.steps

    def _matrix(self, covariance: Callable[..., Given], rows: int) -> Square:
        require_memory(
            6 * (rows * self.size) ** 2,
            f"The covariance matrix of a {type(self).__name__} with steps={rows:,}",
            "Use fewer steps, or a noise that needs no matrix: AR, FractionalGaussian or Matern.",
        )
        return kernel_matrix(covariance, jnp.arange(rows), self.size)


class GaussianProcess(_FromKernel, WholePaths, Clocked):
    """Zero-mean Gaussian noise with any covariance, which may be singular.

    Args:
        kernel: `kernel(i, j)` is the covariance of rows i and j: a scalar, or of shape (size, size).
        steps: how many rows there are. With `timed` the stamps tell that.
        timed: the kernel gets the two rows' times, as `when.time` has them, and not their numbers.

    Example:
        >>> swell = kx.noise.GaussianProcess(lambda i, j: jnp.exp(-(((i - j) / 10) ** 2)), steps=100)
        >>> tide = kx.noise.GaussianProcess(lambda s, t: jnp.cos((s - t) / 2) * jnp.exp(-abs(s - t) / 50), timed=True)
    """

    in_time: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(self, kernel: Callable[..., Given], *, steps: int | None = None, timed: bool = False) -> None:
        self.in_time = bool(timed)
        if timed:
            self.steps = optional_count("steps", steps)  # pyright: ignore[reportAttributeAccessIssue]
            self._take(kernel, "times", jnp.arange(1.0, _CHECKED_ROWS))
        else:
            super().__init__(kernel, steps=steps)  # pyright: ignore[reportArgumentType]

    @property
    def timed(self) -> bool:
        return self.in_time

    @property
    def gaussian(self) -> bool:
        return True

    def begin(self, draws: Draws) -> NoiseRows:
        if self.in_time and self.clock.is_live:
            raise ValueError(
                "This filter draws whole paths of a GaussianProcess, but on a live stream the stamps to come are not "
                "known. Use a noise with a state, such as kx.noise.Matern, or kx.ParticleFilter with n_keys."
            )
        rows = len(self.clock) if self.in_time else self.steps
        matrix = self._matrix(self.covariance, rows)
        # An eigenvalue is rounded as the largest is, so a small variance would be lost beside a large one.
        std = _positive_root(diagonal(matrix))[:, None]
        root = std * symmetric_root(matrix / std / std.T)
        require_paths(rows * self.size, draws)
        return matmul(root, draws.normal(len(root))).reshape(rows, self.size, -1)

    def mean(self, row: Row) -> Vector:
        return jnp.zeros(self.size)

    def covariance(self, i: Row, j: Row) -> Square:
        return jnp.asarray(self.kernel(*self._places(i, j)), float).reshape(self.size, self.size)

    def takes_lags(self, rows: Given) -> bool:
        """Whether the kernel gets the exact lags from the first row to these, and no rounded times."""
        return not jax.vmap(self._places, (0, None))(jnp.asarray(rows), jnp.int32(0))[1].any()

    def _places(self, i: Row, j: Row) -> tuple[Row, Row] | tuple[Scalar, Scalar]:
        """Large times are rounded. Where only their difference matters to the kernel, it gets the exact one and 0."""
        if not self.in_time:
            return i, j
        times, zero = (self.clock.time(i), self.clock.time(j)), jnp.zeros(())
        at_times, shifted = detached((self.kernel(*times), self.kernel(times[0] - times[1], zero)))
        is_same = jnp.all(jnp.abs(at_times - shifted) <= 4 * epsilon() * jnp.abs(at_times))
        return jnp.where(is_same, self.clock.lag(i, j), times[0]), jnp.where(is_same, zero, times[1])


class KarhunenLoeve(_FromKernel):
    """The leading modes of a kernel, each times an independent coefficient.

    Args:
        kernel: as for `GaussianProcess`.
        steps: how many rows there are.
        order: how many modes to keep.
        coefficient: the scalar law of each; the standard normal by default.

    Example:
        >>> kernel = lambda i, j: jnp.exp(-(((i - j) / 10) ** 2))
        >>> swell = kx.noise.KarhunenLoeve(kernel, steps=100, order=8, coefficient=kx.Uniform(-1.0, 1.0))
    """

    order: int = eqx.field(static=True)
    coefficient: Distribution
    modes: Float[Array, "steps size order"]  # set by bind

    def __init__(self, kernel: Callable[..., Given], *, steps: int, order: int, coefficient: Given = None) -> None:
        super().__init__(kernel, steps=steps)
        self.order = count("order", order)
        self.coefficient = as_distribution("coefficient", Normal(std=1.0) if coefficient is None else coefficient)
        self.modes = None  # pyright: ignore[reportAttributeAccessIssue]
        if self.order > (most := self.steps * math.prod(self.row_shape)):
            raise ValueError(f"order must be at most {most}, the number of modes, but got {order}.")
        if self.coefficient.size != 1:
            raise ValueError(f"coefficient must be a scalar law, but has shape {self.coefficient.shape}.")

    @property
    def gaussian(self) -> bool:
        return self.coefficient.gaussian

    @property
    def has_variance(self) -> bool:
        return self.coefficient.has_variance

    @property
    def has_conditional(self) -> bool:
        return False

    @property
    def finite_state(self) -> bool:
        return True

    def bind(self, steps: int | None) -> Noise:
        matrix = self._matrix(self.kernel, self.steps)
        if self.size == 1:
            return updated(self, modes=leading_modes(matrix, self.order)[:, None])
        # Each channel is measured in its own spread, so that its units do not decide which modes lead.
        std = jnp.tile(_positive_root(diagonal(matrix).reshape(self.steps, -1).mean(0)), self.steps)[:, None]
        modes = std * leading_modes(matrix / std / std.T, self.order)
        return updated(self, modes=modes.reshape(self.steps, self.size, -1))

    def begin(self, draws: Draws) -> Memory:
        # With the modes in the memory, an online step does not decompose the kernel again.
        return self.modes, draws.sample(self.coefficient, self.order)[:, 0]

    def advance(self, memory: Memory, draws: Draws, row: Row) -> tuple[Memory, NoiseValues]:
        modes, coefficients = memory
        return memory, matmul(modes[row], coefficients)

    def mean(self, row: Row) -> Vector:
        return self.modes[row].sum(-1) * self.coefficient.channel_means()

    def covariance(self, i: Row, j: Row) -> Square:
        return einsum("ao,bo->ab", self.modes[i], self.modes[j]) * self.coefficient.moments()[1] ** 2

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        return constant_space(self.mean(row), self.modes[row] * self.coefficient.checked_moments()[1])
