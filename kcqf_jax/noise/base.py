"""What the filters ask of a noise.

A noise is a random sequence. The sampling methods draw it row by row for a whole ensemble, and whatever must
condition on its past uses its mean and covariance.
"""

import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._support.checks import require_memory
from .._support.draws import Draws
from .._support.numerics import diagonal, safe_sqrt
from .._support.roots import Deviations, definite_cholesky, psd_cholesky, with_jitter
from .._support.tracing import with_usual_settings
from .._support.types import Channel, Given, Memory, NoiseRows, NoiseValues, Row, Scalar, Square, Vector
from ..distributions import Distribution
from ..distributions.simple import normal_from_root
from .state_space import StateSpace, keyed_space, white_space

# Above this size, a noise whose channels are independent forms no matrix of them unless a method asks for one.
MANY_ENTRIES = 128
Places = Int[Array, " values"]


class Noise(eqx.Module):
    """A random sequence with one scalar or vector for each row of the data.

    A noise can be drawn row by row for a whole ensemble (`begin`, `advance`) and knows its first two
    moments (`mean`, `covariance`). These four are called on the result of `bind`, and treat a scalar as a
    vector of one. The rest has defaults that suit a non-Gaussian noise with memory.

    Example:
        >>> isinstance(model.process_noise, kx.noise.Noise), model.process_noise.white
        (True, True)
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""

    @abc.abstractmethod
    def begin(self, draws: Draws) -> Memory:
        """The memory of `draws.count` paths before their first row: a pytree of arrays."""

    @abc.abstractmethod
    def advance(self, memory: Memory, draws: Draws, row: Row) -> tuple[Memory, NoiseValues]:
        """The new memory, and this row's values, of shape (size, count)."""

    @abc.abstractmethod
    def mean(self, row: Row) -> Vector:
        """The mean of a row, of shape (size,)."""

    @abc.abstractmethod
    def covariance(self, i: Row, j: Row) -> Square:
        """The (size, size) covariance of row i with row j."""

    def bind(self, steps: int | None) -> "Noise":
        """This noise with its tables computed, for a run of `steps` rows (None for a live stream)."""
        return self

    @property
    def size(self) -> int:
        """How many numbers one row has."""
        return math.prod(self.shape)

    @property
    def length(self) -> int | None:
        """How many rows there are, if that is fixed."""
        return None

    @property
    def white(self) -> bool:
        """Whether the rows are independent."""
        return False

    @property
    def gaussian(self) -> bool:
        """Whether the rows are jointly Gaussian, so that the moments give an exact density."""
        return False

    @property
    def has_density(self) -> bool:
        """Whether one row, taken alone, has a known density."""
        return self.gaussian

    @property
    def has_variance(self) -> bool:
        """The Gaussian filters refuse a noise that has none."""
        return True

    @property
    def has_conditional(self) -> bool:
        """Whether the law of a row given the last few is known, so that a particle filter need not approximate it."""
        return self.gaussian

    @property
    def finite_state(self) -> bool:
        """Whether `state_space` is exact, and needs no `n_keys`."""
        return self.white

    @property
    def span(self) -> int | None:
        """How many rows are accurate, if later ones are not."""
        return None

    @property
    def terms(self) -> list["Noise"]:
        """The independent noises that this one is made of."""
        return [self]

    def map_terms(self, change: Callable[["Noise"], "Noise"]) -> "Noise":
        """This noise with each of its `terms` changed."""
        return change(self)

    @property
    def period(self) -> Vector | None:
        """Each channel's period, with 0 for one that is no angle; None without angles."""
        return None

    @property
    def has_independent_channels(self) -> bool:
        """Whether it is white, and its channels are independent of each other."""
        return False

    @property
    def channelwise(self) -> bool:
        """Whether each channel is independent of the others at all rows, and `channel_spaces` describes it."""
        return self.has_independent_channels

    def channel_spaces(self, row: Row) -> StateSpace:
        """Each channel's own `state_space`, with an axis for the channels first. It needs no matrix of them."""
        return jax.vmap(white_space)(self.mean(row)[:, None], self.channel_stds(row)[:, None, None])

    def channel_stds(self, row: Row) -> Vector:
        """The standard deviation of each channel of a row."""
        return safe_sqrt(diagonal(self.covariance(row, row)))

    def law(self, row: Row) -> Distribution:
        """The law of one row where `has_density`, and else a Gaussian with its moments."""
        if self.has_independent_channels or (self.channelwise and self.size > MANY_ENTRIES):
            return normal_from_root(self.mean(row), self.channel_stds(row))
        return normal_from_root(self.mean(row), psd_cholesky(self.covariance(row, row)))

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        """A linear system with this noise's moments. By default it remembers the last `n_keys` values."""
        if self.white:
            return white_space(*self.law(row).checked_moments())
        assert n_keys is not None, "methods ask for n_keys unless the noise has a finite state"
        return keyed_space(self.mean(row), self.covariance_matrix, row, n_keys)

    def covariance_matrix(self, rows: Int[Array, " rows"]) -> Square:
        """The covariance of these rows, laid end to end."""
        return kernel_matrix(self.covariance, rows, self.size)

    def covariance_between(self, rows: Places, channels: Places) -> Square:
        """The covariance of some single values, each given by its row and its channel."""

        def between(row: Row, channel: Channel, other_row: Row, other_channel: Channel) -> Scalar:
            return self.covariance(row, other_row)[channel, other_channel]

        with_all = jax.vmap(between, (None, None, 0, 0))
        return jax.vmap(with_all, (0, 0, None, None))(rows, channels, rows, channels)

    def root_between(self, rows: Places, channels: Places) -> Deviations:
        """A square root of that. A noise that knows one overrides this, and so keeps digits that the matrix loses."""
        return definite_cholesky(with_jitter(self.covariance_between(rows, channels)))


def shortest(*noises: Noise) -> int | None:
    return min((noise.length for noise in noises if noise.length is not None), default=None)


def least_span(*noises: Noise) -> int | None:
    return min((noise.span for noise in noises if noise.span is not None), default=None)


@with_usual_settings
def kernel_matrix(kernel: Callable[[Row, Row], Given], rows: Int[Array, " rows"], size: int) -> Square:
    blocks = jax.vmap(jax.vmap(lambda i, j: jnp.asarray(kernel(i, j), float), (None, 0)), (0, None))(rows, rows)
    return blocks.reshape(len(rows), len(rows), size, size).swapaxes(1, 2).reshape(len(rows) * size, -1)


class WholePaths(Noise):
    """A noise whose paths are drawn whole. Its memory is the paths, of shape (rows, size, count)."""

    def advance(self, memory: NoiseRows, draws: Draws, row: Row) -> tuple[NoiseRows, NoiseValues]:
        return memory, memory[row]


def require_length(name: str, steps: int | None) -> int:
    if steps is None:
        raise ValueError(
            f"{name} draws whole paths, so on a live stream it must know their length, but steps is None. "
            f"Give {name}(..., steps=) the most steps that you will take."
        )
    return steps


def require_paths(values_per_path: int, draws: Draws) -> None:
    require_memory(
        2 * values_per_path * draws.count,
        f"Drawing {draws.count:,} whole noise paths of {values_per_path:,} values",
        "Use fewer samples or steps, or AR noise, which is drawn step by step.",
    )
