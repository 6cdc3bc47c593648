"""Split a measurement noise into a term that is weighed by its own law, and the rest."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from .._support.types import Row
from ..distributions.compound import is_gaussian_or_wrapped
from ..noise import Noise, Sum, Switching
from ..noise.bundle import leaves_by_channels
from ..noise.state_space import StateSpace, constant_space
from ..noise.white import White


class Terms(NamedTuple):
    """Of one leaf of a pytree of noises. Either term may be missing."""

    channels: slice
    shaped: White | Switching | None
    rest: Noise | None

    @property
    def size(self) -> int:
        return self.channels.stop - self.channels.start

    def rest_as_a_system(self, row: Row, n_keys: int | None) -> StateSpace:
        if self.rest is None:
            return constant_space(jnp.zeros(self.size), jnp.zeros((self.size, 0)))
        return self.rest.state_space(row, n_keys)


def has_shape(term: Noise) -> bool:
    """Whether the law of a row given the past is known, and is not Gaussian."""
    if isinstance(term, White):
        return term.has_density and not is_gaussian_or_wrapped(term.distribution)
    return isinstance(term, Switching) and term.has_density


def split_terms(noise: Noise) -> list[Terms]:
    """Of several terms with a shape, one that switches is taken, or else the widest."""
    found = []
    for channels, leaf in leaves_by_channels(noise):
        terms = leaf.widest_first() if isinstance(leaf, Sum) else [leaf]
        terms = sorted(terms, key=lambda term: (not has_shape(term), term.white))
        is_plain = isinstance(leaf, White) and leaf.has_independent_channels and leaf.has_density
        if not (has_shape(terms[0]) or is_plain):
            found.append(Terms(channels, None, leaf))
            continue
        assert isinstance(terms[0], White | Switching)
        found.append(Terms(channels, terms[0], functools.reduce(Sum, terms[1:]) if terms[1:] else None))
    return found
