"""Filter many runs at once.

A method whose runs share one ensemble gets the whole batch. Any other filters blocks of runs side by side.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Key

from .._support.checks import import_extra, is_traced
from .._support.trees import even_blocks, pad_rows, take
from .._support.types import Given, Inputs, Tree
from ..estimate import Estimate
from ..method import UNSPLIT, Method, Split
from ..model import Model
from .arguments import check_pair, key_for
from .channels import many_sequences
from .report import deliver
from .results import finish
from .shapes import bind_to_data, check_inputs, clean, require_steps
from .sharding import as_mesh, over_mesh

_PROGRESS_UPDATES = 20


def _key_for_each_run(method: Method, key: Key[Array, "..."] | None, runs: int) -> Key[Array, "..."] | None:
    """A key for each run, unless one is to serve them all."""
    return key if key is None or key.ndim or method.shares_samples else jax.random.split(key, runs)


@eqx.filter_jit
def _filter_runs(
    method: Method,
    model: Model,
    ys: Float[Array, "..."],
    inputs: Inputs,
    key: Given,
    own_inputs: bool,
    mesh: Mesh | None,
) -> Estimate:
    system, ys = bind_to_data(method, model, ys, inputs, 2, own_inputs)
    ys, status = clean(system, ys, inputs, own_inputs)
    key = _key_for_each_run(method, key, len(ys))
    together = method.shares_samples and not own_inputs and key is not None and key.ndim == 0
    if key is not None and key.ndim == 0 and not together:
        key = jnp.broadcast_to(key, (len(ys),))

    def on_device(common: Tree, runs: Tree, split: Split) -> Estimate:
        method, system, shared_inputs, shared_key = common
        ys, run_inputs, random_keys = runs
        if together:
            return method.filter_batch(system, ys, shared_inputs, shared_key, split)
        if split.axis is not None:
            raise ValueError(
                "mesh can split the samples only where all runs share them: with either KCQF, one key and shared "
                "inputs. Use a mesh whose only axis is 'runs'."
            )
        return method.filter_each(system, ys, run_inputs if own_inputs else shared_inputs, random_keys, own_inputs)

    common = (method, system, None if own_inputs else inputs, key if together else None)
    runs = (ys, inputs if own_inputs else None, None if together else key)
    estimate = on_device(common, runs, UNSPLIT) if mesh is None else over_mesh(on_device, mesh, common, runs)
    return finish(method, system, estimate, status, take(take(inputs, 0), 0) if own_inputs else take(inputs, 0))[0]


def _with_progress(
    method: Method, model: Model, ys: Given, inputs: Inputs, key: Given, own_inputs: bool, mesh: Mesh | None
) -> Estimate:
    """The same result, from equal chunks of runs that share one compilation."""
    if is_traced((method, model, ys, inputs, key)):
        raise ValueError("progress=True needs a call outside jit, vmap and grad. Pass progress=False here.")
    if own_inputs:
        check_inputs(inputs, ys.shape[:2])
    key = _key_for_each_run(method, key, len(ys))
    key_per_run = key is not None and key.ndim == 1
    _, size = even_blocks(len(ys), -(-len(ys) // _PROGRESS_UPDATES))

    def chunk(tree: Tree, first: int) -> Tree:
        return pad_rows(take(tree, slice(first, first + size)), size)

    parts = []
    with import_extra("tqdm.auto", "progress").tqdm(total=len(ys), unit="run") as bar:
        for first in range(0, len(ys), size):
            chunk_inputs = chunk(inputs, first) if own_inputs else inputs
            arguments = (chunk(ys, first), chunk_inputs, chunk(key, first) if key_per_run else key)
            parts.append(jax.block_until_ready(_filter_runs(method, model, *arguments, own_inputs, mesh)))
            bar.update(min(size, len(ys) - first))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[: len(ys)], *parts)


def estimate_batch(
    method: Method,
    model: Model,
    ys: Given,
    key: Given,
    inputs: Inputs,
    own_inputs: bool,
    mesh: Mesh | None,
    progress: bool = False,
) -> Estimate:
    ys, inputs, _ = many_sequences(model, ys, inputs, own_inputs)
    require_steps(ys, 2)
    if not is_traced(ys) and getattr(ys, "is_fully_addressable", True):
        method = method.for_batch(ys)
    call = _with_progress if progress else _filter_runs
    return call(method, model, ys, inputs, key_for(method, key, len(ys)), bool(own_inputs), as_mesh(mesh))


def run_batch(
    method: Method,
    model: Model,
    ys: Given,
    *,
    key: Given = None,
    inputs: Inputs = None,
    per_run_inputs: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Filter many sequences at once. Each has its own gaps.

    With either KCQF all runs share one ensemble, and each equals `run` with the same key. With another sampling
    method run i has the key `jax.random.split(key, runs)[i]`.

    Args:
        method: a filter.
        model: the system.
        ys: readings of shape (runs, steps) or (runs, steps, channels), or a dict of named channels.
        key: a JAX key, or one for each run, for the methods that sample.
        inputs: as for `run`. The runs share them.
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
    return deliver(estimate_batch(method, model, ys, key, inputs, per_run_inputs, mesh, progress))
