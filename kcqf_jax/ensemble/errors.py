"""Split a measurement noise into a term whose density a filter uses, and a rest that its trajectories draw.

Either way round is right, but the density must not be sharp, or few samples will fit. So the term that changes
most from one row to the next gives it, whatever the order of the sum. If no term has a density, a narrow Gaussian
kernel stands in, and the draws shrink so that the two together keep the noise's mean and covariance.
"""

import functools
from collections.abc import Callable

import equinox as eqx

from ..noise import Noise, Sum


class Errors(eqx.Module):
    """The measurement noise is `drawn_share` times a draw of `drawn`, plus a term with a density.

    That term is `rest`. For a kernel it is the Gaussian with these shares of the mean and standard deviation of `rest`.
    """

    drawn: Noise | None
    rest: Noise
    kernel: bool = False
    drawn_share: float = 1.0
    mean_share: float = 1.0
    std_share: float = 1.0


def is_white_with_density(term: Noise) -> bool:
    return term.white and term.has_density


def has_joint_density(term: Noise) -> bool:
    """Whether the joint density of any of its rows is known."""
    return term.gaussian or is_white_with_density(term)


def split_errors(noise: Noise, has_density: Callable[[Noise], bool], bandwidth: float) -> Errors:
    """`has_density` tells which terms the filter can use. `bandwidth` is the kernel's share of the deviation."""
    if has_density(noise):
        return Errors(None, noise)
    terms = noise.widest_first() if isinstance(noise, Sum) else [noise]
    # Only a wrapped term's density goes round the circle.
    first = next((term for term in sorted(terms, key=lambda term: term.period is None) if has_density(term)), None)
    if first is None and noise.gaussian:
        return Errors(None, noise)
    if first is None:
        share = (1 - bandwidth**2) ** 0.5
        return Errors(noise, noise, True, share, 1 - share, bandwidth)
    position = [term is first for term in terms].index(True)
    joins = [i == position or (first.gaussian and term.gaussian and has_density(term)) for i, term in enumerate(terms)]
    drawn, rest = (
        [term for term, joined in zip(terms, joins, strict=True) if joined == side] for side in (False, True)
    )
    return Errors(functools.reduce(Sum, drawn), functools.reduce(Sum, rest))
