"""Run Markov chains side by side.

They warm up in windows. Each window's draws, from all the chains, are the pool that shapes the next one's steps. If
successive draws are much alike, several steps are taken for each. After the warm-up nothing changes any more.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._support.calls import filter_jit
from .._support.draws import Seed, key_from_seed
from .._support.trees import either, repeated, take
from .._support.types import Memory, RandomKey, Truth
from .cores import OnCores
from .kernels import Kernel, Pool
from .progress import Progress
from .target import Draw, Target, evenly_spaced, program

_WINDOWS = 0.0, 0.1, 0.25, 0.45, 0.85, 1.0  # their ends, as shares of the warm-up
_DRAWS_PER_CALL = 25  # so that progress can be shown, and any number of draws needs one program
_POOLED = 512
_DRAWS_PER_EFFECTIVE = 1.75  # that the steps for each draw aim at


class Chains(NamedTuple):
    """With the axes (chains, draws) first."""

    draws: Draw
    diverged: Bool[Array | np.ndarray, "*draws"]


class _State(NamedTuple):
    """Of one chain, or of many."""

    draw: Draw  # the latest
    memory: Memory
    tuning: Memory
    seed: Seed


class _Request(NamedTuple):
    draws: Int[Array | np.ndarray, ""]
    steps_per_draw: Int[Array | np.ndarray, ""]
    is_warm: Truth | np.ndarray


@filter_jit
def _first_states(kernel: Kernel, draws: Draw, key: RandomKey) -> _State:
    def of_chain(draw: Draw, key: RandomKey) -> _State:
        return _State(draw, kernel.first_memory(draw), kernel.first_tuning(), jax.random.key_data(key))

    return jax.vmap(of_chain)(draws, jax.random.split(key, len(draws.point)))


@filter_jit
def _for_a_new_pool(kernel: Kernel, states: _State) -> _State:
    return states._replace(tuning=jax.vmap(lambda state: kernel.first_tuning(state.tuning))(states))


@program
def _advance(target: Target, kernel: Kernel, pool: Pool, request: _Request, states: _State) -> tuple[_State, Chains]:
    def of_chain(state: _State) -> tuple[_State, Chains]:
        def step(number: Int[Array, ""], carry: tuple[_State, Chains]) -> tuple[_State, Chains]:
            (draw, memory, tuning, seed), record = carry
            key, later = jax.random.split(key_from_seed(seed))
            found = kernel.step(target, pool, tuning, jnp.asarray(request.is_warm), key, draw, memory)
            tuning = either(jnp.asarray(request.is_warm), tuning, kernel.tuned(tuning, found.acceptance))
            place, latest = number // request.steps_per_draw, Chains(found.draw, found.diverged)
            record = jax.tree.map(lambda kept, new: kept.at[place].set(new), record, latest)
            return _State(found.draw, found.memory, tuning, jax.random.key_data(later)), record

        record = repeated(Chains(state.draw, jnp.asarray(False)), _DRAWS_PER_CALL)
        return lax.fori_loop(0, request.draws * request.steps_per_draw, step, (state, record))

    return target.for_each(of_chain, states)


_pool_of = filter_jit(Pool.of)


def _pooled(points: Float[np.ndarray, "... size"]) -> Pool:
    return _pool_of(evenly_spaced(points.reshape(-1, points.shape[-1]), _POOLED))


def _far_apart(points: Float[np.ndarray, "points size"], count: int) -> list[int]:
    """Chains that start far apart disagree if the posterior has several peaks, and so show that."""
    points = (points - points.mean(0)) / (points.std(0) + 1e-30)
    chosen, distances = [], np.full(len(points), np.inf)
    for _ in range(count):
        chosen.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, 1))
    return chosen


def _steps_per_draw(points: Float[np.ndarray, "chains draws size"], so_far: int) -> int:
    """From the slowest parameter's correlation between one draw and the next."""
    offsets = points - points.mean((0, 1))
    jumps = np.mean(np.diff(offsets, axis=1) ** 2, (0, 1)) / (2 * np.mean(offsets**2, (0, 1)) + 1e-30)
    of_a_step = np.clip(1 - jumps.min(), 0.01, 0.999) ** (1 / so_far)
    return math.ceil(math.log((_DRAWS_PER_EFFECTIVE - 1) / (_DRAWS_PER_EFFECTIVE + 1)) / math.log(of_a_step))


def sampled(
    target: Target,
    kernel: Kernel,
    starts: Draw,
    chains: int,
    warmup: int,
    draws: int,
    key: RandomKey,
    progress: Progress,
) -> Chains:
    """`starts` are rough draws of the posterior, which give the first pool too."""
    first = take(starts, _far_apart(np.asarray(starts.point), chains))
    state, on_cores = jax.device_get(_first_states(kernel, first, key)), OnCores(_advance)
    pool, steps_per_draw, done = _pooled(np.asarray(starts.point)), 1, 0

    def advanced(state: _State, count: int, is_warm: bool) -> tuple[_State, Chains]:
        nonlocal done
        parts = []
        for number in np.diff([*range(0, count, _DRAWS_PER_CALL), count]):
            request = _Request(np.asarray(number, np.int32), np.asarray(steps_per_draw, np.int32), np.asarray(is_warm))
            state, record = on_cores(state, target, kernel, pool, request)
            parts.append(take(record, (slice(None), slice(number))))
            report((done := done + number) / (warmup + draws))
        return state, jax.tree.map(lambda *leaves: np.concatenate(leaves, 1), *parts)

    with progress.of("Sampling") as report:
        for begin, end in itertools.pairwise(_WINDOWS):
            state, window = advanced(state, round(end * warmup) - round(begin * warmup), False)
            points = np.asarray(window.draws.point)
            if begin > 0:  # in the first window the chains are still leaving their starts
                steps_per_draw = min(_steps_per_draw(points, steps_per_draw), kernel.most_steps_per_draw)
            if begin > 0 and end < 1:
                pool, state = _pooled(points), jax.device_get(_for_a_new_pool(kernel, state))
        return advanced(state, draws, True)[1]
