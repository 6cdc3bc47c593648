"""Move the particles with all the readings in view: the twisted particle filter of Guarniero, Johansen and Lee.

Each particle draws its move as the iterated Kalman smoother would. Its weight is corrected by the model's density of
that draw over the density that it was drawn with. It is also multiplied by the `lookahead` likelihood of the later
readings, in place of the last row's, so that resampling keeps the particles which have a future. Those factors cancel
over a whole run. So the likelihood is unbiased, and on a linear Gaussian model all weights stay equal.

A small constant is added to that likelihood. Where it outweighs the smoother's part, a particle moves by the model
alone. So the weights are bounded, and enough particles will find a peak that the smoother has missed.
"""

import contextlib
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._support.derivatives import detached, traced_once
from .._support.draws import Draws
from .._support.numerics import LOG_2PI, diagonal, gram, joined, matmul
from .._support.roots import triangular
from .._support.trees import take, updated
from .._support.types import Inputs, PerSample, ReadingVector, Row, SampleMask, Series, Square, Truth
from ..engine.system import System
from ..kalman import EKF, Iterated
from ..kalman.iterated.method import hindsight_of
from ..model import Model
from ..readings.tracking import Remembered
from ..record import Innovation
from .least_squares import times
from .lookahead import Lookahead, Summaries, look_ahead
from .proposal import Advanced, Swarm
from .sources import BySources, Normals, Sources

_UNGUIDED_MOVES = 0.25  # of each particle in a whole run, on average


@contextlib.contextmanager
def _as_the_proposals_error() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(
            'proposal="smoothed" takes its moves from an EKF, which cannot take this model, so use proposal="prior". '
            + str(error)
        ) from None


def require_smoother(model: Model, n_keys: int | None) -> None:
    with _as_the_proposals_error():
        EKF(n_keys, update="density").check(model)


def _precision_root(smoothed: Float[Array, "both columns"], predicted: Float[Array, "both columns"]) -> Square:
    """A lower-triangular root of I + S'S - P'P. A sharp sensor makes S large, so that is never squared."""
    identity = jnp.eye(smoothed.shape[1])
    outer = triangular(joined([smoothed.T, identity], 1))
    return matmul(outer, jnp.linalg.cholesky(identity - gram(solve_triangular(outer, predicted.T, lower=True))))


class Smoothed(BySources):
    """For one sequence. Beside its noise's memory, a particle keeps its summary and its last lookahead likelihood."""

    lookahead: Lookahead
    innovations: Innovation | None  # the smoother's, since these particles have seen the readings already

    @staticmethod
    def of(system: System, n_keys: int | None, ys: Series, inputs: Inputs) -> "Smoothed":
        def find() -> tuple[Lookahead, Innovation | None]:
            hindsight = hindsight_of(Iterated(EKF(n_keys, update="density")), system, ys, inputs)
            innovations = hindsight.filtered.innovation
            return look_ahead(system, hindsight), innovations and updated(innovations, only_moments=False, bends=None)

        with _as_the_proposals_error():  # the weights are exact for any guide, so it needs no derivative
            return Smoothed(system, n_keys, *detached(traced_once(find))())

    @property
    def _log_floor(self) -> float:
        return math.log(_UNGUIDED_MOVES / (len(self.lookahead.state) + 4))

    def _first_noise(self, draws: Draws) -> Remembered:
        own, shared = super()._first_noise(draws)
        summaries = jnp.zeros((self.lookahead.summary.shape[1], draws.count))
        return Remembered((own, summaries, jnp.zeros(draws.count)), shared)

    @jax.named_scope("guide")
    def _steer(
        self, sources: Sources, ahead: Lookahead, summaries: Summaries, log_floor_share: PerSample, draws: Draws
    ) -> tuple[Normals, PerSample, SampleMask]:
        """Each particle's normals, the log of its ratio of densities, and whether it moved by the model alone."""
        laws, space = (ahead.smoothed_move, ahead.predicted_move), self._space_of_moves

        def of_root(root: Float[Array, "both columns"]) -> tuple[Square, Square, list[Array], Truth]:
            whitened = [matmul(law.whitener, root) for law in laws]
            factor, identity = _precision_root(*whitened), jnp.eye(root.shape[1])
            factor = jnp.where(can_steer := jnp.isfinite(factor).all(), factor, identity)
            inverse = solve_triangular(factor, identity, lower=True)
            pulls = [matmul(matmul(inverse, own.T), law.whitener) for own, law in zip(whitened, laws, strict=True)]
            return factor.T, inverse.T, pulls, can_steer

        whitener, spread, pulls, can_steer = jax.vmap(of_root, -1, -1)(detached(sources.root))
        towards, away = (
            times(pull, space.difference(law.means(summaries), sources.centre))
            for pull, law in zip(pulls, laws, strict=True)
        )
        centre, fresh = towards - away, draws.part(0).normal(len(spread))
        log_floor_share = jnp.where(can_steer, detached(log_floor_share), 0)
        unguided = jnp.log(draws.part(1).each(jax.random.uniform)) < log_floor_share
        normals = jnp.where(unguided[None], sources.drawn, times(spread, centre + fresh))
        misses = jnp.where(unguided[None], times(whitener, sources.drawn) - centre, fresh)
        by_guide = jnp.log(jax.vmap(diagonal, -1, -1)(whitener)).sum(0)
        by_guide -= jnp.sum(jnp.clip(misses, -1e7, 1e7) ** 2 + LOG_2PI, 0) / 2
        by_model = sources.log_density(normals)
        excess = by_guide - jnp.where(possible := by_model > -jnp.inf, by_model, 0)
        log_ratio = -jnp.logaddexp(log_floor_share, jnp.log(-jnp.expm1(log_floor_share)) + excess)
        return normals, jnp.where(possible, log_ratio, -jnp.inf), unguided

    def advance(
        self, swarm: Swarm, log_weights: PerSample, y: ReadingVector, draws: Draws, row: Row, u: Inputs
    ) -> Advanced:
        ((own, summaries, before), shared), ahead = swarm.past_noise, take(self.lookahead, row)
        sources = self._sources(swarm._replace(past_noise=Remembered(own, shared)), draws.part(0), row)
        normals, log_ratio, unguided = sources.drawn, jnp.zeros(draws.count), None
        if len(normals):
            floor_share = jnp.minimum(self._log_floor - before, 0)
            normals, log_ratio, unguided = self._steer(sources, ahead, summaries, floor_share, draws.part(3))
        states, alive = self._propagate(sources, normals, row, u)
        weighed, finite = self._weigh(swarm, states, log_weights, y, draws, row, u)

        summaries = ahead.summaries(self.system, states, sources.values(normals), summaries)
        after = ahead.log_likelihood(summaries) + math.log1p(-math.exp(self._log_floor))
        after = jnp.logaddexp(after, self._log_floor)

        def later_swarm(counts: Truth) -> Swarm:
            own, shared = sources.remember(normals)
            past_noise = Remembered((own, summaries, after), shared)
            return Swarm(states, past_noise, weighed.remember(~jnp.isnan(y) & counts))

        return Advanced(
            states,
            alive | (log_ratio == -jnp.inf),
            (alive & finite) | (log_ratio == -jnp.inf),
            log_weights + log_ratio + (after - before),
            weighed.log_density,
            later_swarm,
            lambda: take(self.innovations, row),
            unguided,
            faults=weighed.faults,
        )
