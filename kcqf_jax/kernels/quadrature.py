"""Bayes' rule for one standard normal variable z and any likelihood, by quadrature.

A likelihood may be a spike far narrower than the prior, with tails that still matter. So the nodes crowd about one
point, spread out in proportion to their distance from it, and are evenly spaced far away. They are equally spaced in a
smooth function of z, and the midpoint rule is then very accurate for a smooth likelihood. The even and the odd nodes
are two coarser rules. While those disagree, the nodes are placed again: over what holds the mass, and about the
place where it changes fastest.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached, detached_where, replaced_if_differentiated, traced_once
from .._support.forms import Form
from .._support.numerics import LOG_2PI, epsilon, finite_peak, safe_divide
from .._support.tracing import inlined
from .._support.trees import either
from .._support.types import Scalar, Truth, Values
from .reductions import reduce_together

Nodes = Float[Array, " nodes"]
LogLikelihood = Callable[[Nodes], Nodes]

_NODES = 48
_REACH = 6.5  # standard deviations of the prior, beyond which it has a mass of 1e-10
_MOST_ROUNDS = 8  # each narrows the search about sevenfold
_TOLERANCE, _LOOSEST = 0.02, 0.2  # between the even and the odd nodes, whose average is far better than either
_NEGLIGIBLE = 1e-6
# In standard deviations of the prior. Beyond that, moving the nodes adds more rounding than it mends.
_WIDEST_FOLLOWED = 1000.0


class Weighed(NamedTuple):
    """The posterior's moments, and the log of the likelihood's mean under the prior."""

    log_total: Float[Array, "*parts"]
    mean: Float[Array, "*parts"]
    variance: Float[Array, "*parts"]
    unresolved: Bool[Array, "*parts"]  # whether the nodes never settled


class Peak(NamedTuple):
    """A guess at where the likelihood has its peak. It may be wrong, or not finite."""

    centre: Scalar
    width: Scalar


class _Grid(NamedTuple):
    low: Scalar
    high: Scalar
    centre: Scalar
    width: Scalar
    open_ends: Bool[Array, "2"]  # whether the mass may go on beyond each end


class _Round(NamedTuple):
    number: Scalar
    grid: _Grid
    nodes: Nodes
    weights: Nodes  # the prior times the likelihood times the spacing, over a common factor
    result: Weighed
    error: Scalar


def _arcsinh(x: Values) -> Values:
    """On a CPU it is several times as fast as `jnp.arcsinh`."""
    size = jnp.abs(x)
    return jnp.where(size < 0.05, x * (1 - x * x / 6), jnp.sign(x) * jnp.log(size + jnp.sqrt(1 + x * x)))


@inlined
def _placed(grid: _Grid) -> tuple[Nodes, Nodes]:
    """The nodes, and their spacings."""
    length = (grid.high - grid.low) / 6  # the distance from the centre beyond which they are evenly spaced
    ratio = jnp.minimum(grid.width / length, 1)
    ends = jnp.exp(jnp.stack([grid.low - grid.centre, grid.high - grid.centre]) / length)
    first, last = _arcsinh((ends - 1 / ends) / (2 * ratio))
    step = (last - first) / _NODES
    growth = jnp.exp(first + step * (np.arange(_NODES) + 0.5))
    sinh, cosh = ratio * (growth - 1 / growth) / 2, ratio * (growth + 1 / growth) / 2
    return grid.centre + length * _arcsinh(sinh), length * step * cosh * lax.rsqrt(1 + sinh * sinh)


def _first_grid(peak: Peak, reach: float) -> _Grid:
    """It covers the prior, and the posterior that a Gaussian likelihood with this peak would give."""
    known = (jnp.abs(peak.centre) < 1e9) & (peak.width < 1e9)
    centre, width = jnp.where(known, peak.centre, 0), jnp.where(known, jnp.maximum(peak.width, 1e-12), 1e9)
    pulled, narrowed = centre / (1 + width**2), jnp.minimum(width, 1)
    low, high = jnp.minimum(-_REACH, pulled - _REACH * narrowed), jnp.maximum(_REACH, pulled + _REACH * narrowed)
    near = jnp.abs(centre) < _REACH
    if reach == np.inf:
        return _Grid(
            low, high, jnp.where(near, centre, 0), jnp.where(near, jnp.minimum(width, 2), 2), jnp.ones(2, bool)
        )
    least, most = centre - reach * width, centre + reach * width
    low, high = jnp.minimum(low, most - _REACH), jnp.maximum(high, least + _REACH)
    low, high, open_ends = jnp.maximum(low, least), jnp.minimum(high, most), jnp.stack([low > least, high < most])
    return _Grid(low, high, jnp.clip(0, low, high), high - low, open_ends)


def _neighbours(values: Nodes) -> tuple[Nodes, Nodes]:
    return jnp.concatenate([values[:1], values[:-1]]), jnp.concatenate([values[1:], values[-1:]])


def _goes_beyond(grid: _Grid, weights: Nodes, total: Scalar) -> Bool[Array, "2"]:
    return grid.open_ends & (weights[:: _NODES - 1] > 0.002 * total)


@inlined
def _summed(number: Scalar, grid: _Grid, nodes: Nodes, spacings: Nodes, log_likelihoods: Nodes) -> _Round:
    logs = jnp.where(jnp.isnan(log_likelihoods), -jnp.inf, log_likelihoods - nodes * nodes / 2)
    top = finite_peak(logs.max())
    weights, offsets = jnp.exp(logs - top) * spacings, nodes - grid.centre
    signs = np.resize([1.0, -1.0], _NODES)
    terms = weights, weights * offsets, weights * offsets**2, weights * signs, weights * signs * offsets
    before, after = _neighbours(weights)
    terms += weights**2, jnp.where(before * after == 0, weights, 0)
    total, first, second, uneven, uneven_first, squares, at_edges = reduce_together(*((lax.add, t) for t in terms))
    shift = first / total
    variance = second / total - shift**2
    # Each of these is about the share by which the result could be wrong. The variance may have cancelled.
    error = jnp.maximum(jnp.abs(uneven), jnp.abs(uneven_first - shift * uneven) * lax.rsqrt(variance)) / total
    is_coarse = (squares > total**2 / 3) | ~(shift**2 < 1000 * variance) | _goes_beyond(grid, weights, total).any()
    error = jnp.where(is_coarse, 1.0, jnp.maximum(error, at_edges / total))
    result = Weighed(top + jnp.log(total) - LOG_2PI / 2, grid.centre + shift, variance, error > _LOOSEST)
    return _Round(number, grid, nodes, weights, result, error)


@inlined
def _next_grid(last: _Round, peak: Peak) -> _Grid:
    nodes, weights, grid = last.nodes, last.weights, last.grid
    spread = weights * (nodes - last.result.mean) ** 2  # heavy tails hold much of the variance and little of the mass
    counts = (weights > _NEGLIGIBLE * weights.max()) | (spread > 100 * _NEGLIGIBLE * spread.max())
    below, above = jnp.append(grid.low, nodes[:-1]), jnp.append(nodes[1:], grid.high)
    low, high = jnp.where(counts, below, jnp.inf).min(), jnp.where(counts, above, -jnp.inf).max()
    beyond, ends = _goes_beyond(grid, weights, weights.sum()), counts[:: _NODES - 1]
    low, high = low - 2 * (high - low) * beyond[0], high + 2 * (high - low) * beyond[1]
    roughest = jnp.argmax(jnp.abs(2 * weights - sum(_neighbours(weights))))
    centre, width = nodes[roughest], (above - below)[roughest] / 3
    # Between two edges, the ends of the grid close in on them, and there is no one place to crowd about.
    heights = weights / (above - below)
    outermost = jnp.stack([jnp.argmax(counts), _NODES - 1 - jnp.argmax(counts[::-1])])
    width = jnp.where((heights[outermost] > 1e-3 * heights.max()).all() & (counts.sum() > 2), high - low, width)
    found = _Grid(low, high, centre, jnp.maximum(width, 8 * epsilon() * jnp.abs(centre)), grid.open_ends & ends)
    # A likelihood that is 0 at every node may be an interval that lies between two.
    about_peak = _Grid(peak.centre - 4 * peak.width, peak.centre + 4 * peak.width, *peak, grid.open_ends)
    return either(weights.max() > 0, found, about_peak)


def _unchanged() -> tuple[Scalar, Scalar, Scalar]:
    return jnp.zeros(()), jnp.zeros(()), jnp.ones(())


def weigh_normal(
    form: Form, log_likelihood: LogLikelihood, peak: Peak, wanted: Truth, reach: float = np.inf
) -> Weighed:
    """Where it is not `wanted` or the likelihood is 0, the result is the prior's, and has no derivative.

    With a `reach`, the peak is no guess, and the likelihood is 0 beyond that many of its widths.
    """
    function = traced_once(log_likelihood, jnp.zeros(_NODES))
    fixed, guess = detached((function, peak))

    def evaluated(number: Scalar, grid: _Grid) -> _Round:
        nodes, spacings = _placed(grid)
        return _summed(number + 1, grid, nodes, spacings, fixed(nodes))

    def goes_on(last: _Round) -> Truth:
        is_hopeless = (last.number > 1) & ~(last.result.log_total > -jnp.inf)
        return wanted & ~(last.error < _TOLERANCE) & (last.number < _MOST_ROUNDS) & ~is_hopeless

    def again(last: _Round) -> _Round:
        return evaluated(last.number, _next_grid(last, guess))

    found = evaluated(jnp.zeros(()), _first_grid(guess, reach))
    if form.accelerator:  # the host would wait for it at every test of the loop's condition
        found = lax.fori_loop(1, _MOST_ROUNDS, lambda _, last: either(goes_on(last), again(last), last), found)
    else:
        found = lax.while_loop(goes_on, again, found)
    counts = wanted & (found.result.log_total > -jnp.inf)
    moments = tuple(found.result[:3])
    moments = replaced_if_differentiated(_on_last_grid, moments, function, peak, found.grid, found.weights, counts)
    log_total, mean, variance = either(counts, moments, (jnp.where(wanted, -jnp.inf, 0.0), *_unchanged()[1:]))
    return Weighed(log_total, mean, jnp.maximum(variance, 0), counts & found.result.unresolved)


def _on_last_grid(
    function: LogLikelihood, peak: Peak, grid: _Grid, weights: Nodes, counts: Truth
) -> tuple[Scalar, Scalar, Scalar]:
    """The same sums, to be differentiated.

    The nodes move with a narrow likelihood, whose steep slopes would otherwise have to cancel. They also move with one
    that has an edge or may have a kink among them, since fixed nodes miss the first derivative of the one and the
    second of the other. Nothing else is evaluated where the likelihood is 0.
    """
    function, peak = detached_where(~counts, (function, peak))
    (nodes, spacings), inside = _placed(grid), weights > 0
    has_edge = jnp.any(~inside & (jnp.abs(nodes) < 4)) | ~grid.open_ends.all()
    has_kink = (jnp.abs(peak.centre) < _REACH) & (peak.width < _WIDEST_FOLLOWED)
    follows = (peak.width < 1) | has_kink | (has_edge & (peak.width < 1e9))
    follows &= (jnp.abs(peak.centre) < 1e9) & (peak.width > 0)
    centre, width = jnp.where(follows, peak.centre, 0), jnp.where(follows, peak.width, 1)
    stretch = width / detached(width)
    nodes += centre - detached(centre) + (stretch - 1) * (nodes - detached(centre))
    heaviest = detached(nodes[jnp.argmax(weights)])
    logs = jnp.where(inside, function(jnp.where(inside, nodes, heaviest)) - nodes * nodes / 2, -jnp.inf)
    top = finite_peak(detached(logs.max()))
    weights, offsets = jnp.exp(logs - top) * spacings, nodes - heaviest
    total = jnp.where(counts, weights.sum(), 1)
    shift = jnp.sum(weights * offsets) / total
    variance = jnp.sum(weights * (offsets - shift) ** 2) / total
    return top + jnp.log(total * stretch) - LOG_2PI / 2, heaviest + shift, variance


@inlined
def weigh_by_gaussian(residual: Scalar, slope: Scalar, std: Scalar) -> Weighed:
    """The closed form, where `residual` is `slope` times z plus a Gaussian error. With no variance it says nothing."""
    total = slope**2 + std**2
    varies = total > 1e3 * jnp.finfo(total.dtype).tiny
    total = jnp.where(varies, total, 1)
    log_total = -(jnp.minimum(residual**2 / total, 1e30) + jnp.log(total) + LOG_2PI) / 2
    moments = either(varies, (log_total, slope * (residual / total), std**2 / total), _unchanged())
    return Weighed(*moments, jnp.asarray(False))


@inlined
def mixed(chances: Float[Array, " parts"], parts: Weighed) -> tuple[Weighed, Float[Array, " parts"]]:
    """For a likelihood that is a mixture of those of the `parts`. Also each part's share of the posterior."""
    top = finite_peak(detached(jnp.where(chances > 0, parts.log_total, -jnp.inf).max()))
    weights = chances * jnp.exp(jnp.minimum(parts.log_total - top, 80))
    total = weights.sum()
    shares = jnp.where(total == 0, chances, safe_divide(weights, total))
    mean = jnp.sum(shares * parts.mean)
    variance = jnp.sum(shares * (parts.variance + (parts.mean - mean) ** 2))
    log_total = jnp.where(total == 0, -jnp.inf, top + jnp.log(jnp.where(total == 0, 1, total)))
    return Weighed(log_total, mean, variance, jnp.any(parts.unresolved & (shares > 0.01))), shares


def mixture_of(chances: Sequence[Scalar], parts: Sequence[Weighed]) -> Weighed:
    """`mixed`, for a list. One part costs nothing."""
    return parts[0] if len(parts) == 1 else mixed(jnp.stack(chances), side_by_side(parts))[0]


def side_by_side(parts: Sequence[Weighed]) -> Weighed:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
