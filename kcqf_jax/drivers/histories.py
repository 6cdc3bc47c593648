"""Draw whole state paths from the posterior."""

import math
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh

from .._support.checks import count, require_memory
from .._support.draws import Draws, Stream
from .._support.types import Given, Inputs, MaybeKey, Series, Tree
from ..data import gather, read_times
from ..engine.system import System
from ..estimate import Estimate, changed
from ..health.rows import Rows
from ..method import Method, PathSampler
from ..method.abilities import require_ability
from ..model import Model
from ..posterior import Posterior
from .arguments import check_pair, checked_key, own_keys
from .batch import axes_for, execute_on, runs_in
from .pipeline import Hook, Report, Result, Route
from .report import warn_about


class _DrawingPaths(Route):
    """The paths come back as the estimate's samples, of equal weight."""

    n_paths: int = eqx.field(static=True)

    def hook(self, method: Method) -> Hook:
        return partial(self._draw, method)

    def _draw(self, method: Method, system: System, ys: Series, inputs: Inputs, key: MaybeKey) -> Estimate:
        count = self.n_paths
        require_memory(2 * count * len(ys) * system.state_size, f"n_paths={count:,}", "Draw fewer paths.")
        estimate, paths = method.sample_paths(system, ys, inputs, key, Draws.of(key, Stream.PATHS, count))
        return changed(estimate, posterior=Posterior(paths.mT, jnp.full((len(ys), count), -math.log(count))))


class _Paths(Report):
    def result(self, system: System, estimate: Estimate, rows: Rows, key: Given) -> Result:
        assert estimate.posterior is not None
        paths = system.space_of_states.normalised(estimate.posterior.samples.swapaxes(0, 1), -1)
        return Result(estimate.status, system.state_layout.unpack(paths))


def sample_paths(
    method: Method,
    model: Model,
    ys: Given,
    *,
    n_paths: int,
    key: Given,
    inputs: Inputs = None,
    times: Given = None,
    at: Given = None,
    with_status: bool = False,
    batched: bool = False,
    per_run_inputs: bool = False,
    mesh: Mesh | None = None,
) -> Tree:
    """Draw whole histories of the state, given all the readings, to ask about a peak, a total or a first crossing.

    Args:
        method: any filter but `PGM`. The `KCQF` weighs its trajectories by every reading, so it suits
            short runs.
        model: the system.
        ys: the readings, as for `run`.
        n_paths: how many paths to draw.
        key: a random seed from `jax.random.key`. Every method needs one here.
        inputs: as for `run`.
        times: as for `run`, or for `run_batch`.
        at: as for `smooth`.
        with_status: also return each step's status. Outside `jit`, bad steps give a `FilterWarning` anyway.
        batched: `ys` has a runs axis, as for `run_batch`. With every method, run i has the seed
            `jax.random.split(key, runs)[i]`, so the runs' paths are independent.
        per_run_inputs: as for `run_batch`.
        mesh: as for `smooth`.

    Returns:
        The state's structure and types, with the axes (n_paths, steps) first; with `with_status`, that and the
        status, of shape (steps,). `batched` puts an axis (runs,) before those.

    Example:
        >>> paths = kx.sample_paths(kx.EKF(), model, flow, n_paths=500, key=key)
        >>> driest_year = years[paths.argmin(1)]
    """
    check_pair(method, model)
    require_ability(method, PathSampler, "sample_paths")
    axes = axes_for(batched, per_run_inputs, mesh)
    at = None if at is None else read_times("at", at, axes)
    data = gather(model, ys, inputs, axes, own_inputs=per_run_inputs, times=times, at=at)
    runs = runs_in(data)
    key = own_keys(method, checked_key(key, "sample_paths", runs), "sample_paths", runs)
    # A path is drawn from its last row back, so padding would change it.
    route = _DrawingPaths(count("n_paths", n_paths), looks_back=True, most_rows=0)
    status, paths = execute_on(data, route, _Paths(), method, key, mesh)
    warn_about(status)
    paths, status = data.at_wanted_times(paths, axis=1), data.status_at_wanted_times(status)
    return (paths, status) if with_status else paths
