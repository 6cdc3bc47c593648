"""Measures of a filter against the truth. Each takes a result, of one run or a batch, and true states.

A true value that is NaN is not known, and is skipped. The error of an angle is taken the short way round, and that of
a rotation is three angles about the estimate's axes.
"""

import time
import warnings
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jaxtyping import Bool, Float

from ._support.checks import import_extra, is_traced, require
from ._support.numerics import safe_divide, safe_sqrt
from ._support.roots import invertible, masked_covariance, psd_cholesky
from ._support.types import External, Given, Inputs, PerStep, Scalar, Square, Tree, Vector
from .drivers import Simulation, run_batch, simulate
from .drivers.truth import as_true_states, errors_of, log_densities_at, mean_loss
from .estimate import Estimate, layout_of_estimate, space_of_estimate
from .method import Method
from .method.abilities import require_distributions
from .model import Model
from .sets import SetEstimate
from .status import FilterWarning, warn

__all__ = [
    "compare",
    "containment",
    "coverage",
    "mean_rms_error",
    "mean_width",
    "nees",
    "negative_log_density",
    "rms_error",
]


def _require_estimate(estimate: Given) -> None:
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate must be a kx.Estimate, and comes before the truth, but got {type(estimate).__name__}."
            + " For a set, use kx.metrics.containment and mean_width." * isinstance(estimate, SetEstimate)
        )


def _errors(estimate: Estimate, truth: Given) -> tuple[PerStep, Bool[Array, "..."]]:
    """The errors, with the axes of the status and then one for the components, and which are known. Others are 0."""
    _require_estimate(estimate)
    states = as_true_states(estimate, truth)
    if not is_traced(states) and jnp.isnan(states).all():
        warn("truth is NaN throughout, so there is no error to measure, and the result is NaN.")
    errors, known = errors_of(space_of_estimate(estimate), states, layout_of_estimate(estimate).pack(estimate.mean))
    return -errors, known


def _mean_squares(estimate: Estimate, truth: Given) -> tuple[Float[Array, " steps"], Bool[Array, " steps"]]:
    """Each step's mean squared error, over the runs that know each component, and whether any does."""
    errors, known = (jnp.atleast_2d(values) for values in _errors(estimate, truth))
    squares, runs = (values.reshape(-1, *errors.shape[-2:]).sum(0) for values in (errors**2, known.astype(float)))
    return safe_divide(squares, runs).sum(-1), (runs > 0).any(-1)


def rms_error(estimate: Estimate, truth: Given) -> Float[Array, " steps"]:
    """At each step, the root mean square over runs of the error's length.

    Args:
        estimate: of one run or a batch.
        truth: the true states, shaped as `estimate.mean`; or the `Simulation` that holds them.

    Returns:
        An array of shape (steps,). It is NaN at a step whose truth is not known.

    Example:
        >>> truth = kx.simulate(model, 100, runs=8, key=key)
        >>> estimates = kx.run_batch(kx.EKF(), model, truth.measurements)
        >>> kx.metrics.rms_error(estimates, truth).shape
        (100,)
    """
    squares, known = _mean_squares(estimate, truth)
    return jnp.where(known, safe_sqrt(squares), jnp.nan)


def mean_rms_error(estimate: Estimate, truth: Given) -> Scalar:
    """The mean of `rms_error` over the steps. It grows a little with the number of runs.

    Args:
        estimate: of one run or a batch.
        truth: the true states, shaped as `estimate.mean`; or the `Simulation` that holds them.

    Returns:
        A scalar.

    Example:
        >>> truth = kx.simulate(model, 100, runs=8, key=key)
        >>> estimates = kx.run_batch(kx.EKF(), model, truth.measurements)
        >>> bool(kx.metrics.mean_rms_error(estimates, truth) < 123)  # which the readings alone would give
        True
    """
    squares, known = _mean_squares(estimate, truth)
    return safe_sqrt(squares).mean(where=known)


