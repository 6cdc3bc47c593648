"""The posterior as weighted samples: each cell's trajectories, moved and shrunk as its Kalman update says."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.numerics import einsum, safe_divide
from .._support.roots import invertible, psd_cholesky
from .._support.types import Square
from ..engine.system import System
from ..posterior import Posterior
from .grouping import Cells
from .tally import PerCell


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
        deviations = jnp.where(placed[None], states - cells.mean[:, own], 0)
        shares = jnp.where(placed, safe_divide(weights, cells.count)[own], 0)
        log_shares = jnp.where(shares > 0, jnp.log(jnp.where(shares > 0, shares, 1)), -jnp.inf)
        moved = mean[:, own] + einsum("sij,js->is", maps[own], deviations)
        return Posterior(system.kept_whole(moved, states).T, log_shares)

    return jax.vmap(of_run, -1, -1)(mean, cov, weights)
