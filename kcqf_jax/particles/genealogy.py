"""Look back along the particles' ancestry. That needs no transition density, and suits any memory.

A later row's weights, passed back to the ancestors, weigh an earlier row by all the readings in between. The longer
that lag, the more readings count, and the fewer ancestors are left. So several sets of weights are passed back at
once, each started afresh at its own intervals, which gives every row a choice of lags. A row takes the longest lag that
leaves enough ancestors, or a longer one whose estimate disagrees, and is flagged if there is no good choice.
It is also flagged if the last row within its lag still depends on it, since readings beyond that would then matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.derivatives import detached, recomputed
from .._support.draws import Draws
from .._support.numerics import matmul, safe_divide, safe_log
from .._support.trees import row_numbers, take
from .._support.types import PerSample, Row, States, Truth, WholeRuns
from ..engine.system import System
from ..estimate import Estimate, Variances, spread_of
from ..kernels.reductions import weighted_moments
from ..kernels.resampling import Ancestors
from ..posterior import Posterior
from ..record import FEWEST_FOR_A_HISTORY, Faults, Record, with_checks_of, with_faults
from .kalman_parts import Gathered, KalmanPart

_LEVELS = 8  # so lags of up to 512 rows, besides the whole run
_ENOUGH_SHARE = 1 / 32  # of the particles, as effective ancestors
_STANDARD_ERRORS = 4.5
_SHORTEST_SETTLED_LAG = 8
_MOST_CORRELATION = 0.6

WeightsByLag = Float[Array, "samples lags"]
Descendants = Float[Array, "samples lags n"]  # each ancestor's weighted sum of its descendants' standardised states


class Generation(NamedTuple):
    """One row's particles; or with the steps first, those of all rows."""

    states: Float[Array, "*steps n samples"]
    weights: Float[Array, "*steps samples"]
    survivors: Int[Array, "*steps samples"]  # which of them each particle of the next row comes from
    kalman: KalmanPart | None = None


def _handed_down(weights: Float[Array, "samples *lags"], survivors: Ancestors) -> Float[Array, "samples *lags"]:
    return jnp.zeros_like(weights).at[survivors].add(weights, mode="promise_in_bounds")


def _lags_at(row: Row, steps: int, data_rows: Row | None) -> Int[Array, " lags"]:
    """How far ahead each set of weights looks from this row. The first looks nowhere, and the last to the run's end.

    Between them are pairs. Each set of a pair starts afresh every 4, 8, 16, ... rows, half a period after the other.
    """
    halves = np.repeat(2 ** np.arange(min(_LEVELS, steps.bit_length() - 1)), 2)
    lags, rows = (halves * np.resize([1, 3], len(halves)) - row) % (4 * halves), steps
    if data_rows is not None:  # the levels that only padding adds repeat the whole run
        lags, rows = jnp.where(2 * halves <= data_rows, lags, steps), data_rows
    return jnp.minimum(jnp.concatenate([jnp.zeros(1, int), lags, jnp.full(1, steps)]), rows - 1 - row)


def _choose_lag(
    by_lag: WeightsByLag,
    descendants: Descendants,
    lags: Int[Array, " lags"],
    states: States,
    whole: Bool[np.ndarray, " n"],
) -> tuple[Int[Array, ""], Truth]:
    """Which lag to use, and whether even that is not to be trusted."""
    deviations = states - weighted_moments(states, by_lag[:, 0])[0][:, None]
    mean, ess = matmul(deviations, by_lag), 1 / jnp.sum(by_lag**2, 0)
    variance = jnp.maximum(matmul(deviations**2, by_lag) - mean**2, 0) + 1e-5 * mean**2

    def longest(among: Bool[Array, " lags"]) -> Int[Array, ""]:
        return jnp.argmax(jnp.where(among, lags, -1))

    # [shorter, longer]. A rare regime's variance is too noisy to tell.
    longer, error = lags[None] > lags[:, None], _STANDARD_ERRORS * lax.rsqrt(ess)[None, None]
    before, after = variance[:, :, None], variance[:, None]
    moved = (mean[:, :, None] - mean[:, None]) ** 2 > error**2 * jnp.maximum(before, after)
    narrowed = (
        (after < before * jnp.exp(-2 * error)) & ~whole[:, None, None] & (ess >= FEWEST_FOR_A_HISTORY)[None, None]
    )
    overruled = (longer & (moved | narrowed).any(0) & (ess > 5)[None]).any(1)

    enough = lags[longest(ess >= max(_ENOUGH_SHARE * len(by_lag), FEWEST_FOR_A_HISTORY))]
    chosen = jnp.argmin(jnp.where((lags >= enough) & ~overruled, lags, lags[-1] + 1))
    shrinkage = jnp.where(whole, 1, variance[:, chosen] / (variance[:, longest(2 * lags <= lags[chosen])] + 1e-30))
    still_learning = (variance[:, chosen] > 0) & (shrinkage < jnp.exp(-2 * error[0, 0, chosen]))
    confirmed = (longer[chosen] & (ess >= FEWEST_FOR_A_HISTORY)).any()
    cut_short = ~confirmed & (still_learning.any() | (lags[chosen] < _SHORTEST_SETTLED_LAG))
    farthest = longest((ess >= FEWEST_FOR_A_HISTORY) | (lags == lags[chosen]))
    covariance = jnp.sum(deviations * descendants[:, farthest].T, 1)
    persists = (covariance**2 > _MOST_CORRELATION**2 * variance[:, farthest]) & (variance[:, farthest] > 0)
    cut_short = (cut_short & (lags[chosen] < lags[-1])) | (persists.any() & (lags[farthest] < lags[-1]))
    return chosen, (ess[chosen] < FEWEST_FOR_A_HISTORY) | cut_short