def nees(estimate: Estimate, truth: Given) -> PerStep:
    """The normalised estimation error squared of every step. For an honest filter its mean is the state's size.

    An error in a direction of zero variance gives inf, and one of infinite variance 0. Only the components whose truth
    is known count, and a step with none gives NaN.

    Args:
        estimate: of one run or a batch.
        truth: the true states, shaped as `estimate.mean`; or the `Simulation` that holds them.

    Returns:
        An array of shape (steps,) or (runs, steps).

    Example:
        >>> truth = kx.simulate(model, 100, runs=8, key=key)
        >>> estimates = kx.run_batch(kx.EKF(), model, truth.measurements)
        >>> round(float(kx.metrics.nees(estimates, truth).mean()))
        1
    """
    errors, known = _errors(estimate, truth)
    size = errors.shape[-1]

    def of_step(error: Vector, known: Bool[Array, " n"], cov: Square) -> Scalar:
        known &= jnp.diag(cov) != jnp.inf
        error, cov = jnp.where(known, error, 0), masked_covariance(cov, known)
        root = psd_cholesky(cov)
        null = jnp.diag(root) == 0
        whitened = jax.scipy.linalg.solve_triangular(invertible(root), error, lower=True)
        unexplained = jnp.abs(whitened) > 1e-3 * jnp.sqrt(jnp.diag(cov))
        return jnp.where(null, jnp.where(unexplained, jnp.inf, 0), whitened**2).sum()

    squares = jax.vmap(of_step)(errors.reshape(-1, size), known.reshape(-1, size), estimate.cov.reshape(-1, size, size))
    return jnp.where(known.any(-1), squares.reshape(errors.shape[:-1]), jnp.nan)


def coverage(estimate: Estimate, truth: Given, level: float = 0.95) -> Scalar:
    """The share of true values, over runs, steps and components, inside the Gaussian interval of that level.

    Args:
        estimate: of one run or a batch.
        truth: the true states, shaped as `estimate.mean`; or the `Simulation` that holds them.
        level: the probability of the interval.

    Returns:
        A scalar.

    Example:
        >>> truth = kx.simulate(model, 100, runs=8, key=key)
        >>> estimates = kx.run_batch(kx.EKF(), model, truth.measurements)
        >>> bool(kx.metrics.coverage(estimates, truth) > 0.9)
        True
    """
    require("level", level, lambda p: (p > 0) & (p < 1), "between 0 and 1")
    (errors, known), std = _errors(estimate, truth), layout_of_estimate(estimate).of_errors.pack(estimate.std)
    return jnp.mean(jnp.abs(errors) <= stats.norm.ppf((1 + level) / 2) * std, where=known)


def _require_set(estimate: Given) -> None:
    if not isinstance(estimate, SetEstimate):
        raise TypeError(
            f"estimate must come from kx.ZonotopeFilter or kx.BoxFilter, but got {type(estimate).__name__}. For a "
            "distribution, use kx.metrics.coverage."
        )


def containment(estimate: SetEstimate, truth: Given) -> Scalar:
    """The share of steps, over all runs, at which every known true value lies within its bounds.

    Args:
        estimate: a set, of one run or a batch.
        truth: the true states, shaped as `estimate.lower`; or the `Simulation` that holds them.

    Returns:
        A scalar. It is 1 if the model and its bounds are right.

    Example:
        >>> drifting = kx.systems.linear(1.0, kx.Bounded(-1, 1), 1.0, kx.Bounded(-2, 2), initial=kx.Bounded(0, 9))
        >>> truth = kx.simulate(drifting, 50, key=key, at_bounds=0.5)
        >>> float(kx.metrics.containment(kx.run(kx.BoxFilter(16), drifting, truth.measurements), truth))
        1.0
    """
    _require_set(estimate)
    states, layout = as_true_states(estimate, truth), layout_of_estimate(estimate)
    lower, upper, middle = map(layout.pack, (estimate.lower, estimate.upper, estimate.middle))
    states, known = space_of_estimate(estimate).nearest_to(middle, states, -1), ~jnp.isnan(states)
    if not is_traced(known) and not known.any():
        warn("truth is NaN throughout, so there is nothing to contain, and the result is NaN.")
    # Counted as the steps that are outside, since a float32 sum of millions of ones would hide a few.
    return 1 - jnp.sum(((states < lower) | (states > upper)).any(-1)) / jnp.sum(known.any(-1))


def mean_width(estimate: SetEstimate) -> Tree:
    """The width of each component's bounds, averaged over runs and steps. It has a gradient.

    Args:
        estimate: a set, of one run or a batch.

    Returns:
        The state's structure.

    Example:
        >>> drifting = kx.systems.linear(1.0, kx.Bounded(-1, 1), 1.0, kx.Bounded(-2, 2), initial=kx.Bounded(0, 9))
        >>> print(f"{kx.metrics.mean_width(kx.run(kx.BoxFilter(16), drifting, [5.0, 5.0])).max():.1f}")
        4.0
    """
    _require_set(estimate)
    return jax.tree.map(lambda widths: widths.mean(range(estimate.status.ndim)), estimate.width)


