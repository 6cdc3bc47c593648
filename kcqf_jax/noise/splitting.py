"""Split a measurement noise into a term whose density a filter uses, and a rest that its trajectories draw.

Either way round is right, but the density must not be sharp, or few samples will fit. So the term that changes
most from one row to the next gives it, whatever the order of the sum.
"""

import functools
from collections.abc import Callable

from .base import Noise
from .sum import Sum


def _split_off(noise: Noise, wanted: Callable[[Noise], bool]) -> tuple[Noise | None, Noise | None]:
    """The rest of a noise, and the part of it that is `wanted`. Either may be None."""
    if wanted(noise):
        return None, noise
    terms = noise.widest_first() if isinstance(noise, Sum) else [noise]
    # Only a wrapped term's density goes round the circle.
    first = next((term for term in sorted(terms, key=lambda term: term.period is None) if wanted(term)), None)
    if first is None:
        return noise, None
    position = [term is first for term in terms].index(True)
    joins = [i == position or (first.gaussian and term.gaussian and wanted(term)) for i, term in enumerate(terms)]
    rest, part = ([term for term, joined in zip(terms, joins, strict=True) if joined == side] for side in (False, True))
    return functools.reduce(Sum, rest), functools.reduce(Sum, part)


def drawn_and_exact(noise: Noise) -> tuple[Noise | None, Noise | None]:
    """A part to draw, and a part whose joint density over any rows is exact."""
    return _split_off(noise, lambda term: term.gaussian or (term.white and term.has_density))


def drawn_and_white(noise: Noise) -> tuple[Noise | None, Noise | None]:
    """The same, where the second part must also be white."""
    return _split_off(noise, lambda term: term.white and term.has_density)
