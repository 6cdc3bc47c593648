"""Filter, smooth or score one recorded sequence."""

import equinox as eqx
import jax.numpy as jnp
from jax.sharding import Mesh

from .._support.tracing import is_abstract
from .._support.trees import updated
from .._support.types import Given, Inputs, PerStep
from ..data import Data, gather, read_times
from ..engine.system import System
from ..estimate import Estimate, changed
from ..health.rows import Rows
from ..method import Method, SharesSamples, Smoother
from ..method.abilities import is_stepwise, require_ability, require_distributions
from ..model import Model
from .arguments import check_pair, key_for
from .batch import Filtering, axes_for, execute_on, runs_in
from .pipeline import Hook, Report, Result, Route, execute
from .report import deliver, labelled, warn_about


class Smoothing(Route):
    def hook(self, method: Method) -> Hook:
        return method.smooth

    def for_batch(self, method: Method, data: Data, key: Given, mesh: Mesh | None) -> Route | None:
        is_shared = isinstance(method, SharesSamples) and is_stepwise(method) and not data.own_inputs
        is_shared = is_shared and key is not None and key.ndim == 0
        return _SharedSmoothing(looks_back=True) if is_shared and mesh is None else None


class _SharedSmoothing(Route):
    """Smooth a batch with one ensemble."""

    def hook(self, method: Method) -> Hook:
        assert isinstance(method, SharesSamples)
        return method.smooth_batch


class Likelihood(Report):
    """Each row's term and status, and the sum of the terms."""

    with_status: bool = eqx.field(static=True)

    def asking(self, system: System) -> System:
        return updated(system, wants_status=self.with_status)

    def lacks_predictions(self, estimate: Estimate) -> bool:
        return estimate.log_likelihood is None

    def result(self, system: System, estimate: Estimate, rows: Rows, key: Given) -> Result:
        terms = estimate.log_likelihood
        assert terms is not None
        if system.data_rows is not None:
            terms = jnp.where(jnp.broadcast_to(rows.numbers < system.data_rows, terms.shape), terms, 0)
        return Result((terms, estimate.status if self.with_status else None), terms.sum(-1))


def run(
    method: Method, model: Model, ys: Given, *, key: Given = None, inputs: Inputs = None, times: Given = None
) -> Estimate:
    """Estimate the state at each step from the readings up to it.

    Outside `jit`, a run with bad steps gives one `FilterWarning`.

    Args:
        method: a filter, such as `kx.CellKCQF(4096)` or `kx.EKF()`.
        model: the system.
        ys: the readings, with the steps first: an array, a list, or a pandas, Polars, Arrow or xarray object.
            Named channels may be a dict, or a frame's columns. NaN marks a gap.
        key: a random seed from `jax.random.key`, for the methods that sample.
        inputs: any pytree of arrays with a row for each step. Row i is the u of both functions for `ys[i]`.
            A frame gives a vector, or a dict if the model asks for its columns by name. For a model with
            `timed=True`, a Series may have stamps of its own, and each of those gets a row in the result.
        times: each row's stamp, as numbers or dates, in order. A model that needs stamps and gets none takes them from
            the data's index or time column.

    Returns:
        An `Estimate` with the leading axis (steps,).

    Example:
        >>> estimate = kx.run(kx.EKF(), model, flow)
        >>> print(f"{estimate.mean[-1]:.0f} +/- {estimate.std[-1]:.0f}")
        798 +/- 63
    """
    check_pair(method, model)
    data = gather(model, ys, inputs, times=times)
    return deliver(execute(Filtering(), Report(), method, *data.arrays, key_for(method, key)).by_row, data)


def smooth(
    method: Method,
    model: Model,
    ys: Given,
    *,
    key: Given = None,
    inputs: Inputs = None,
    times: Given = None,
    at: Given = None,
    batched: bool = False,
    per_run_inputs: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the state at each step from later readings too.

    The `KCQF` takes its key readings from each side of the step. The particle filter looks back along its
    ancestry, and the others pass backward. `PGM` cannot smooth.

    Args:
        method: a filter.
        model: the system.
        ys: the readings, as for `run`.
        key: a random seed from `jax.random.key`, for the methods that sample.
        inputs: as for `run`.
        times: as for `run`, or for `run_batch`.
        at: the times to estimate at, in any order, in place of the data's. None may lie before the first stamp. In a
            batch it is one row for all runs, or one for each.
        batched: `ys` has a runs axis, as for `run_batch`. The runs get their seeds as they do there.
        per_run_inputs: as for `run_batch`.
        mesh: devices to share the runs among, with one axis named "runs".

    Returns:
        An `Estimate` with the leading axis (steps,), or with `batched` the axes (runs, steps).

    Example:
        >>> print(round(float(kx.smooth(kx.EKF(), model, flow).std[50])))
        48
    """
    check_pair(method, model)
    require_ability(method, Smoother, "smooth")
    axes = axes_for(batched, per_run_inputs, mesh)
    at = None if at is None else read_times("at", at, axes)
    data = gather(model, ys, inputs, axes, own_inputs=per_run_inputs, times=times, at=at)
    key = key_for(method, key, runs_in(data))
    estimate = execute_on(data, Smoothing(looks_back=True), Report(), method, key, mesh).by_row
    warn_about(estimate.status)
    return labelled(changed(data.at_wanted_times(estimate), status=data.status_at_wanted_times(estimate.status)), data)


def log_likelihood(
    method: Method,
    model: Model,
    ys: Given,
    *,
    key: Given = None,
    inputs: Inputs = None,
    times: Given = None,
    batched: bool = False,
    per_run_inputs: bool = False,
    mesh: Mesh | None = None,
    per_step: bool = False,
) -> PerStep:
    """The log density of the readings, as the method sees it. It is -inf, and never NaN, where the filter fails.

    The `KCQF` conditions each step's term only on that step's older key readings.

    Args:
        method: a filter.
        model: the system.
        ys: the readings, as for `run`.
        key: a random seed from `jax.random.key`, for the methods that sample.
        inputs: as for `run`.
        times: as for `run`, or for `run_batch`.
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
    require_distributions(method, "log_likelihood")
    # Only a warning would show the status, and under `jit` there can be none.
    warns = not is_abstract((method, model, ys, inputs, key, times))
    (terms, status), total = scored(method, model, ys, key, inputs, times, batched, per_run_inputs, mesh, warns)
    if warns:
        warn_about(status)
    return terms if per_step else total


def scored(
    method: Method,
    model: Model,
    ys: Given,
    key: Given,
    inputs: Inputs,
    times: Given,
    batched: bool,
    per_run_inputs: bool,
    mesh: Mesh | None,
    with_status: bool,
) -> Result:
    """For the arguments of `log_likelihood`: each step's term and status, and the sum of the terms."""
    data = gather(model, ys, inputs, axes_for(batched, per_run_inputs, mesh), own_inputs=per_run_inputs, times=times)
    key = key_for(method, key, runs_in(data))
    return execute_on(data, Filtering(), Likelihood(with_status), method.for_likelihood(), key, mesh)
