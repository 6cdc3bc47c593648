"""The call, and its advice."""

import dataclasses
from collections.abc import Callable

import jax

from .._support.checks import count, require
from .._support.tracing import is_abstract
from .._support.types import Given, Inputs
from ..data import gather
from ..drivers.arguments import check_pair, checked_key
from ..drivers.batch import axes_for
from ..drivers.report import labelled
from ..kalman import EKF, Iterated
from ..method import Method, Smoother
from ..method.abilities import require_ability, require_distributions
from ..model import Model
from .answers import Question
from .reference import REPEATS, Family, Limits, Reference, families_for, grown
from .result import Verification, measured


def _better_method(method: Method, question: Question, reference: Reference, limits: Limits) -> str:
    """It names only what has been run on these data. The iterated Kalman filter is the cheapest that may do."""
    is_gaussian = question.data.model.measurement_noise.gaussian
    rival, call = Iterated(EKF(None)), "kx.Iterated(kx.EKF())"
    if not is_gaussian:  # outliers side by side settle slowly
        rival = Iterated(EKF(None, update="density"), max_iterations=50)
        call = 'kx.Iterated(kx.EKF(update="density"), max_iterations=50)'
    forgetting = " This KCQF uses only its key readings, so more of those may do too." * method.forgets_readings
    try:
        rival.check(question.data.model)
        found = measured(question.answer_of(rival, None), reference, limits, question.smoothed)
    except ValueError:  # it cannot take every model
        found = None
    if found is not None and found.ok:
        return f"Use {call}, whose means are within {found.mean_error:.2f} on these data.{forgetting}"
    alone = REPEATS**0.5 * reference.mean_error.max()
    return f"Use {reference.call}, whose means have standard errors of up to {alone:.2f} on these data.{forgetting}"


def _why_unsettled(reference: Reference, limits: Limits, max_samples: int) -> str:
    reason = f"its own error is {reference.own_error(limits):.1%} of the tolerance"
    if reference.unsound.any():
        reason += f", and {reference.unsound.sum():,} of its steps are flagged"
    return (
        f"The reference did not settle within max_samples={max_samples:,}: {reason}. So nothing is verified. Raise "
        "max_samples, or verify a shorter stretch of the data. If kx.diagnose finds that the model does not fit, mend "
        "that first."
    )


def verify(
    method: Method,
    model: Model,
    ys: Given,
    *,
    key: Given,
    inputs: Inputs = None,
    times: Given = None,
    batched: bool = False,
    per_run_inputs: bool = False,
    smoothed: bool | None = None,
    tolerance: float = 0.5,
    max_samples: int = 65536,
    reference: Callable[[int], Method] | None = None,
) -> Verification:
    """Measure how far a method is from the exact answer, for this model and these readings.

    The exact answer is the average of eight particle filters. They start with 1,024 particles, and get eight times as
    many until they agree. Their results decide what runs next, so this call cannot be traced.

    Args:
        method: a filter.
        model: the system.
        ys: the readings, as for `run`.
        key: a random seed from `jax.random.key`. The method gets it as it is.
        inputs: as for `run`.
        times: as for `run`, or for `run_batch`.
        batched: `ys` has a runs axis, as for `run_batch`. Every run must pass.
        per_run_inputs: as for `run_batch`.
        smoothed: True checks what `smooth` gives, and False what `run` gives. By default it is True if the method can
            smooth. The likelihood is checked either way.
        tolerance: how many exact standard deviations a mean may be off. An error bar may be off by a factor of
            1 + 2 tolerance. A run's log-likelihood may be off by 2 tolerance, or by that for every 100 steps.
        max_samples: the budget: the most particles that one of the eight may have.
        reference: a function that builds a method with that many samples, to use in place of the particle filter.
            It must be exact in the limit, as `lambda n: kx.ParticleFilter(n, gaussian=["speed"])` can be.

    Returns:
        A `Verification`. Print it for a verdict, or draw it with `kx.plot.verification`.

    Example:
        >>> kx.verify(kx.EKF(), model, flow[:20], key=key, smoothed=False).ok
        True
    """
    check_pair(method, model)
    require_distributions(method, "verify")
    if is_abstract((method, model, ys, inputs, key, times)):
        raise ValueError("verify must be called outside jit, vmap and grad, since its results decide what runs next.")
    require("tolerance", tolerance, lambda share: share > 0, "positive")
    if reference is not None and (isinstance(reference, Method) or not callable(reference)):
        raise TypeError(
            "reference must be a function of the number of samples, such as lambda n: kx.ParticleFilter(n), but got "
            f"{type(reference).__name__}."
        )
    if smoothed := isinstance(method, Smoother) if smoothed is None else bool(smoothed):
        require_ability(method, Smoother, "smooth")
    key, max_samples = checked_key(key, "verify"), count("max_samples", max_samples)
    assert key is not None
    data = gather(model, ys, inputs, axes_for(batched, per_run_inputs, None), own_inputs=per_run_inputs, times=times)
    question, limits = Question(data, smoothed), Limits.of(float(tolerance), data.steps)
    answer = question.answer_of(method, key)
    answer = answer._replace(estimate=labelled(answer.estimate, data))
    families = families_for(question) if reference is None else [Family(reference, "reference({})")]
    exact = grown(question, families, limits, max_samples, jax.random.fold_in(key, 1))
    found = measured(answer, exact, limits, smoothed)
    if not found.settled:
        return dataclasses.replace(found, advice=_why_unsettled(exact, limits, max_samples))
    if found.ok:
        return found
    return dataclasses.replace(found, advice=f"{found.advice} {_better_method(method, question, exact, limits)}")
