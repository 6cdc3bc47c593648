"""What the noises in time share. Their memory depends on the rows' stamps, and not on the rows' numbers.

Most are linear stochastic differential equations, which are solved exactly over each interval. So they have a small
state, and cost the same at every row however uneven the stamps are.
"""

import abc
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.clock import Clock
from .._support.draws import Draws
from .._support.numerics import diagonal, einsum, matmul, safe_sqrt
from .._support.roots import Deviations
from .._support.trees import take, updated
from .._support.types import Given, NoiseValues, Parameter, Row, Scalar, Square, Tree, Vector
from .base import Noise, Places
from .state_space import StateSpace, side_by_side
from .white import Memoryless

Remembered = Float[Array, "size memory samples"]


class Clocked(Noise):
    """A noise that may need the rows' stamps. Binding a model hands it those."""

    _clock: Clock | None = eqx.field(default=None, kw_only=True, repr=False)

    @property
    def timed(self) -> bool:
        return True

    @property
    def clock(self) -> Clock:
        if self._clock is None:
            raise ValueError(f"{type(self).__name__} is a noise in time, and needs the rows' stamps. Pass times=.")
        return self._clock


def is_timed(term: Noise) -> bool:
    return is_timed(term.noise) if isinstance(term, Memoryless) else isinstance(term, Clocked) and term.timed


def needs_stamps(noise: Noise) -> bool:
    return any(map(is_timed, noise.terms))


def on_clock(noise: Noise, clock: Clock | None) -> Noise:
    """The noise with these stamps in each of its terms in time."""

    def of_term(term: Noise) -> Noise:
        if isinstance(term, Memoryless):
            return Memoryless(on_clock(term.noise, clock))
        return updated(term, _clock=clock) if is_timed(term) else term

    return noise.map_terms(of_term) if needs_stamps(noise) else noise


