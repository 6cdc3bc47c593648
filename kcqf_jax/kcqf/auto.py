"""`n_keys="auto"`: choose keys by the error that they give on fresh simulated runs.

Add the candidate that lowers the error most, and stop when none does. This sees nonlinear dependence,
redundant keys and the cost of a small ensemble. The simulated runs have no gaps, and the choice is a list
of places in the window, such as "the second latest reading of channel 0", so it carries over to any gaps.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _paths
from .._draws import Draws, Stream
from .._trees import detached
from . import quotient
from .ensemble import Frame
from .plan import Plan
from .readings import Readings, Table


class Choice(NamedTuple):
    index: Array  # (groups, d): places among the candidates
    used: Array


def pilot_runs(plan: Plan) -> int:
    """Fewer runs would let their noise stop the search early; more cost time in proportion."""
    return min(max(2**22 // plan.n_samples, 1024), 4096)


def begin_pilot(plan: Plan, key: Array) -> _paths.Paths:
    return detached(_paths.begin_measured(plan.system, Draws.of(key, Stream.PILOT, pilot_runs(plan))))


def choose(plan: Plan, table: Table, candidates: Readings, frame: Frame, truth: Array) -> Choice:
    """`candidates` holds the simulated runs' readings, and `truth`, (n, runs), their states."""
    plan = dataclasses.replace(plan, errors=detached(plan.errors))
    table, candidates, frame, truth = detached((table, candidates, frame, truth))
    sound = ~jnp.isnan(candidates.value).any(-1)
    candidates = candidates._replace(value=jnp.nan_to_num(candidates.value))
    places, options = jnp.arange(plan.n_keys), jnp.arange(candidates.row.shape[1])
    prior_mean = quotient.prior_moments(plan, frame)[0]

    def search(components: Array) -> Choice:
        part = frame._replace(states=frame.states[components], origin=frame.origin[components])

        def error(index: Array, size: Array) -> Array:
            keys = candidates.take(index[None, None], (places < size)[None, None])
            sums, _ = quotient.weigh(plan, table, keys, part)
            mean = jnp.where(quotient.possible(sums), sums.mean, prior_mean[components][None])
            squared = jnp.where(sound[:, None], (mean - truth[components].T) ** 2, 0).mean(0)
            return jnp.log(squared + 1e-30).sum()  # in logs, no component's units outweigh another's

        def add_key(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            index, size, least, _ = carry

            def try_adding(option: Array) -> Array:
                free = candidates.used[0, option] & ~jnp.any((index == option) & (places < size))
                return lax.cond(free, lambda: error(index.at[size].set(option), size + 1), lambda: jnp.inf)

            errors = lax.map(try_adding, options)
            helps = errors.min() < least
            return index.at[size].set(jnp.argmin(errors)), size + helps, errors.min(), helps

        start = (jnp.zeros_like(places), jnp.asarray(0), jnp.asarray(jnp.inf), jnp.asarray(True))
        index, size, *_ = lax.while_loop(lambda carry: carry[3] & (carry[1] < plan.n_keys), add_key, start)
        return Choice(index, places < size)

    components = jnp.arange(len(truth))
    return lax.map(search, components[:, None] if plan.per_component else components[None])
