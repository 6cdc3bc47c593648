"""The call: check the arguments, choose a sampler, and put its stages together."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._support.calls import explaining_derivatives, filter_jit
from .._support.checks import count
from .._support.draws import as_threefry
from .._support.layout import Layout
from .._support.tracing import outside_transformations
from .._support.trees import take, updated
from .._support.types import Given, Inputs, RandomKey, Tree, Vector
from ..drivers.arguments import check_pair, checked_key
from ..learning.objective import Objective, gathered_objective
from ..learning.priors import Prior
from ..method import Method
from ..method.abilities import require_distributions
from ..model import Model
from ..status import warn
from .chains import Chains, sampled
from .checks import Filtering, Findings, Mixing
from .correction import corrected
from .kernels import Kernel, Metropolis, NoUTurns, blackjax
from .matching import require_all_read, valid_example
from .progress import Progress
from .result import Call, Inference, flattened, labels_of
from .target import Draw, Evaluator, Points, Target
from .tempering import ROUGH, THOROUGH, tempered

_KERNELS: dict[str, Kernel | None] = {"nuts": NoUTurns(), "metropolis": Metropolis(), "smc": None}
_STARTS = 128  # draws of the prior, from which the chains find their start


def _chosen_sampler(sampler: Given, method: Method) -> str:
    if not isinstance(sampler, str) or sampler not in ("auto", *_KERNELS):
        raise ValueError(f"sampler must be one of {['auto', *_KERNELS]}, but got {sampler!r}.")
    if sampler == "nuts" and method.random:
        raise ValueError(
            f'sampler must be "metropolis" or "smc" with {type(method).__name__}, whose likelihood is noisy, but got '
            '"nuts". For NUTS, make a Gaussian filter the method, and pass a particle filter as correct=.'
        )
    return sampler if sampler != "auto" else "metropolis" if method.random else "nuts"


def _exact_target(correct: Given, objective: Objective, point: Vector, model: Model) -> Target:
    if not isinstance(correct, Method):
        raise TypeError(f"correct must be a filter, such as kx.ParticleFilter(1000), but got {correct!r}.")
    check_pair(correct, model)
    require_distributions(correct, "infer")
    correct = correct.for_batch(objective.ys) if objective.batched else correct
    if not (target := Target.of(updated(objective, method=correct), point)).is_exact:
        raise ValueError(
            f"correct must have an unbiased likelihood, but that of this {type(correct).__name__} is approximate. Use "
            "kx.ParticleFilter, without jitter or n_keys, and for a batch without shared_draws."
        )
    return target


@filter_jit
def _draws_of_prior(prior: Prior, key: RandomKey, number: int) -> tuple[Tree, Points]:
    """Their values, and their points."""
    coordinates = jax.vmap(lambda key: prior.coordinates(prior.sample(key)))(jax.random.split(key, number))
    return jax.vmap(prior.values)(coordinates), Layout.of_arrays(coordinates, 1).pack(coordinates)


@filter_jit
def _params_at(objective: Objective, points: Points) -> Tree:
    return jax.vmap(jax.vmap(objective.params))(jnp.asarray(points))


def _weighed_starts(evaluate: Evaluator, points: Points, groups: int, key: RandomKey, progress: Progress) -> Draw:
    found = evaluate(points, key, progress)
    logs = np.reshape(found.log_likelihood, (groups, -1))
    if not np.isfinite(logs).any(1).all():
        raise ValueError(
            f"prior must cover parameters that could have given the readings, but the likelihood is 0 at all of "
            f"{logs.shape[1]:,} draws. Narrow the prior, or use more particles. Look at the status of kx.run, at "
            "parameters that you think likely."
        )
    return Draw(np.reshape(points, (*logs.shape, -1)), logs)


def _evidence(logs: np.ndarray) -> tuple[float, float | None]:
    """From each population's own estimate."""
    total = float(np.logaddexp.reduce(logs) - np.log(len(logs)))
    return total, float(np.exp(logs - total).std(ddof=1) / len(logs) ** 0.5) if len(logs) > 1 else None


