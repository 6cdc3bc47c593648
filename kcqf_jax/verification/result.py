"""A method's answer, measured against the reference."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..estimate import Estimate, Variances, changed, layout_of_estimate
from .answers import Answer
from .reference import STANDARD_ERRORS, Limits, Reference, difference


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """What `verify` found. It prints as a short verdict.

    Attributes:
        ok: whether the reference settled, and the method is within the tolerance of it everywhere.
        settled: whether the reference's own error is small. If not, the figures below are rough, or wrong.
        mean_error: the largest distance of a mean from the exact one, in exact standard deviations.
        std_ratio: the method's standard deviation over the exact one, where that is furthest from 1.
        log_likelihood_error: the method's log-likelihood less the exact one. In a batch it is the worst run's.
        advice: what is wrong, and what would do better. It is empty if the result is `ok`.
        mean_errors: every step's signed distance, with the axes (steps, n), or (runs, steps, n).
        std_ratios: likewise.
        estimate: the method's own result.
        reference: the exact means and standard deviations, as an `Estimate` with no `cov`.
        reference_method: the call that gave the reference.
        reference_error: the largest standard error of its means, in standard deviations.
        smoothed: whether the states were compared as `smooth` gives them, or as `run` does.
        tolerance: as it was given.

    Example:
        >>> found = kx.verify(kx.EKF(), model, flow[:20], key=key, smoothed=False)
        >>> found.settled, found.mean_errors.shape
        (True, (20, 1))
    """

    ok: bool
    settled: bool
    mean_error: float
    std_ratio: float
    log_likelihood_error: float
    advice: str
    mean_errors: Float[np.ndarray, "*runs steps n"]
    std_ratios: Float[np.ndarray, "*runs steps n"]
    estimate: Estimate
    reference: Estimate
    reference_method: str
    reference_error: float
    smoothed: bool
    tolerance: float

    def _place(self, sizes: np.ndarray) -> str:
        *runs, step, component = np.unravel_index(np.argmax(sizes), sizes.shape)
        label = self.estimate.labels[component]
        return f"at step {step}" + "".join(f" of run {run}" for run in runs) + f", in {label}" * bool(label)

    def __repr__(self) -> str:
        verdict = "ok" if self.ok else "not ok" if self.settled else "no verdict"
        lines = [
            f"Verification of the {'smoother' if self.smoothed else 'filter'}: {verdict}",
            f"  means           up to {self.mean_error:.2f} standard deviations off, "
            f"{self._place(np.abs(self.mean_errors))}; {np.sqrt(np.mean(self.mean_errors**2)):.2f} in RMS",
            f"  error bars      {self.std_ratios.min():.2f} to {self.std_ratios.max():.2f} times the exact ones; "
            f"worst {self._place(np.abs(np.log(self.std_ratios)))}",
            f"  log-likelihood  {self.log_likelihood_error:+.2f}",
            f"  reference       {self.reference_method}, with standard errors of up to {self.reference_error:.2f}",
        ]
        return "\n".join(lines + [self.advice] * bool(self.advice))


def _furthest_from_zero(values: np.ndarray) -> float:
    return float(np.ravel(values)[np.argmax(np.abs(values))])


def _as_estimate(reference: Reference, like: Estimate) -> Estimate:
    mean, variances = layout_of_estimate(like).unpack(jnp.asarray(reference.mean)), jnp.asarray(reference.std**2)
    cov = variances[..., 0] if like._scalar else Variances(variances)
    return changed(
        like,
        mean=mean,
        cov=cov,
        status=jnp.zeros_like(like.status),
        ess=None,
        keys=None,
        log_likelihood=None,
        posterior=None,
    )


def measured(answer: Answer, reference: Reference, limits: Limits, smoothed: bool) -> Verification:
    """Its `advice` says only what is off. A difference counts if the reference's own error cannot explain it."""
    with np.errstate(all="ignore"):
        mean_errors = difference(answer.estimate, answer.mean, reference.mean) / reference.scale
        std_ratios = np.hypot(answer.std, reference.negligible) / reference.scale
        log_ratios, log_errors = np.log(std_ratios), answer.log_likelihood - reference.log_likelihood
    checks = {
        "means": (mean_errors, reference.mean_error, limits.mean),
        "error bars": (log_ratios, reference.std_error, np.log(limits.std_ratio)),
        "log-likelihood": (log_errors, reference.log_likelihood_error, limits.log_likelihood),
    }
    off = [
        name
        for name, (errors, own, limit) in checks.items()
        if not np.all(np.abs(errors) <= limit + STANDARD_ERRORS * own)
    ]
    settled = reference.is_settled(limits)
    return Verification(
        ok=settled and not off,
        settled=settled,
        mean_error=abs(_furthest_from_zero(mean_errors)),
        std_ratio=float(np.exp(_furthest_from_zero(log_ratios))),
        log_likelihood_error=_furthest_from_zero(log_errors),
        advice=f"The method is too far off in its {' and its '.join(off)}." * bool(off),
        mean_errors=mean_errors,
        std_ratios=std_ratios,
        estimate=answer.estimate,
        reference=_as_estimate(reference, answer.estimate),
        reference_method=reference.call,
        reference_error=float(reference.mean_error.max()),
        smoothed=smoothed,
        tolerance=limits.mean,
    )
