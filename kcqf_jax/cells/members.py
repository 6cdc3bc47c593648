"""The posterior as weighted samples: each cell's trajectories, moved and shrunk as its Kalman update says."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.draws import Draws
from .._support.numerics import einsum, safe_divide, safe_log
from .._support.roots import invertible, psd_cholesky
from .._support.types import Square, States, WholeRuns
from ..engine.system import System
from ..posterior import Posterior
from .grouping import Cells
from .sums import PerCell


def moved_members(
    system: System,
    cells: Cells,
    mean: Float[Array, "n cells runs"],
    cov: Float[Array, "n n cells runs"],
    weights: Float[Array, "cells runs"],
) -> Posterior:
    """With the runs last. `mean` and `cov` are each cell's after the update."""
    assert cells.members is not None
    states, labels = cells.members
    placed = labels < len(weights)
    own = jnp.where(placed, labels, 0)

    def shrinking(before: Square, after: Square) -> Square:
        root = invertible(psd_cholesky(before))
        return jax.scipy.linalg.solve_triangular(root, psd_cholesky(after).T, lower=True, trans="T").T

    def of_run(mean: Float[Array, "n cells"], cov: Float[Array, "n n cells"], weights: PerCell) -> Posterior:
        maps = jax.vmap(shrinking, 2)(cells.cov, cov)
        deviations = jnp.where(placed[None], system.space_of_states.difference(states, cells.mean[:, own]), 0)
        shares = jnp.where(placed, safe_divide(weights, cells.count)[own], 0)
        moved = mean[:, own] + einsum("sij,js->is", maps[own], deviations)
        return Posterior(system.kept_whole(moved, states).T, safe_log(shares))

    return jax.vmap(of_run, -1, -1)(mean, cov, weights)


def draw_through_cells(
    cells: Cells, weights: Float[Array, "rows cells"], moved: Float[Array, "rows samples n"], draws: Draws
) -> WholeRuns:
    """From the last row back: a cell, by its filtered weight and its share in the next one, and then any member."""

    def backward(reaching: Float[Array, "paths cells"], item: tuple) -> tuple[Float[Array, "paths cells"], States]:
        own, weights, moved, row = item
        cell_key, member_key = jax.random.split(draws.at(row).key)
        cell = jax.random.categorical(cell_key, safe_log(reaching) + safe_log(weights)[None])
        count = own.count.astype(int)
        place = (jnp.cumsum(count) - count)[cell] + jax.random.randint(member_key, cell.shape, 0, count[cell])
        return own.transition[cell], moved[jnp.argsort(own.members.labels)[place]].T

    rows = detached(cells), detached(weights), moved, jnp.arange(len(weights))
    return jax.lax.scan(backward, jnp.ones((draws.count, weights.shape[1])), rows, reverse=True)[1]