def infer(
    method: Method,
    build: Callable[[Tree], Model],
    prior: Tree,
    ys: Given,
    *,
    key: Given,
    draws: int = 1000,
    chains: int = 4,
    sampler: str = "auto",
    correct: Method | None = None,
    warmup: int = 300,
    inputs: Inputs = None,
    times: Given = None,
    batched: bool = False,
    per_run_inputs: bool = False,
    progress: bool = True,
) -> Inference:
    """Draw the parameters from their posterior, given the readings. It needs the extra `infer`.

    It finds its own start and tunes itself. Whatever makes the result not `ok` gives a `FilterWarning`. Its findings
    decide what runs next, so this call cannot be traced.

    Args:
        method: the filter that gives the likelihood.
        build: a function from parameters to the `Model`.
        prior: the parameters' pytree, with a law at each leaf: one of ours, of NumPyro's or of distreqx's.
        ys: the readings, as for `run`.
        key: a random seed from `jax.random.key`.
        draws: how many to keep of each chain.
        chains: how many chains run side by side. With "smc", each is a population of `draws` particles.
        sampler: "nuts" follows the gradient, and needs a method that draws nothing. "metropolis" takes any
            likelihood. "smc" does too, copes with several peaks, and gives the evidence. "auto" is "nuts" if the
            method allows, and else "metropolis".
        correct: a method with an unbiased likelihood, by which to weigh the draws of an approximate one.
        warmup: how many draws each chain spends on tuning, and throws away.
        inputs: as for `run`.
        times: as for `run`, or for `run_batch`.
        batched: `ys` has a runs axis, as for `run_batch`. The runs share the parameters.
        per_run_inputs: as for `run_batch`.
        progress: show progress bars.

    Returns:
        An `Inference`.

    Example:
        >>> prior = {"q": kx.Uniform(0.0, 20_000.0), "r": kx.Uniform(0.0, 50_000.0)}
        >>> posterior = kx.infer(kx.EKF(), build, prior, flow, key=key)
        >>> print(round(posterior.summary().loc["r", "mean"], -3))
        15000.0
    """
    if not outside_transformations():
        raise ValueError("infer must be called outside jit, vmap and grad, since its findings decide what runs next.")
    draws, chains, warmup = count("draws", draws, 20), count("chains", chains), count("warmup", warmup, 40)
    seed, shown, laws = checked_key(key, "infer"), Progress(bool(progress)), Prior.of(prior)
    assert seed is not None
    blackjax()  # so that a missing extra is told before any work is done
    of_prior, of_starts, of_tempering, of_chains, of_weights, of_checks, of_result = jax.random.split(
        as_threefry(seed), 7
    )
    groups, size = (chains, draws) if sampler == "smc" else (1, _STARTS)
    values, points = jax.device_get(_draws_of_prior(laws, of_prior, groups * size))
    given = ys, seed, inputs, times, batched, per_run_inputs
    objective, point, data = gathered_objective(
        "infer", method, build, valid_example(build, values), *given, prior=laws
    )
    sampler, target = _chosen_sampler(sampler, method), Target.of(objective, point)
    require_all_read(objective, point)
    final = target if correct is None else _exact_target(correct, objective, point, data.model)

    starts = _weighed_starts(Evaluator(target, with_status=correct is None), points, groups, of_starts, shown)
    kernel, weights = _KERNELS[sampler], None
    populations = tempered(target, starts, THOROUGH if kernel is None else ROUGH, of_tempering, shown)
    if kernel is None:
        found = Chains(populations.draws, np.zeros((chains, draws), bool))
    else:
        with explaining_derivatives():
            found = sampled(target, kernel, take(populations.draws, 0), chains, warmup, draws, of_chains, shown)
    if correct is not None:
        found, weights = corrected(Evaluator(final, with_status=True), found, of_weights, shown)

    evidence, evidence_error = None, None
    if kernel is None:
        evidence, evidence_error = _evidence(
            np.asarray(populations.log_evidence, float) + (weights.log_means if weights else 0)
        )
    params = _params_at(objective, found.draws.point)
    findings = Findings(
        sampler,
        labels_of(params),
        Mixing.of(flattened(params)),
        moves=np.ptp(flattened(jax.tree.map(lambda leaf: leaf[None], values)), 1)[0] > 0,
        divergences=int(np.sum(found.diverged)),
        filtering=Filtering.of(Evaluator(final, True), np.reshape(found.draws.point, (chains * draws, -1)), of_checks),
        samples=getattr(final.objective.method, "n_samples", None),
        weights=weights,
        power=float(np.min(populations.power)) if kernel is None else 1.0,
        evidence_error=evidence_error,
    )
    if advice := "\n".join(f"- {problem}" for problem in findings.problems()):
        warn(f"The posterior is not to be trusted.\n{advice}")
    kind = (
        "approximate" if not final.is_exact else "corrected" if weights else "unbiased" if final.is_noisy else "exact"
    )
    call, noise = Call(target, data, ys, inputs, times, of_result), findings.filtering.noise
    return Inference(params, not advice, advice, sampler, kind, noise, evidence, evidence_error, findings, found, call)
