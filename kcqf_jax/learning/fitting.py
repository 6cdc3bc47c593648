"""Maximum likelihood: choose how to climb, show the progress, and report."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import jax.numpy as jnp
import optax
from jaxtyping import Array

from .._support.calls import explaining_derivatives
from .._support.checks import count, import_extra, is_traced
from .._support.trees import updated
from .._support.types import Given, Inputs, Tree, Vector
from ..drivers.report import warn_about
from ..method import Method
from ..model import Model
from ..status import warn
from .convergence import NOT_CONVERGED, away_from_an_edge, warn_about_descent
from .descent import Descent, descend, first_descent
from .objective import Objective, gathered_objective
from .result import Fit
from .steppers import OwnRates, RatesThenPolish, Stepper, UsersOptimizer
from .surface import explore, first_search, is_precise

Advance = Callable[[Callable[..., Tree], Tree, int], Tree]  # (the loop, its state, the step to stop before)
Found = tuple[Vector, Array, Array]  # the fields of `Fit`, with the parameters as a vector


@contextlib.contextmanager
def _advancing(steps: int, progress: bool) -> Iterator[Advance]:
    if not progress:
        yield lambda loop, state, until: loop(state, jnp.int32(until))
        return
    with import_extra("tqdm.auto", "progress").tqdm(total=steps, unit="step") as bar:

        def in_strides(loop: Callable[..., Tree], state: Tree, until: int) -> Tree:
            for end in [*range(int(state.number) + 1, until, -(-steps // 100)), until]:
                state = loop(state, jnp.int32(end))
                bar.set_postfix(loss=f"{state.losses[-1]:.4f}", refresh=False)
                bar.update(min(int(state.number), steps) - bar.n)
            return state

        yield in_strides


def _descended(objective: Objective, stepper: Stepper, start: Vector, steps: int, advance: Advance) -> Descent:
    descent, loop = first_descent(stepper, start, steps), partial(descend, objective, stepper)
    if isinstance(stepper, RatesThenPolish):
        descent = advance(loop, descent, steps - steps // 4)
        descent = descent.again_from(descent.good.point, stepper.handed_over(descent.good_state))
    return advance(loop, descent, steps + 1)


def _by_gradient(objective: Objective, start: Vector, optimizer: Given, steps: int, advance: Advance) -> Found:
    objective = updated(objective, method=objective.method.for_training())
    if optimizer is not None:
        stepper = UsersOptimizer(optimizer, objective.layout)
    else:
        stepper = OwnRates(noisy=True) if objective.noisy else RatesThenPolish(objective.rows)
    descent = _descended(objective, stepper, start, steps, advance)
    for _ in range(len(start) * (isinstance(stepper, RatesThenPolish) and not is_traced(descent))):
        if (better := away_from_an_edge(objective, stepper, descent)) is None:
            break
        descent = _descended(objective, stepper, better, steps, advance)
    point, tail = descent.good.point, descent.tail
    if optimizer is None and objective.noisy:
        point = jnp.where(tail.count > 0, tail.point / jnp.maximum(tail.count, 1), point)
    if not is_traced(descent):
        warn_about_descent(objective, stepper, descent, point, routine=steps // 10 if optimizer is None else 0)
    return point, descent.losses, descent.skipped


def _by_values(objective: Objective, start: Vector, steps: int, advance: Advance) -> Found:
    climbing = jnp.asarray(True)
    search = advance(partial(explore, objective, climbing=climbing), first_search(start, steps), steps)
    if not is_traced(search) and not is_precise(search, climbing):
        noise = f"the likelihood's noise is {search.fitted.noise:.2g}, and should be below 1. More samples lower it"
        warn(NOT_CONVERGED.format(noise if jnp.isfinite(search.values).any() else "no point had a finite likelihood"))
    return search.centre, search.losses, jnp.isinf(search.losses).sum()


def fit(
    method: Method,
    build: Callable[[Tree], Model],
    params: Tree,
    ys: Given,
    *,
    key: Given = None,
    batched: bool = False,
    inputs: Inputs = None,
    times: Given = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    batch_size: int | None = None,
    per_run_inputs: bool = False,
    progress: bool = False,
    gradient: bool = True,
    states: Given = None,
    prior: Tree = None,
) -> Fit:
    """Maximise over `params` the likelihood of `ys`, or the density that the filter gives the true `states`.

    Outside `jit` it gives a `FilterWarning` if it has not converged, if a parameter got no gradient, or if the filter
    flags steps at the fitted parameters.

    Args:
        method: any filter.
        build: a function from parameters to the `Model`.
        params: where to start: any pytree, Equinox modules too. Its floats and float arrays are fitted.
        ys: the readings, as for `run`.
        key: a random seed from `jax.random.key`, for the methods that sample. Each step draws anew.
        batched: `ys` has a runs axis, as for `run_batch`.
        inputs: as for `run`.
        times: as for `run`, or for `run_batch`.
        optimizer: any Optax optimiser, whose last step is then the answer. By default each parameter finds its own
            rate. The last steps are then averaged, or for a method that draws nothing L-BFGS finishes.
        steps: the most steps to take.
        batch_size: how many runs to draw for each step; all by default.
        per_run_inputs: as for `run_batch`.
        progress: show a progress bar.
        gradient: False goes by the likelihood's values alone, for counts, regimes and simulators. Each step then
            evaluates 16 or more parameter values at once, and fits a quadratic to them. It takes up to 20 floats.
        states: the true states, with NaN where they are not known. The loss is then
            `kx.metrics.negative_log_density`. Use this to train a `LogDensity` that is not normalised, since its
            likelihood has no maximum.
        prior: a law for each float of `params`, as for `infer`, or None for one that is left free. The result is then
            the posterior's mode. It lies within each law's support, or at its edge, as a variance of 0 does.

    Returns:
        A `Fit`.

    Example:
        >>> result = kx.fit(kx.EKF(), build, {"q": 1000.0, "r": 10_000.0}, flow)
        >>> print(round(float(result.params["r"]), -3))
        15000.0
    """
    steps = count("steps", steps)
    if not gradient and optimizer is not None:
        raise ValueError("optimizer must be None with gradient=False, which has no gradient to give it.")
    data = ys, key, inputs, times, batched, per_run_inputs, batch_size, states
    objective, start, _ = gathered_objective("fit", method, build, params, *data, prior)
    with _advancing(steps, progress) as advance, explaining_derivatives():
        if gradient:
            point, losses, skipped = _by_gradient(objective, start, optimizer, steps, advance)
        else:
            point, losses, skipped = _by_values(objective, start, steps, advance)
    if not is_traced(point):
        warn_about(objective.status(point), "that is the filter at the fitted parameters")
    return Fit(objective.params(point), losses, skipped)
