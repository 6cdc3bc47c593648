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

    Outside `jit`, a run with bad steps gives one `FilterWarning`.

    Args:
        method: a filter, such as `kx.CellKCQF(4096)` or `kx.EKF()`.
        model: the system.
        ys: readings of shape (steps,) or (steps, channels): an array, a list, or a pandas or Polars object. Named
            channels may be a dict, or a frame's columns. NaN marks a gap.
        key: a JAX key, for the methods that sample.
        inputs: any pytree of arrays with a row for each step. Row i is the u of both functions for `ys[i]`.

    Returns:
        An `Estimate` with the leading axis (steps,).

    Example:
        >>> estimate = kx.run(kx.EKF(), model, flow)
        >>> print(f"{estimate.mean[-1]:.0f} +/- {estimate.std[-1]:.0f}")
        798 +/- 63
    """
    check_pair(method, model)
    data = one_sequence(model, ys, inputs)
    return deliver(estimate_one(method, model, data, key), data.index)


def smooth(method: Method, model: Model, ys: Given, *, key: Given = None, inputs: Inputs = None) -> Estimate:
    """Estimate the state at each step from later readings too.

    The `KCQF` takes its keys from a window on each side of the step. The particle filter looks back along its
    ancestry, and the others pass backward. `PGM` cannot smooth.

    Args:
        method: a filter.
        model: the system.
        ys: the readings, as for `run`.
        key: a JAX key, for the methods that sample.
        inputs: as for `run`.

    Returns:
        An `Estimate` with the leading axis (steps,).

    Example:
        >>> print(round(float(kx.smooth(kx.EKF(), model, flow).std[50])))
        48
    """
    check_pair(method, model)
    data = one_sequence(model, ys, inputs)
    return deliver(estimate_one(method, model, data, key, smooth=True), data.index)


def forecast(
    method: Method, model: Model, ys: Given, *, steps: int, key: Given = None, inputs: Inputs = None
) -> Estimate:
    """Estimate the states after the data.

    Args:
        method: a filter.
        model: the system. A noise of fixed length must cover the steps ahead too.
        ys: the readings, as for `run`.
        steps: how many steps to look ahead.
        key: a JAX key, for the methods that sample.
        inputs: with a row for each reading, and then one for each step ahead.

    Returns:
        An `Estimate` with the leading axis (steps,). Its `index` continues a regular index of dates.

    Example:
        >>> kx.forecast(kx.EKF(), model, flow, steps=10).mean.shape
        (10,)
    """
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
    """The log density of the readings, as the method sees it. It is -inf, and never NaN, where the filter fails.

    The `KCQF`'s is the sum of log p(y_k, given the keys of step k that are older).

    Args:
        method: a filter.
        model: the system.
        ys: the readings, as for `run`.
        key: a JAX key, for the methods that sample.
        inputs: as for `run`.
        batched: `ys` has a runs axis, as for `run_batch`.
        per_run_inputs: as for `run_batch`.
        mesh: as for `run_batch`.
        per_step: return each step's term, and not their sum.

    Returns:
        A scalar. `batched` adds an axis (runs,), and `per_step` after that an axis (steps,).

    Example:
        >>> print(f"{kx.log_likelihood(kx.EKF(), model, flow):.1f}")
        -638.8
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
