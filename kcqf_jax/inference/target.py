"""The posterior as a function of one vector: the coordinates of all the parameters, end to end."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._support.calls import filter_jit, with_quick_compiler
from .._support.forms import form_for
from .._support.loops import even_blocks, map_in_blocks
from .._support.trees import repeated, take, updated
from .._support.types import RandomKey, Row, Scalar, Tree, Vector
from ..drivers.shapes import bind_to_data
from ..learning.objective import Objective
from ..learning.priors import Prior
from .cores import OnCores, core_count
from .progress import Progress

Points = Float[Array | np.ndarray, "*points size"]
Numbers = Int[Array | np.ndarray, " numbers"]  # of points, chains or populations, each of which picks a seed
_MOST_EVALUATED_AT_ONCE = 1024

# For functions whose first argument is the target.
program = partial(with_quick_compiler, is_small=lambda target, *_: target.objective.is_small, level=1)


class Draw(NamedTuple):
    """One set of parameters, or many. A noisy likelihood is kept with them, since a fresh one would bias a sampler."""

    point: Points
    log_likelihood: Float[Array | np.ndarray, "*points"]


def evenly_spaced(draws: np.ndarray, count: int) -> np.ndarray:
    """So many from along the first axis. Some repeat if there are fewer."""
    return draws[np.arange(count) * len(draws) // count]


class Target(eqx.Module):
    objective: Objective
    at_once: int = eqx.field(static=True)  # how many likelihoods to compute side by side
    is_exact: bool = eqx.field(static=True)  # whether they are the model's, or unbiased estimates of that

    @staticmethod
    def of(objective: Objective, point: Vector) -> "Target":
        return Target(objective, *_facts(objective, point))

    @property
    def prior(self) -> Prior:
        assert self.objective.prior is not None
        return self.objective.prior

    @property
    def is_noisy(self) -> bool:
        return self.objective.method.random

    def log_prior(self, point: Points) -> Scalar:
        return self.prior.log_density_of_coordinates(self.objective.layout.unpack(jnp.asarray(point)))

    def at(self, point: Vector, key: RandomKey) -> Draw:
        return Draw(point, self.objective.scored(point, key, False).overall.sum())

    def for_each(self, function: Callable[..., Tree], *arguments: Tree, groups: int = 1) -> Tree:
        """`vmap`, in blocks that suit the filter. `groups` tells how many such calls run side by side."""

        def of_block(block: Tree) -> Tree:
            if len(jax.tree.leaves(block)[0]) > 1:
                return jax.vmap(function)(*block)
            return repeated(function(*take(block, 0)), 1)  # so that a branch that is not taken costs nothing

        return map_in_blocks(of_block, arguments, self.at_once // groups)


@filter_jit
def _facts(objective: Objective, point: Vector) -> tuple[int, bool]:
    method, form = objective.method, form_for(jax.default_backend())
    model, data = objective.build(objective.params(point)), (objective.ys, objective.inputs)
    system = bind_to_data(method, model, *data, 1 + objective.batched, objective.per_run_inputs)[0]
    system, runs = updated(system, form=form), len(objective.ys) if objective.batched else 1
    u = take(objective.inputs, (0,) * (1 + objective.per_run_inputs))
    # The likelihoods of runs that share their samples may each be unbiased, but their product is not.
    is_exact = method.has_exact_likelihood(system, u) and not (runs > 1 and method.shares_samples)
    with_their_rows = form.block_size // (objective.rows * (system.state_size + 1) ** 2)
    return max(min(min(method.runs_at_once(system), form.runs_at_once) // runs, with_their_rows), 1), is_exact


class Evaluation(NamedTuple):
    log_likelihood: Float[Array | np.ndarray, " points"]
    flagged: Float[Array | np.ndarray, " points"]  # the share of the steps
    flags: Int[Array | np.ndarray, " points"]  # the bits that any step has


@program
def _evaluate(target: Target, with_status: bool, key: RandomKey, block: tuple[Points, Numbers]) -> Evaluation:
    def one(point: Vector, number: Row) -> Evaluation:
        (_, status), totals = target.objective.scored(point, jax.random.fold_in(key, number), with_status)
        status = jnp.zeros(1, jnp.int32) if status is None else status.ravel()
        return Evaluation(totals.sum(), (status != 0).mean(), jnp.bitwise_or.reduce(status))

    return jax.vmap(one)(*map(jnp.asarray, block))


class Evaluator(NamedTuple):
    """Computes the likelihood at any number of points, with one program."""

    target: Target
    with_status: bool

    def __call__(self, points: Points, key: RandomKey, progress: Progress) -> Evaluation:
        """Each point gets random numbers of its own."""
        size, on_cores, cores = min(self.target.at_once, _MOST_EVALUATED_AT_ONCE), OnCores(_evaluate), core_count()
        shape = even_blocks(len(points), size)[0], size
        numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        blocks = list(zip(np.resize(np.asarray(points), (*shape, points.shape[1])), numbers, strict=True))
        parts = [
            on_cores.of_parts(blocks[first : first + cores], self.target, self.with_status, key)
            for first in progress.over("Weighing", range(0, len(blocks), cores))
        ]
        return Evaluation(*(np.concatenate(values)[: len(points)] for values in zip(*parts, strict=True)))
