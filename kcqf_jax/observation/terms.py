"""Sort the terms of a measurement noise by what is known of them, and split a sum into two parts.

A new kind of noise is classified here, and nowhere else. All of this works on a noise that is not yet bound.
"""

import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ..distributions.compound import is_gaussian_or_wrapped
from ..distributions.simple import Normal
from ..noise import AR, Dependent, Noise, Sum, Switching
from ..noise.bundle import leaves_of_noise
from ..noise.white import White


class TermKind(enum.Flag):
    """What is known of a noise's law."""

    GAUSSIAN = enum.auto()  # white and Gaussian, perhaps wrapped round a circle
    DENSITY = enum.auto()  # white, with any other density
    FUNCTION = enum.auto()  # white, with a density that a function of the prediction returns
    GAUSSIAN_MEMORY = enum.auto()  # jointly Gaussian over the rows
    REGIMES = enum.auto()  # a Markov chain picks one of several densities
    INNOVATIONS = enum.auto()  # autoregressive, with independent innovations of any density
    DRAWS = enum.auto()  # only its draws and its moments are known


WHITE_WITH_DENSITY = TermKind.GAUSSIAN | TermKind.DENSITY | TermKind.FUNCTION


def kind_of(noise: Noise) -> TermKind:
    """Of one term, or of a whole sum or pytree."""
    if isinstance(noise, Dependent):
        return TermKind.FUNCTION
    if noise.white and noise.has_density:
        is_gaussian = is_gaussian_or_wrapped(noise.distribution) if isinstance(noise, White) else noise.gaussian
        return TermKind.GAUSSIAN if is_gaussian else TermKind.DENSITY
    if noise.gaussian:
        return TermKind.GAUSSIAN_MEMORY
    if isinstance(noise, Switching) and noise.has_density:
        return TermKind.REGIMES
    if isinstance(noise, AR) and noise.innovation.has_density and noise.innovation.independent:
        return TermKind.INNOVATIONS
    return TermKind.DRAWS


def has_kind(noise: Noise, kinds: TermKind) -> bool:
    """Whether some term is of one of these kinds."""
    return any(kind_of(term) in kinds for term in noise.terms)


def has_function(noise: Noise) -> bool:
    return any(isinstance(term, Dependent) for term in noise.terms)


def fades(term: Noise) -> bool:
    """Whether it forgets its past. Resampled copies of a term that does not, such as a bias, would never part."""
    return term.white or isinstance(term, AR | Switching)


def sum_of(terms: Sequence[Noise]) -> Noise | None:
    return functools.reduce(Sum, terms) if terms else None


def nothing_like(noise: Noise) -> Noise:
    return White(Normal(jnp.zeros(noise.shape), std=0.0))


class Parts(NamedTuple):
    """A noise is the sum of these. A filter weighs by the density of the first, and draws or integrates the second."""

    weighed: Noise | None
    rest: Noise | None


def _widest_first(noise: Noise) -> list[Noise]:
    return noise.widest_first() if isinstance(noise, Sum) else [noise]


def split_off_shape(noise: Noise) -> Parts:
    """For a filter that takes the rest as Gaussian: the term whose density is farthest from that.

    One that switches comes first, then the widest that is not Gaussian, and then a function.
    """
    shapes = TermKind.REGIMES, TermKind.DENSITY, TermKind.FUNCTION

    def rank(term: Noise) -> tuple[int, bool]:
        return shapes.index(kind_of(term)) if kind_of(term) in shapes else len(shapes), term.white

    first, *others = sorted(_widest_first(noise), key=rank)
    is_plain = isinstance(noise, White) and noise.has_independent_channels and noise.has_density
    return Parts(first, sum_of(others)) if kind_of(first) in shapes or is_plain else Parts(None, noise)


def terms_by_moments(noise: Noise) -> list[Noise]:
    """The terms of which even such a filter uses only the mean and the covariance."""
    rests = (split_off_shape(leaf).rest for leaf in leaves_of_noise(noise))
    return [term for rest in rests if rest is not None for term in rest.terms]


def split_off_density(noise: Noise, usable: TermKind) -> Parts:
    """For a filter that draws the rest: a term of a kind that it can use.

    Any such term gives the right answer, but under a sharp density few samples fit. So the term that changes most from
    row to row is taken, with the other Gaussian ones if it is Gaussian. A function or a wrapped term comes before that,
    since the first cannot be drawn ahead of the prediction, and only the second's density goes round the circle.
    """
    terms = _widest_first(noise)
    candidates = [i for i, term in enumerate(terms) if kind_of(term) in usable]
    if kind_of(noise) in usable or (noise.gaussian and not candidates):
        return Parts(noise, None)
    if not candidates:
        return Parts(None, noise)
    first = min(candidates, key=lambda i: (kind_of(terms[i]) is not TermKind.FUNCTION, terms[i].period is None))
    weighed = [i for i in candidates if i == first or (terms[first].gaussian and terms[i].gaussian)]
    return Parts(sum_of([terms[i] for i in weighed]), sum_of([t for i, t in enumerate(terms) if i not in weighed]))