class LinearInTime(Clocked):
    """Each channel is `output @ z`, for a state z of its own that follows a linear equation driven by white noise.

    A subclass describes one channel, whose parameters are then scalars. The memory is z at the row before.
    """

    std: Parameter

    @abc.abstractmethod
    def _first(self) -> Square:
        """A root of z's covariance at the first stamp."""

    @abc.abstractmethod
    def _output(self) -> Vector:
        """For a `std` of 1."""

    @abc.abstractmethod
    def _carry(self, interval: Scalar) -> Square:
        """What z is multiplied by over an interval."""

    @abc.abstractmethod
    def _drive(self, interval: Scalar) -> Square:
        """A root of the covariance that z gains meanwhile. It must keep its digits however short the interval is."""

    def _response(self, lag: Scalar) -> Vector:
        """What z gives the noise that much later."""
        return matmul(self._output(), self._carry(lag))

    def _root_at(self, row: Row) -> Square:
        """Of z's covariance at a row. A stationary noise keeps its first."""
        return self._first()

    def _with_one_size(self, **parameters: Parameter) -> None:
        """Keep the parameters, of which each is a scalar or has an entry for each channel."""
        if len({value.shape for value in parameters.values()} - {()}) > 1:
            raise ValueError(
                f"The parameters of {type(self).__name__} must be scalars or vectors of one length, but have the "
                f"shapes { {name: value.shape for name, value in parameters.items()} }."
            )
        for name, value in parameters.items():
            setattr(self, name, value)

    @property
    def shape(self) -> tuple[int, ...]:
        return max(jnp.shape(leaf) for leaf in jax.tree.leaves(updated(self, _clock=None)))

    @property
    def gaussian(self) -> bool:
        return True

    @property
    def finite_state(self) -> bool:
        return True

    @property
    def channelwise(self) -> bool:
        return True

    def _of_each_channel(self, function: Callable[[Self], Tree]) -> Tree:
        """The results have the channels first."""
        if self.shape == ():
            return take(function(self), None)
        each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, self.shape), updated(self, _clock=None))
        return jax.vmap(lambda own: function(updated(own, _clock=self._clock)))(each)

    def _space(self, row: Row) -> StateSpace:
        interval = self.clock.interval(row)
        drive, output = self._drive(interval), self.std * self._output()
        now = self.std * self._response(interval), matmul(output, drive)
        return StateSpace(self._first(), self._carry(interval), drive, jnp.zeros(1), *take(now, None))

    def channel_spaces(self, row: Row) -> StateSpace:
        return self._of_each_channel(lambda noise: noise._space(row))

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        if self.shape == ():
            return self._space(row)
        spaces = self.channel_spaces(row)
        return side_by_side([take(spaces, channel) for channel in range(self.size)])

    def begin(self, draws: Draws) -> Remembered:
        first = self._of_each_channel(lambda noise: noise._first())
        return einsum("cij,cjn->cin", first, draws.normal(*first.shape[:2]))

    def advance(self, memory: Remembered, draws: Draws, row: Row) -> tuple[Remembered, NoiseValues]:
        spaces, output = self.channel_spaces(row), self._of_each_channel(lambda noise: noise.std * noise._output())
        memory = self._times(spaces.carry, memory) + self._times(spaces.drive, draws.normal(*memory.shape[:2]))
        return memory, jnp.sum(output[..., None] * memory, 1)

    def _times(self, matrices: Float[Array, "size memory memory"], values: Remembered) -> Remembered:
        return jnp.sum(matrices[..., None] * values[:, None], 2)

    def mean(self, row: Row) -> Vector:
        return jnp.zeros(self.size)

    def _covariances(self, i: Row, j: Row) -> Vector:
        lag, earlier = jnp.abs(self.clock.lag(i, j)), jnp.minimum(i, j)

        def of_channel(noise: Self) -> Scalar:
            root = noise.std * noise._root_at(earlier)
            return jnp.sum(matmul(noise._response(lag), root) * matmul(noise._output(), root))

        return self._of_each_channel(of_channel)

    def covariance(self, i: Row, j: Row) -> Square:
        return jnp.diag(self._covariances(i, j))

    def channel_stds(self, row: Row) -> Vector:
        roots = self._of_each_channel(lambda noise: matmul(noise._output(), noise._root_at(row)))
        return self.std.reshape(-1) * safe_sqrt(jnp.sum(roots**2, 1))

    def root_between(self, rows: Places, channels: Places) -> Deviations:
        """Each value has columns for what z gained since the value before it. Later values inherit that."""
        place, over_pairs = jnp.arange(len(rows)), lambda f: jax.vmap(jax.vmap(f, (None, 0)), (0, None))
        is_same = (rows[:, None] == rows[None]) & (place[None] <= place[:, None])
        inherits = (channels[:, None] == channels[None]) & ((rows[:, None] > rows[None]) | is_same)
        lags = jnp.where(inherits, jnp.maximum(over_pairs(self.clock.lag)(rows, rows), 0), 0)
        is_earlier = inherits & (place[None] != place[:, None])
        is_first = ~is_earlier.any(1)
        since_last = jnp.where(is_first, 0, jnp.where(is_earlier, lags, jnp.inf).min(1))

        def columns(row: Row, channel: Row, is_first: Given, since_last: Scalar, lags: Vector) -> Deviations:
            noise = self._channel(channel)
            gained = jnp.where(is_first, noise._root_at(row), noise._drive(since_last))
            return noise.std * matmul(jax.vmap(noise._response)(lags), gained)

        root = jax.vmap(columns, (0, 0, 0, 0, 1), 1)(rows, channels, is_first, since_last, lags)
        return jnp.where(inherits[..., None], root, 0).reshape(len(rows), -1)

    def _channel(self, channel: Row) -> Self:
        own = jax.tree.map(lambda leaf: leaf[channel] if leaf.ndim else leaf, updated(self, _clock=None))
        return updated(own, _clock=self._clock)


class Decays(LinearInTime):
    """A sum of independent terms, each of which forgets at a rate of its own. The matrices are diagonal."""

    @abc.abstractmethod
    def _rates(self) -> Vector: ...

    def _first(self) -> Square:
        return jnp.eye(len(self._rates()))

    def _kept(self, interval: Scalar) -> Vector:
        return jnp.exp(-self._rates() * interval)

    def _renewed(self, interval: Scalar) -> Vector:
        """The share of each term's variance that is new."""
        return -jnp.expm1(-2 * self._rates() * interval)

    def _carry(self, interval: Scalar) -> Square:
        return jnp.diag(self._kept(interval))

    def _drive(self, interval: Scalar) -> Square:
        return jnp.diag(safe_sqrt(self._renewed(interval)))

    def _response(self, lag: Scalar) -> Vector:
        return self._output() * self._kept(lag)

    def _times(self, matrices: Float[Array, "size memory memory"], values: Remembered) -> Remembered:
        return diagonal(matrices)[..., None] * values
