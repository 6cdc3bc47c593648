"""Filter many runs at once.

A method whose runs share one ensemble gets the whole batch. Any other filters blocks of runs side by side.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from .._support.checks import import_extra, is_traced
from .._support.loops import even_blocks
from .._support.trees import pad_rows, take, updated
from .._support.types import Batch, Given, Inputs, Tree
from ..data import BATCH, ONE_RUN, Axes, Data, gather
from ..engine.system import System
from ..estimate import Estimate
from ..method import Method, Split, Splittable
from ..method.split import UNSPLIT
from ..model import Model
from .arguments import check_pair, key_for, key_for_each_run
from .each_run import EachRun, has_own_stamps
from .pipeline import Hook, Report, Result, Route, execute
from .report import deliver
from .shapes import check_inputs, require_steps
from .sharding import RUNS, as_mesh, over_mesh

_PROGRESS_UPDATES = 20


class _ManyRuns(Route):
    """Filter a batch, on a mesh of devices if there is one."""

    mesh: Mesh | None = eqx.field(static=True)

    def hook(self, method: Method) -> Hook:
        return partial(self._filter, method)

    def _filter(self, method: Method, system: System, ys: Batch, inputs: Inputs, key: Given) -> Estimate:
        own_inputs, key = self.own_inputs, key_for_each_run(method, key, len(ys))
        together = method.shares_samples and not own_inputs and key is not None and key.ndim == 0
        if key is not None and key.ndim == 0 and not together:
            key = jnp.broadcast_to(key, (len(ys),))

        def on_device(common: Tree, runs: Tree, split: Split) -> Estimate:
            method, system, shared_inputs, shared_key = common
            ys, run_inputs, random_keys = runs
            if together:
                return method.filter_batch(system, ys, shared_inputs, shared_key, split)
            if split.axis is not None and isinstance(method, Splittable):
                method = method.split_over(split)
            elif split.axis is not None:
                raise ValueError(
                    "mesh can split the samples only where all runs share them: with either KCQF, one key and shared "
                    "inputs, or with kx.EnKF. Otherwise use a mesh whose only axis is 'runs'."
                )
            if own_inputs and system.initial_from is not None:  # a user's own hook would start all runs alike
                return Method.filter_each(method, system, ys, run_inputs, random_keys, own_inputs)
            return method.filter_each(system, ys, run_inputs if own_inputs else shared_inputs, random_keys, own_inputs)

        common = (method, system, None if own_inputs else inputs, key if together else None)
        runs = (ys, inputs if own_inputs else None, None if together else key)
        return on_device(common, runs, UNSPLIT) if self.mesh is None else over_mesh(on_device, self.mesh, common, runs)


class Filtering(Route):
    """Filter one sequence, or a batch of them."""

    def for_batch(self, method: Method, data: Data, key: Given, mesh: Mesh | None) -> Route:
        return _ManyRuns(mesh)


def _with_progress(
    route: Route, report: Report, method: Method, model: Model, ys: Given, inputs: Inputs, key: Given
) -> Result:
    """As `execute`, in equal chunks of runs that share one compilation."""
    if is_traced((method, model, ys, inputs, key)):
        raise ValueError("progress=True needs a call outside jit, vmap and grad. Pass progress=False here.")
    if route.own_inputs:
        check_inputs(inputs, ys.shape[:2])
    key = key_for_each_run(method, key, len(ys))
    key_per_run = key is not None and key.ndim == 1
    _, size = even_blocks(len(ys), -(-len(ys) // _PROGRESS_UPDATES))

    def chunk(tree: Tree, first: int) -> Tree:
        return pad_rows(take(tree, slice(first, first + size)), size)

    parts = []
    with import_extra("tqdm.auto", "progress").tqdm(total=len(ys), unit="run") as bar:
        for first in range(0, len(ys), size):
            chunk_inputs = chunk(inputs, first) if route.own_inputs else inputs
            arguments = (chunk(ys, first), chunk_inputs, chunk(key, first) if key_per_run else key)
            own = updated(model, _clock=chunk(model._clock, first)) if has_own_stamps(model) else model
            parts.append(jax.block_until_ready(execute(route, report, method, own, *arguments)))
            bar.update(min(size, len(ys) - first))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[: len(ys)], *parts)


def axes_for(batched: bool, per_run_inputs: bool, mesh: Mesh | None) -> Axes:
    """Those of the readings, in a call that takes one run or a batch."""
    if not batched and (per_run_inputs or mesh is not None):
        raise ValueError("per_run_inputs and mesh apply to a batch, but batched is False. Pass batched=True.")
    return BATCH if batched else ONE_RUN


def runs_in(data: Data) -> int | None:
    """None for a single run."""
    if not data.is_batch:
        return None
    require_steps(data.ys, 2)
    return len(data.ys)


def execute_on(
    data: Data, alone: Route, report: Report, method: Method, key: Given, mesh: Mesh | None, progress: bool = False
) -> Result:
    """`execute` for one run or a batch. `alone` is the route of one run, and the key has been checked."""
    if not data.is_batch:
        return execute(alone, report, method, *data.arrays, key)
    if not is_traced(data.ys) and getattr(data.ys, "is_fully_addressable", True):
        method = method.for_batch(data.ys)
    mesh = as_mesh(mesh)
    together = None if has_own_stamps(data.model) else alone.for_batch(method, data, key, mesh)
    route = EachRun(mesh, alone) if together is None else together
    route = updated(route, axes=2, own_inputs=data.own_inputs, ahead=alone.ahead, most_rows=alone.most_rows)
    if mesh is not None:  # results that lie on several devices stay there, and so cannot be cut after padding
        route = updated(route, devices=mesh.shape.get(RUNS, 1), most_rows=0)
    return (_with_progress if progress else execute)(route, report, method, *data.arrays, key)


def run_batch(
    method: Method,
    model: Model,
    ys: Given,
    *,
    key: Given = None,
    inputs: Inputs = None,
    times: Given = None,
    per_run_inputs: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Filter many sequences at once. Each has its own gaps.

    With either KCQF all runs share one ensemble, and each equals `run` with the same seed. With another sampling
    method run i has the seed `jax.random.split(key, runs)[i]`.

    Args:
        method: a filter.
        model: the system.
        ys: readings with the axes (runs, steps) before a reading's own, or a dict of named channels. It may also be a
            list of sequences, a pandas object indexed by run and time, or an xarray object with a time dimension.
        key: a random seed from `jax.random.key`, or one for each run, for the methods that sample.
        inputs: as for `run`. The runs share them.
        times: as for `run`: one row of stamps for all runs, or one for each. Runs with their own share no ensemble.
        per_run_inputs: `inputs` has a runs axis first. Each run then needs an ensemble of its own.
        mesh: devices to work on, with an axis named "runs", one named "samples", or both.
        progress: show a progress bar.

    Returns:
        An `Estimate` with the leading axes (runs, steps).

    Example:
        >>> truth = kx.simulate(model, 100, runs=8, key=key)
        >>> kx.run_batch(kx.EKF(), model, truth.measurements).mean.shape
        (8, 100)
    """
    check_pair(method, model)
    data = gather(model, ys, inputs, BATCH, own_inputs=per_run_inputs, times=times)
    key = key_for(method, key, runs_in(data))
    return deliver(execute_on(data, Filtering(), Report(), method, key, mesh, progress).by_row, data)
