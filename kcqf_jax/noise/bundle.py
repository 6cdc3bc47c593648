"""A pytree of independent noises, as one noise."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Bool

from .._support.draws import Draws
from .._support.layout import Kind, Layout, Shape
from .._support.roots import Deviations
from .._support.types import Given, Memory, NoiseValues, Row, Square, Tree, Vector
from ..distributions import Distribution, is_distribution
from ..distributions.structured import Structured, at_each_leaf, joined_periods, kind_drawn
from .base import Noise, Places, least_span, shortest
from .key import Key
from .log_density import LogDensity
from .state_space import StateSpace, side_by_side
from .white import White, as_noise


def _is_noise(node: Given) -> bool:
    return isinstance(node, Noise)


class Bundle(Noise):
    """`parts` is the pytree. A row holds their values end to end."""

    parts: Tree

    def _map(self, change: Callable[[Noise], Noise]) -> Noise:
        return Bundle(jax.tree.map(change, self.parts, is_leaf=_is_noise))

    @property
    def terms(self) -> list[Noise]:
        return [term for noise in leaves_of_noise(self) for term in noise.terms]

    def map_terms(self, change: Callable[[Noise], Noise]) -> Noise:
        return self._map(lambda noise: noise.map_terms(change))

    def bind(self, steps: int | None) -> Noise:
        return self._map(lambda noise: noise.bind(steps))

    @property
    def shape(self) -> Shape:
        return (sum(noise.size for noise in leaves_of_noise(self)),)

    @property
    def length(self) -> int | None:
        return shortest(*leaves_of_noise(self))

    @property
    def span(self) -> int | None:
        return least_span(*leaves_of_noise(self))

    @property
    def white(self) -> bool:
        return all(noise.white for noise in leaves_of_noise(self))

    @property
    def gaussian(self) -> bool:
        return all(noise.gaussian for noise in leaves_of_noise(self))

    @property
    def has_density(self) -> bool:
        return all(noise.has_density for noise in leaves_of_noise(self))

    @property
    def has_variance(self) -> bool:
        return all(noise.has_variance for noise in leaves_of_noise(self))

    @property
    def has_conditional(self) -> bool:
        return self.gaussian and all(noise.has_conditional for noise in leaves_of_noise(self))

    @property
    def finite_state(self) -> bool:
        return all(noise.finite_state for noise in leaves_of_noise(self))

    @property
    def period(self) -> Vector | None:
        return joined_periods(leaves_of_noise(self))

    @property
    def has_independent_channels(self) -> bool:
        return all(noise.has_independent_channels for noise in leaves_of_noise(self))

    def channel_stds(self, row: Row) -> Vector:
        return jnp.concatenate([noise.channel_stds(row) for noise in leaves_of_noise(self)])

    def root_between(self, rows: Places, channels: Places) -> Deviations:
        roots = []
        for noise in leaves_of_noise(self):
            own = jnp.clip(channels, 0, noise.size - 1)
            roots.append(jnp.where((own == channels)[:, None], noise.root_between(rows, own), 0))
            channels = channels - noise.size
        return jnp.concatenate(roots, 1)

    def begin(self, draws: Draws) -> Memory:
        return [noise.begin(draws.part(i)) for i, noise in enumerate(leaves_of_noise(self))]

    def advance(self, memory: Memory, draws: Draws, row: Row) -> tuple[Memory, NoiseValues]:
        advanced = [noise.advance(memory[i], draws.part(i), row) for i, noise in enumerate(leaves_of_noise(self))]
        return [own for own, _ in advanced], jnp.concatenate([values for _, values in advanced])

    def mean(self, row: Row) -> Vector:
        return jnp.concatenate([noise.mean(row) for noise in leaves_of_noise(self)])

    def covariance(self, i: Row, j: Row) -> Square:
        return block_diag(*(noise.covariance(i, j) for noise in leaves_of_noise(self)))

    def law(self, row: Row) -> Distribution:
        return Structured([noise.law(row) for noise in leaves_of_noise(self)])

    def state_space(self, row: Row, n_keys: int | None) -> StateSpace:
        return side_by_side([noise.state_space(row, n_keys) for noise in leaves_of_noise(self)])


def leaves_of_noise(noise: Noise) -> list[Noise]:
    return jax.tree.leaves(noise.parts, is_leaf=_is_noise) if isinstance(noise, Bundle) else [noise]


def leaves_by_channels(noise: Noise) -> list[tuple[slice, Noise]]:
    """Each leaf, with the entries of a row that it has."""
    leaves = leaves_of_noise(noise)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    return [(slice(end - leaf.size, end), leaf) for leaf, end in zip(leaves, ends, strict=True)]


def draws_keys(noise: Noise) -> bool:
    return any(isinstance(term, Key) for term in noise.terms)


def entries_with_memory(noise: Noise) -> Bool[np.ndarray, " size"]:
    return np.concatenate([np.full(leaf.size, not leaf.white) for leaf in leaves_of_noise(noise)])


def layout_of_noise(noise: Noise) -> Layout:
    """For a noise that is bound."""

    def describe(leaf: Noise) -> tuple[Shape, Kind]:
        if isinstance(leaf, White):
            return leaf.shape, kind_drawn(leaf.distribution)
        return leaf.shape, Kind.KEY if isinstance(leaf, Key) else Kind.FLOAT

    return Layout.of(noise.parts if isinstance(noise, Bundle) else noise, describe, _is_noise)


def as_noise_tree(name: str, given: Given) -> Noise:
    """From a noise, a law or a function, or from a pytree of those."""

    def is_leaf(node: Given) -> bool:
        return _is_noise(node) or is_distribution(node) or callable(node)

    def convert(leaf_name: str, leaf: Given) -> Noise:
        noise = as_noise(leaf_name, leaf)
        if isinstance(noise, LogDensity | Bundle):
            raise TypeError(
                f"{leaf_name} must be a distribution, a function or a single noise, but got {type(noise).__name__}, "
                "which describes a whole reading."
            )
        return noise

    return as_noise(name, given) if is_leaf(given) else Bundle(at_each_leaf(name, given, convert, is_leaf))
