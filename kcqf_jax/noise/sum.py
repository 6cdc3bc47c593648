"""The sum of two independent noises."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .._support.checks import is_traced
from .._support.draws import Draws
from .._support.numerics import safe_sqrt
from .._support.roots import Deviations, definite_cholesky, with_jitter
from .._support.trees import updated
from .._support.types import Given, Memory, NoiseValues, Row, Square, Vector
from .autoregressive import AR
from .base import MANY_ENTRIES, Noise, Places, least_span, shortest
from .bounded import Drifting
from .bundle import Bundle
from .fractional import FractionalGaussian
from .in_time import is_timed
from .kernels import GaussianProcess
from .key import Key
from .power_law import PowerLaw
from .state_space import StateSpace, added_spaces
from .switching import Switching
from .white import Dependent, Memoryless, Reading, White, as_noise


class Sum(Noise):
    """The sum of two independent noises. Nest it for more.

    Args:
        a: a noise or a distribution.
        b: another, of the same size. In a measurement noise, one term may be a function of `(predicted, k, u)` that
            returns its distribution. `predicted` is what `measurement` gave, without the other terms.

    Example:
        >>> sensor = kx.noise.Sum(kx.noise.PowerLaw(1.0, std=0.3), kx.Normal(std=0.1))
        >>> own_error_bars = kx.noise.Sum(lambda predicted, k, u: kx.Normal(std=u), kx.noise.Bias(std=0.5))
    """

    a: Noise
    b: Noise
    ranking: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, a: Given, b: Given) -> None:
        self.a, self.b = as_noise("a", a), as_noise("b", b)
        if any(isinstance(term, Reading) for term in self.terms):
            raise TypeError(
                "The terms of a Sum must be errors that add, but one is a Reading or a LogDensity, which describes the "
                "whole reading. Carry the other term in the state, and add it in the measurement function."
            )
        if sum(isinstance(term, Dependent) for term in self.terms) > 1:
            raise TypeError("At most one term of a Sum may be a function, but two are. Let one return their joint law.")
        if isinstance(self.a, Key | Bundle) or isinstance(self.b, Key | Bundle):
            raise TypeError(
                "The terms of a Sum must be numbers, but one is a Key or a pytree. Put the Sum inside a dict of noises."
            )
        self.ranking = _rank(self.terms)

    @property
    def terms(self) -> list[Noise]:
        return self.a.terms + self.b.terms

    def map_terms(self, change: Callable[[Noise], Noise]) -> Noise:
        return updated(self, a=self.a.map_terms(change), b=self.b.map_terms(change))

    def widest_first(self) -> list[Noise]:
        """Every term, by how much it changes from one row to the next. If that is not known, white terms lead."""
        return [self.terms[i] for i in self.ranking]

    def bind(self, steps: int | None) -> Noise:
        a, b = self.a.bind(steps), self.b.bind(steps)
        # A function's size is known only once it has been traced, and is checked then.
        if not any(isinstance(term, Dependent) for term in self.terms) and a.size != b.size:
            raise ValueError(f"The terms of a Sum must have one size, but have shapes {a.shape} and {b.shape}.")
        return updated(self, a=a, b=b)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.a.shape or self.b.shape

    @property
    def length(self) -> int | None:
        return shortest(self.a, self.b)

    @property
    def white(self) -> bool:
        return self.a.white and self.b.white

    @property
    def gaussian(self) -> bool:
        return self.a.gaussian and self.b.gaussian

    @property
    def has_variance(self) -> bool:
        return self.a.has_variance and self.b.has_variance

    @property
    def has_conditional(self) -> bool:
        return self.a.has_conditional and self.b.has_conditional and self.gaussian

    @property
    def finite_state(self) -> bool:
        return self.a.finite_state and self.b.finite_state

    @property
    def span(self) -> int | None:
        return least_span(self.a, self.b)

    @property
    def period(self) -> Vector | None:
        return self.b.period if self.a.period is None else self.a.period

    @property
    def has_independent_channels(self) -> bool:
        return self.a.has_independent_channels and self.b.has_independent_channels

    @property
    def channelwise(self) -> bool:
        return self.a.channelwise and self.b.channelwise

    def channel_spaces(self, row: Row) -> StateSpace:
        return jax.vmap(added_spaces)(self.a.channel_spaces(row), self.b.channel_spaces(row))

    def channel_stds(self, row: Row) -> Vector:
        return safe_sqrt(self.a.channel_stds(row) ** 2 + self.b.channel_stds(row) ** 2)

    def root_between(self, rows: Places, channels: Places) -> Deviations:
        return jnp.concatenate([term.root_between(rows, channels) for term in (self.a, self.b)], 1)

    def begin(self, draws: Draws) -> Memory:
        return self.a.begin(draws.part(0)), self.b.begin(draws.part(1))

    def advance(self, memory: Memory, draws: Draws, row: Row) -> tuple[Memory, NoiseValues]:
        memory_a, a = self.a.advance(memory[0], draws.part(0), row)
        memory_b, b = self.b.advance(memory[1], draws.part(1), row)
        return (memory_a, memory_b), a + b

    def mean(self, row: Row) -> Vector:
        return self.a.mean(row) + self.b.mean(row)

    def covariance(self, i: Row, j: Row) -> Square:
        return self.a.covariance(i, j) + self.b.covariance(i, j)

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        return added_spaces(self.a.state_space(row, n_keys), self.b.state_space(row, n_keys))


def _fresh_variance(noise: Noise) -> float | None:
    """The least variance of a channel given the rows before. None if it is traced, and 0 if it takes work to find."""
    if is_traced(noise):
        return None
    with jax.ensure_compile_time_eval():
        if isinstance(noise, White | AR):
            law = noise.innovation if isinstance(noise, AR) else noise.distribution
            variance = law.channel_variances().min() if law.has_density else jnp.zeros(())
        elif isinstance(noise, Switching):
            variance = jnp.stack([law.channel_variances() for law in noise.components]).min()
        elif isinstance(noise, PowerLaw) and noise.size > MANY_ENTRIES:
            variance = noise.std.min() ** 2
        elif isinstance(noise, FractionalGaussian | GaussianProcess | PowerLaw) and not is_timed(noise):
            cov = noise.covariance_matrix(jnp.arange(min(noise.length or 3, 3)))
            variance = jnp.diag(definite_cholesky(with_jitter(cov)))[-noise.size :].min() ** 2
        else:
            variance = jnp.zeros(())
    return None if is_traced(variance) else float(variance)


def _rank(terms: list[Noise]) -> tuple[int, ...]:
    """Where a width is traced, white terms go first, and of those the ones with tails other than Gaussian."""
    widths = [_fresh_variance(term) for term in terms]
    widths = [0.0 if None in widths else width or 0.0 for width in widths]
    order = [(-width, not term.white, term.gaussian) for width, term in zip(widths, terms, strict=True)]
    return tuple(sorted(range(len(terms)), key=order.__getitem__))


def without_memory(noise: Noise) -> Noise:
    def forgetful(term: Noise) -> Noise:
        if isinstance(term, Switching):  # as a mixture it keeps its density
            return White(term.law(jnp.int32(0)))
        if isinstance(term, Drifting):
            return White(updated(term.bounds, change=None))
        return term if term.white else Memoryless(term)

    return noise.map_terms(forgetful)
