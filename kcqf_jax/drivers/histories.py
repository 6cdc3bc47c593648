"""Draw whole state paths from the posterior."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import count, require_memory
from .._support.draws import Draws, Stream
from .._support.trees import take
from .._support.types import Given, Inputs, MaybeKey, StatusBits, Tree
from ..method import Method
from ..model import Model
from .arguments import check_pair, checked_key
from .channels import one_sequence
from .report import warn_about
from .results import finish
from .shapes import bind_to_data, clean


@eqx.filter_jit
def _sample_paths(
    method: Method, model: Model, ys: Float[Array, "..."], inputs: Inputs, key: MaybeKey, n_paths: int
) -> tuple[Tree, StatusBits]:
    system, ys = bind_to_data(method, model, ys, inputs, 1)
    require_memory(2 * n_paths * len(ys) * system.state_size, f"n_paths={n_paths:,}", "Draw fewer paths.")
    ys, status = clean(system, ys, inputs)
    estimate, paths = method.sample_paths(system, ys, inputs, key, Draws.of(key, Stream.PATHS, n_paths))
    estimate, _ = finish(
        method, system, dataclasses.replace(estimate, posterior=None), status, take(inputs, 0), smoothed=True
    )
    return system.state_layout.unpack(jnp.moveaxis(paths, -1, 0)), estimate.status


def sample_paths(
    method: Method,
    model: Model,
    ys: Given,
    *,
    n_paths: int,
    key: Given,
    inputs: Inputs = None,
    with_status: bool = False,
) -> Tree:
    """Draw whole histories of the state, given all the readings, to ask about a peak, a total or a first crossing.

    Args:
        method: any filter but `PGM`. The `KCQF` weighs its trajectories by every reading, so it suits short runs.
        model: the system.
        ys: the readings, as for `run`.
        n_paths: how many paths to draw.
        key: a JAX key. Every method needs one here.
        inputs: as for `run`.
        with_status: also return each step's status. Outside `jit`, bad steps give a `FilterWarning` anyway.

    Returns:
        The state's structure and types, with the axes (n_paths, steps) first; with `with_status`, that and the
        status, of shape (steps,).

    Example:
        >>> paths = kx.sample_paths(kx.EKF(), model, flow, n_paths=500, key=key)
        >>> driest_year = years[paths.argmin(1)]
    """
    check_pair(method, model)
    data, key = one_sequence(model, ys, inputs), checked_key(key, "sample_paths")
    paths, status = _sample_paths(method, model, data.ys, data.inputs, key, count("n_paths", n_paths))
    warn_about(status)
    return (paths, status) if with_status else paths
