"""What the later readings say of a particle, according to the iterated Kalman smoother.

The smoother writes each row's state, with the memories of both noises, as a function of standard normals e. A particle
knows its state but not those memories. So it keeps a *summary*: the best linear estimate of e from its path so far.
Two things then follow from the smoother's Gaussians, for every row:

- The later readings' likelihood for a particle is the summary's smoothed density over its filtered density.
- Their likelihood for its next move is likewise the move's smoothed density over its predicted one, given the summary.

None of this has to be right. It decides only how many particles are of use, since their weights correct for it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.numerics import diagonal, epsilon, joined, matmul, padded
from .._support.roots import Deviations, inverse_of_root, stacked, triangular
from .._support.trees import row_numbers
from .._support.types import PerSample, Row, States, Vector
from ..engine.system import System
from ..kalman.smoother import Hindsight, Link
from ..kernels.conditioning import Gaussian

# Each blur is a share of a smoothed standard deviation. The first gives numbers that depend on each other a density.
_BLUR = 1e-3
# A particle's state differs from the line's by what linearising missed. Where there is process noise, the summary takes
# that for more noise, and follows the state. Where there is none, nothing can be steered, and it keeps to the line.
_BLUR_OF_STATES, _BLUR_OF_NOISE = 0.03, 0.3
_FURTHEST = 10.0  # standard deviations, beyond which a state counts as no further out
Summaries = Float[Array, "whole samples"]  # less their smoothed mean


class Regression(NamedTuple):
    """The Gaussian law of some numbers, given a summary."""

    mean: Float[Array, "*steps size"]
    gain: Float[Array, "*steps size whole"]
    whitener: Float[Array, "*steps size size"]

    def means(self, summaries: Summaries) -> Float[Array, "size samples"]:
        return self.mean[:, None] + matmul(self.gain, summaries)


class Lookahead(NamedTuple):
    """For one row, or for all. A *move* is the state before the row and the process noise, laid end to end."""

    smoothed_move: Regression
    predicted_move: Regression
    state: Float[Array, "*steps n"]  # its smoothed mean
    reach: Float[Array, "*steps n"]  # how far from that a state counts
    gain: Float[Array, "*steps whole seen"]  # gives the summary from the state, the move and the last summary
    summary: Float[Array, "*steps whole"]  # its smoothed mean. The filtered one is 0.
    whiteners: Float[Array, "*steps 2 whole whole"]  # of its smoothed and filtered covariances
    log_scale: Float[Array, "*steps"]

    def summaries(
        self, system: System, states: States, moves: Float[Array, "both samples"], last: Summaries
    ) -> Summaries:
        """For particles that have made these moves."""
        space, reach = system.space_of_states, self.reach[:, None]
        states = jnp.clip(space.difference(states, self.state[:, None]), -reach, reach)
        moves = space.padded(0, system.process_noise.size).difference(moves, self.smoothed_move.mean[:, None])
        return jnp.clip(matmul(self.gain, joined([states, moves, last])), -1e6, 1e6)

    def log_likelihood(self, summaries: Summaries) -> PerSample:
        """That of the later readings. Its mean under the filter is about 1, and at the last row it is exactly 1."""
        smoothed, filtered = map(matmul, self.whiteners, (summaries, summaries + self.summary[:, None]))
        logs = self.log_scale + jnp.sum((filtered - smoothed) * (filtered + smoothed), 0) / 2
        return jnp.where(jnp.isfinite(logs), logs, 0)


def _blur(rows: Deviations, share: np.ndarray | float = _BLUR) -> Vector:
    """A number with no spread gets any, since nothing depends on it."""
    stds = jnp.linalg.norm(rows, axis=1)
    return jnp.where(stds > 0, share * stds, 1)


def _regressed(rows: Deviations, blur: Vector, given: int) -> tuple[Deviations, Array]:
    """The slopes of the later rows on the first, and a root of what is left of them."""
    root = triangular(joined([rows, jnp.diag(blur)], 1))
    return matmul(root[given:, :given], inverse_of_root(root[:given, :given])), root[given:, given:]


def _for_row(system: System, last: Gaussian, link: Link, normals: Gaussian, row: Row) -> tuple[Gaussian, Lookahead]:
    """`last` is the last summary. The first columns of its root are those of the last e, and the others are its own."""
    assert link.predicted is not None
    size, whole, both = system.state_size, len(last.mean), system.state_size + system.process_noise.size
    means, rows = link.shift + matmul(link.gain, normals.mean), joined([link.gain, link.rest], 1)
    of_last, own = jnp.split(last.root, [whole], 1)
    earlier = joined([matmul(of_last, rows[:whole]), own], 1)
    is_drawn = ((jnp.arange(both) >= size) | (row == 0))[:, None]  # the state before is drawn only at the first row
    move, state = jnp.where(is_drawn, rows[whole : whole + both], 0), rows[whole + both :][:size]
    move_mean, state_mean = means[whole : whole + both], means[whole + both :][:size]

    def smoothed(rows: Deviations) -> Deviations:
        return joined([matmul(rows[:, :whole], normals.root), rows[:, whole:]], 1)

    blur = _blur(pair := smoothed(stacked(earlier, move)))
    gain, root = _regressed(pair, blur, whole)
    smoothed_move = Regression(move_mean, gain, inverse_of_root(root))
    ahead = jnp.where(is_drawn, link.predicted.root[:both], 0)
    ahead = joined([ahead[:, :whole], jnp.zeros((both, whole)), ahead[:, whole:]], 1)
    gain, root = _regressed(stacked(last.root, ahead), blur, whole)
    predicted_move = Regression(link.predicted.mean[:both] + matmul(gain, last.mean), gain, inverse_of_root(root))

    seen, reach = stacked(state, move, earlier), _FURTHEST * jnp.linalg.norm(smoothed(state), axis=1)
    shares = np.repeat([_BLUR_OF_STATES, _BLUR, _BLUR_OF_NOISE, _BLUR], [size, size, both - size, whole])
    blur = _blur(smoothed(seen), shares) + 64 * epsilon() * jnp.linalg.norm(seen, axis=1)
    gain, _ = _regressed(stacked(seen, jnp.eye(whole)), padded(blur, (0, whole)), len(seen))
    of_normals, rest = jnp.split(matmul(gain, joined([seen, jnp.diag(blur)], 1)), [whole], 1)
    summary = Gaussian(matmul(of_normals, normals.mean), joined([of_normals, triangular(rest)], 1))
    blur = jnp.diag(_blur(smoothed(summary.root)))
    whiteners = jnp.stack(
        [inverse_of_root(triangular(joined([r, blur], 1))) for r in (smoothed(summary.root), summary.root)]
    )
    log_scale = jnp.log(diagonal(whiteners[0]) / diagonal(whiteners[1])).sum()
    return summary, Lookahead(
        smoothed_move, predicted_move, state_mean, reach, gain, summary.mean, whiteners, log_scale
    )


@jax.named_scope("look_ahead")
def look_ahead(system: System, hindsight: Hindsight) -> Lookahead:
    """If the smoother has blown up, the result is all zeros, which leaves the particles to move by the model."""
    steps, whole = hindsight.normals.mean.shape
    nothing = Gaussian(jnp.zeros(whole), jnp.eye(whole, 2 * whole, whole))
    rows = hindsight.links, hindsight.normals, row_numbers(steps)
    found = system.scan_rows(lambda last, row: _for_row(system, last, *row), nothing, rows)
    is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(found)]).all()
    # No reading follows the last row. Rounding must not say otherwise, or the likelihood would be biased.
    found = found._replace(whiteners=found.whiteners.at[-1].set(0), log_scale=found.log_scale.at[-1].set(0))
    return jax.tree.map(lambda leaf: jnp.where(is_finite, leaf, 0), found)
