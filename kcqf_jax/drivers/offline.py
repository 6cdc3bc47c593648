"""Filter, smooth, forecast or score one recorded sequence."""

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._support.checks import count
from .._support.trees import take
from .._support.types import Given, Inputs, MaybeKey, PerStep
from ..estimate import Estimate
from ..method import Method
from ..model import Model
from .arguments import check_pair, key_for
from .batch import estimate_batch
from .channels import Data, one_sequence
from .labels import following
from .report import deliver, warn_about
from .results import finish
from .shapes import bind_to_data, clean


@eqx.filter_jit
def _filter_one(
    method: Method, model: Model, ys: Float[Array, "..."], inputs: Inputs, key: MaybeKey, smooth: bool, ahead: int
) -> Estimate:
    system, ys = bind_to_data(method, model, ys, inputs, 1, ahead=ahead)
    ys, status = clean(system, ys, inputs)
    estimate = (method.smooth if smooth else method.filter)(system, ys, inputs, key)
    estimate, _ = finish(method, system, estimate, status, take(inputs, 0), smoothed=smooth)
    return take(estimate, slice(-ahead, None)) if ahead else estimate


def estimate_one(
    method: Method, model: Model, data: Data, key: Given, smooth: bool = False, ahead: int = 0
) -> Estimate:
    return _filter_one(method, model, data.ys, data.inputs, key_for(method, key), smooth, ahead)


def run(method: Method, model: Model, ys: Given, *, key: Given = None, inputs: Inputs = None) -> Estimate:
    """Estimate the state at each step from the readings up to it.

    Args:
        method: a filter, such as `kx.KCQF(n_samples=2048, n_keys=3)`.
        model: the system.
        ys: readings of shape (K,) or (K, channels): an array, list or pandas object. NaN marks a gap.
        key: a JAX key, for the methods that sample.
        inputs: any pytree of arrays with K rows. Row i is the u of both functions for `ys[i]`.

    Outside `jit`, a run with bad steps gives one `FilterWarning`.
    """
    check_pair(method, model)
    data = one_sequence(model, ys, inputs)
    return deliver(estimate_one(method, model, data, key), data.index)


def smooth(method: Method, model: Model, ys: Given, *, key: Given = None, inputs: Inputs = None) -> Estimate:
    """As `run`, but with later readings too.

    The KCQF takes its keys from a window on each side of the step. The Gaussian filters pass backward.
    """
    check_pair(method, model)
    data = one_sequence(model, ys, inputs)
    return deliver(estimate_one(method, model, data, key, smooth=True), data.index)


def forecast(
    method: Method, model: Model, ys: Given, *, steps: int, key: Given = None, inputs: Inputs = None
) -> Estimate:
    """Estimate the states of the `steps` steps after the data. `inputs` must cover those steps too."""
    check_pair(method, model)
    data, steps = one_sequence(model, ys, inputs), count("steps", steps)
    return deliver(estimate_one(method, model, data, key, ahead=steps), following(data.index, steps))


def log_likelihood(
    method: Method,
    model: Model,
    ys: Given,
    *,
    key: Given = None,
    inputs: Inputs = None,
    batched: bool = False,
    per_run_inputs: bool = False,
    mesh: Mesh | None = None,
    per_step: bool = False,
) -> PerStep:
    """log p(ys), as the method sees it; -inf, and never NaN, where it fails.

    The KCQF's is the sum of log p(y_k | the keys of step k that are older). With `batched`, `ys` is as for
    `run_batch`, whose other options then apply, and the result has an entry for each run.
    """
    check_pair(method, model)
    method = method.for_likelihood()
    if batched:
        estimate = estimate_batch(method, model, ys, key, inputs, per_run_inputs, mesh)
    elif per_run_inputs or mesh is not None:
        raise ValueError("per_run_inputs and mesh apply to a batch, but batched is False. Pass batched=True.")
    else:
        estimate = estimate_one(method, model, one_sequence(model, ys, inputs), key)
    if estimate.log_likelihood is None:
        raise TypeError(f"method must have a likelihood, but {type(method).__name__} gives none.")
    warn_about(estimate.status)
    return estimate.log_likelihood if per_step else estimate.log_likelihood.sum(-1)