def negative_log_density(
    estimate: Estimate, states: Given, *, from_samples: bool | None = None, per_step: bool = False
) -> PerStep:
    """Minus the log density of the true states under the estimates: a loss that rewards honest error bars too.

    Components and steps whose truth is NaN are left out. Where an estimate is not finite, the loss is inf.

    Args:
        estimate: of one run or a batch.
        states: the true states, shaped as `estimate.mean`; or the `Simulation` that holds them.
        from_samples: True puts a Gaussian kernel at each weighted sample, which suits a posterior with several
            peaks. False takes the Gaussian with the estimate's mean and covariance, or with its variances if no more
            is kept. By default the samples are used if the filter has `keep_samples=True`.
        per_step: return each step's loss, which is 0 where nothing is known, and not their mean.

    Returns:
        The mean over the runs and steps at which something is known.

    Example:
        >>> truth = kx.simulate(model, 100, runs=8, key=key)
        >>> estimates = kx.run_batch(kx.EKF(), model, truth.measurements)
        >>> round(float(kx.metrics.negative_log_density(estimates, truth)))
        6
    """
    _require_estimate(estimate)
    if from_samples and estimate.posterior is None:
        raise ValueError("from_samples is True, but the estimate holds no samples. Give the filter keep_samples=True.")
    states = as_true_states(estimate, states, "states")
    if not is_traced(states) and np.isnan(states).all():
        warn("states is NaN throughout, so the loss is 0 whatever the estimate.")
    if per_step:
        return -log_densities_at(estimate, states, from_samples is not False)
    return mean_loss(estimate, states, from_samples is not False)


def _median_nees(estimate: Estimate, truth: Given) -> float | None:
    if not hasattr(estimate, "cov"):
        return None
    return float(jnp.median(nees(estimate, truth)[_errors(estimate, truth)[1].any(-1)]))


def compare(
    methods: Mapping[str, Method | tuple[Method, Model]],
    model: Model,
    *,
    key: Given,
    truth: Simulation | None = None,
    steps: int | None = None,
    runs: int = 100,
    inputs: Inputs = None,
    times: Given = None,
) -> External:
    """Run several methods on the same runs.

    Args:
        methods: a dict by name. A pair (method, model) filters with a model of its own, such as
            `kx.forget_memory(model)`.
        model: the system.
        key: a random seed from `jax.random.key`.
        truth: a `Simulation` with a runs axis. By default one is drawn.
        steps: how many steps to draw, without `truth`.
        runs: how many runs to draw, without `truth`.
        inputs: as for `run`.
        times: as for `run_batch`.

    Returns:
        A DataFrame with a row for each method. Its columns are `mean_rms_error`, the median NEES, the coverage of
        95% intervals, the share of steps that are ok, and the seconds that the compiled batch takes.

    Example:
        >>> list(kx.metrics.compare({"EKF": kx.EKF()}, model, steps=100, runs=8, key=key))
        ['rms_error', 'median_nees', 'coverage', 'ok', 'seconds']
    """
    pandas = import_extra("pandas", "tables")
    if not isinstance(methods, Mapping):
        raise TypeError(f"methods must be a dict from names to methods, but got {type(methods).__name__}.")
    if truth is None:
        if steps is None and times is None:
            raise ValueError("compare needs truth=, a simulation with a runs axis, or steps= to make one.")
        truth = simulate(model, steps=steps, runs=runs, key=key, inputs=inputs, times=times)
    rows = {}
    for name, entry in methods.items():
        method, own_model = entry if isinstance(entry, tuple) else (entry, model)
        require_distributions(method, "compare")
        with warnings.catch_warnings(action="ignore", category=FilterWarning):  # the table has a column for it
            jax.block_until_ready(run_batch(method, own_model, truth.measurements, key=key, inputs=inputs, times=times))
            began = time.perf_counter()
            estimate = jax.block_until_ready(
                run_batch(method, own_model, truth.measurements, key=key, inputs=inputs, times=times)
            )
            seconds = time.perf_counter() - began
        rows[name] = {
            "rms_error": float(mean_rms_error(estimate, truth)),
            "median_nees": _median_nees(estimate, truth),
            "coverage": float(coverage(estimate, truth)),
            "ok": float(estimate.ok.mean()),
            "seconds": seconds,
        }
    return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("method")
