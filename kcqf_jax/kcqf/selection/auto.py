"""`n_keys="auto"`: choose keys by the error that they give on fresh simulated runs.

Add the candidate that lowers the error most, and stop when none does. This sees nonlinear dependence,
redundant keys and the cost of a small ensemble. The simulated runs have no gaps, and the choice is a list
of places in the window, such as "the second latest reading of channel 0", so it carries over to any gaps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._support.derivatives import detached
from ..._support.draws import Draws, Stream
from ..._support.trees import row_numbers, take
from ..._support.types import Inputs, MaybeKey, Predicted, Row, Scalar, States, Truth
from ...engine.system import System
from ...ensemble.paths import Paths, advance_measured, begin_measured
from ..frame import Frame, RowData
from ..pool import Pool, PoolLayout
from ..readings import Readings, Table
from ..weigher import Weigher
from .base import Selection

TrueStates = Float[Array, "n trials"]

_SEARCHED_WHOLE = 4096


class Choice(NamedTuple):
    index: Int[Array, "groups d"]  # places among the candidates
    used: Bool[Array, "groups d"]


class _Trials(NamedTuple):
    """The simulated runs of a stream. They have no gaps, so they need a pool of their own."""

    paths: Paths
    pool: Pool


class _Search(NamedTuple):
    index: Int[Array, " d"]
    size: Int[Array, ""]
    error: Scalar
    improving: Truth


class Effort(NamedTuple):
    """How many runs are simulated, and how many of the trajectories weigh them."""

    trials: int
    samples: int


def effort_for(n_samples: int, candidates: int, n_keys: int) -> Effort:
    """Fewer runs would let their noise stop the search early; more cost time in proportion.

    A large ensemble is searched on its first trajectories, for at most the cost of 20 plain batches of 1,000 runs.
    """
    if n_samples <= _SEARCHED_WHOLE:
        return Effort(min(2**22 // n_samples, 4096), n_samples)
    tries = sum(candidates - taken for taken in range(n_keys))
    cost_of_a_try = 0.7 + n_keys / 8  # beside a weighting by 3 keys
    samples = int(19 * 1000 * n_samples / (512 * tries * cost_of_a_try))
    return Effort(512, min(max(samples, _SEARCHED_WHOLE), n_samples))


class BySimulation(Selection):
    system: System
    weigher: Weigher
    layout: PoolLayout
    effort: Effort
    per_component: bool

    def choose(self, data: RowData, precomputed: Choice) -> Readings:
        return data.candidates.pick(precomputed.index[None], precomputed.used[None])

    def _begin_trials(self, key: MaybeKey) -> Paths:
        return detached(begin_measured(self.system, Draws.of(key, Stream.PILOT, self.effort.trials)))

    def start(self, key: MaybeKey, u: Inputs) -> _Trials:
        return _Trials(self._begin_trials(key), self.layout.empty(self.effort.trials, 1, u))

    def advance(self, memory: _Trials, frame: Frame, row: Row, u: Inputs) -> tuple[_Trials, Choice]:
        paths, y = advance_measured(self.system, memory.paths, row, u)
        pool = self.layout.push(memory.pool, y.T, jnp.ones((1, len(y)), bool), frame, row, u)
        paths, pool = detached((paths, pool))
        return _Trials(paths, pool), self._search(pool.table, pool.candidates(), frame, paths.states)

    def precompute(self, frames: Frame, table: Table, inputs: Inputs, key: MaybeKey, gaps_known: bool) -> Choice:
        def simulate(paths: Paths, item: tuple[Row, Inputs]) -> tuple[Paths, tuple[States, Predicted]]:
            paths, y = advance_measured(self.system, paths, *item)
            return paths, (paths.states, y)

        truth, ys = lax.scan(simulate, self._begin_trials(key), (row_numbers(len(frames.states)), inputs))[1]
        ys = jnp.moveaxis(ys, -1, 0)
        candidates = self.reach.slide(ys, jnp.ones((1, *ys.shape[1:]), bool))
        return lax.map(lambda item: self._search(table, *item), (candidates, frames, truth))

    def _first_samples(self, table: Table, frame: Frame) -> tuple[Table, Frame]:
        samples = self.effort.samples
        log_prior = self.weigher.split.of_first(samples, frame.log_prior)
        for_density = table.for_density._replace(values=table.for_density.values[..., :samples])
        frame = frame._replace(states=frame.states[:, :samples], log_prior=log_prior)
        return table._replace(for_density=for_density), frame

    def _search(self, table: Table, candidates: Readings, frame: Frame, truth: TrueStates) -> Choice:
        """`candidates` holds the simulated runs' readings, and `truth` their states."""
        weigher, table, candidates, frame, truth = detached((self.weigher, table, candidates, frame, truth))
        table, frame = self._first_samples(table, frame)
        sound = ~jnp.isnan(candidates.value).any(-1)
        candidates = candidates._replace(value=jnp.nan_to_num(candidates.value))

        def for_components(components: Int[Array, " components"]) -> Choice:
            part = frame._replace(states=frame.states[components], origin=frame.origin[components])

            own, space = weigher.for_components(components), take(self.system.space_of_states, components)

            def error(index: Int[Array, " d"], used: Bool[Array, " d"]) -> Scalar:
                sums, _ = own.sums(table, candidates.pick(index[None, None], used[None, None]), part)
                errors = space.difference(sums.mean, truth[components].T, axis=1)
                squared = jnp.where(sound[:, None], errors**2, 0).mean(0)
                return jnp.log(squared + 1e-30).sum()  # in logs, no component's units outweigh another's

            return _add_greedily(error, candidates.used[0], self.n_keys)

        components = jnp.arange(len(truth))
        return lax.map(for_components, components[:, None] if self.per_component else components[None])


def _add_greedily(error: Callable[..., Scalar], available: Bool[Array, " candidates"], most: int) -> Choice:
    places = jnp.arange(most)

    def add_key(search: _Search) -> _Search:
        index, size = search.index, search.size

        def error_with(option: Int[Array, ""]) -> Scalar:
            free = available[option] & ~jnp.any((index == option) & (places < size))
            return lax.cond(free, lambda: error(index.at[size].set(option), places <= size), lambda: jnp.inf)

        errors = lax.map(error_with, jnp.arange(len(available)))
        improving = errors.min() < search.error
        return _Search(index.at[size].set(jnp.argmin(errors)), size + improving, errors.min(), improving)

    first = _Search(jnp.zeros_like(places), jnp.asarray(0), jnp.asarray(jnp.inf), jnp.asarray(True))
    found = lax.while_loop(lambda search: search.improving & (search.size < most), add_key, first)
    return Choice(found.index, places < found.size)