def _weighted_and_standardised(states: States, weights: PerSample) -> Float[Array, "samples n"]:
    _, deviations = weighted_moments(states, weights)
    return safe_divide(deviations * jnp.sqrt(weights)[None], jnp.linalg.norm(deviations, axis=1, keepdims=True)).T


def smooth_by_ancestry(system: System, filtered: Estimate, history: Generation) -> Estimate:
    """Weigh each row's particles by their descendants."""
    (steps, samples), whole, space = history.weights.shape, system.state_layout.whole, system.space_of_states
    keep_cov = hasattr(filtered, "cov")

    @recomputed
    def backward(later: tuple, item: tuple[Generation, Row]) -> tuple[tuple, Estimate]:
        (states, own, survivors, kalman), lags = item[0], _lags_at(item[1], steps, system.data_rows)
        by_lag = jnp.where(lags[None] == 0, own[:, None], _handed_down(later[0], survivors))
        states = space.unrolled(states, own[None])
        fresh = _weighted_and_standardised(*detached((states, own)))
        descendants = jnp.where(lags[None, :, None] == 0, fresh[:, None], _handed_down(later[1], survivors))
        chosen, unreliable = _choose_lag(detached(by_lag), descendants, lags, detached(states), whole)
        weights: PerSample = by_lag[:, chosen]
        states = space.unrolled(states, weights[None])
        mean, deviations = weighted_moments(space.laid_flat(states, weights[None]), weights)
        cov, gathered = spread_of(deviations, keep_cov), None
        if kalman is not None:
            gathered = Gathered(*(_handed_down(sums, survivors) for sums in later[2])).started(own, lags == 0)
            shift, added = Gathered(*(sums[:, chosen] for sums in gathered)).moments(kalman, states, mean)
            cov = jax.tree.map(jnp.add, cov, added if keep_cov else Variances(jnp.diag(added)))
            mean, gathered = mean + shift, gathered.earlier(kalman, by_lag)
        posterior = None if filtered.posterior is None else Posterior(states.T, safe_log(weights))
        ess = 1 / jnp.sum(detached(weights) ** 2)
        record = Record(mean, cov, Faults(degenerate=unreliable), ess, posterior=posterior)
        return (by_lag, descendants, gathered), record.as_estimate()

    shape = samples, len(_lags_at(jnp.int32(0), steps, None))
    kept = None if history.kalman is None else history.kalman.root.shape[-2]
    gathered = None if kept is None else Gathered(jnp.zeros((*shape, kept)), jnp.zeros((*shape, kept, kept)))
    empty = jnp.zeros(shape), jnp.zeros((*shape, len(whole))), gathered
    smoothed = system.scan_rows(backward, empty, (history, row_numbers(steps)), reverse=True)
    return with_checks_of(smoothed, filtered)


def paths_by_ancestry(filtered: Estimate, history: Generation, draws: Draws) -> tuple[Estimate, WholeRuns]:
    """The lineages of particles drawn from the last row. The early rows of a long run have few to choose from."""
    last = detached(history.weights[-1])
    history = history._replace(survivors=history.survivors.at[-1].set(row_numbers(len(last))))

    def backward(later: tuple, item: tuple[Generation, Row]) -> tuple[tuple, tuple]:
        (generation, row), normals = item, later[2]
        chosen, weights = generation.survivors[later[0]], _handed_down(later[1], generation.survivors)
        states = generation.states[:, chosen]
        if (kalman := take(generation.kalman, np.s_[..., chosen])) is not None:
            states, normals = states + kalman.offsets(normals), kalman.earlier(normals, draws.part(1).at(row))
        return (chosen, weights, normals), (states, 1 / jnp.sum(weights**2))

    chosen = jax.random.choice(draws.key, len(last), (draws.count,), p=last).astype(history.survivors.dtype)
    normals = None if history.kalman is None else draws.part(0).normal(history.kalman.root.shape[-2])
    rows = history, row_numbers(len(history.weights))
    paths, ess = lax.scan(backward, (chosen, last, normals), rows, reverse=True)[1]
    return with_faults(filtered, Faults(degenerate=ess < FEWEST_FOR_A_HISTORY)), paths
