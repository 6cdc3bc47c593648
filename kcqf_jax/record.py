"""What one step of a filter found: plain numbers and yes-or-no facts, with no judgement passed on them.

A method fills in a `Record`. The facts that belong to one row become status bits here, since `Method.step` promises
a status to whoever calls it. The `Innovation` goes on to `health`, which judges the rows together.
"""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._support.tracing import inlined
from ._support.trees import updated
from ._support.types import PerStep, StatusBits
from .estimate import Estimate, Variances, changed
from .posterior import Posterior
from .status import Status

PerChannel = Float[Array, "... channels"]
Fact = Bool[Array, "..."] | None

# With fewer effective samples, a sample mean can miss most of a density.
RELIABLE_ESS = 10
# Moments of fewer effective trajectories are off by a fifth of a standard deviation.
FEWEST_FOR_A_HISTORY = 25


class Tails(NamedTuple):
    """Where each reading lies in its predicted distribution. Only `diagnose` asks for this."""

    below: PerChannel  # the probability of a smaller reading
    above: PerChannel
    z: PerChannel | None = None  # the standardised residual, if it is known better than the `Innovation` has it


class Innovation(eqx.Module):
    """How a row's readings compare with what the filter predicted for them.

    Attributes:
        moments: for each channel, the reading less its predicted mean, which is NaN if it was not compared; the
            variance that the prediction has from the state; and the variance that it has from the measurement noise.
            They are one array since every array that leaves a loop costs kernels. If each component of the state
            makes a prediction of its own, an axis for those comes first, in the next three fields too.
        log_density: of the readings under the prediction. By default it is the estimate's `log_likelihood`.
        reliable: whether a low density can be believed. By default that depends on the effective sample size.
        discount: taken from the log odds against the prediction, where its errors are known to repeat.
        measured: the mean and the standard deviation of what `measurement` gives, from a filter that treats the
            readings as Gaussian when they are not.
        tails: where `System.wants_tails`, unless the prediction is Gaussian.
        bends: how far the functions are from the lines that stood in for them, where 1 is too far. The first is over
            the state's spread. A second is on the way from the prediction to the result.
        only_moments: whether `log_density` is that of a Gaussian which stands in for another law.
        by_density: whether the measurement noise is an exception to that, and was weighed by its own law.
        members: how many members gave the variances, if that is few. Each channel's density is then its own.
        repeats_rounding: whether a narrowing too small for the floats is lost at every row, and not only on average.
    """

    moments: Float[Array, "..."]
    log_density: PerStep | None = None
    reliable: Fact = None
    discount: PerChannel | None = None
    measured: tuple[PerStep, PerStep] | None = None
    tails: Tails | None = None
    only_moments: bool = eqx.field(static=True, default=False)
    by_density: bool = eqx.field(static=True, default=False)
    members: int | None = eqx.field(static=True, default=None)
    repeats_rounding: bool = eqx.field(static=True, default=False)
    bends: Float[Array, "... kinds"] | None = None


class Faults(NamedTuple):
    """What went wrong at a step. Each is named after its bit of `Status`, and None means that it cannot happen."""

    impossible: Fact = None
    blown_up: Fact = None
    collapsed: Fact = None
    degenerate: Fact = None
    coarse: Fact = None
    key_dropped: Fact = None
    unused_reading: Fact = None
    wide_cells: Fact = None
    bad_reading: Fact = None
    beyond_span: Fact = None
    past_end: Fact = None
    surprised: Fact = None
    not_finite: Fact = None
    unconverged: Fact = None
    misled: Fact = None
    entangled: Fact = None
    bad_time: Fact = None
    nonlinear: Fact = None
    unbounded: Fact = None

    @inlined
    def bits(self) -> StatusBits:
        """The status that these faults make. At least one must be given."""
        found = {name: fact for name, fact in self._asdict().items() if fact is not None}
        return functools.reduce(operator.or_, (fact * np.int32(Status[name.upper()]) for name, fact in found.items()))

    def joined(self, other: "Faults") -> "Faults":
        """Whatever either has found."""
        return Faults(*(a if b is None else b if a is None else a | b for a, b in zip(self, other, strict=True)))

    @inlined
    def with_sample_size(self, ess: PerStep, min_ess: float, state_size: int) -> "Faults":
        """Add what an effective sample size shows. A covariance from no more samples than components is singular."""
        singular = None if state_size == 1 else (ess >= min_ess) & (ess < state_size + 0.5)
        return self.joined(Faults(collapsed=ess < min_ess, degenerate=singular))


class Record(NamedTuple):
    """One step's results; or, with leading axes, those of many. The fields are those of `Estimate`."""

    mean: PerStep
    cov: PerStep | Variances
    faults: Faults
    ess: PerStep | None = None
    keys: Int[Array, "..."] | None = None
    log_likelihood: PerStep | None = None
    posterior: Posterior | None = None
    innovation: Innovation | None = None

    def as_estimate(self) -> Estimate:
        fields = self._asdict()
        return Estimate(status=fields.pop("faults").bits(), **fields)


def with_faults(estimate: Estimate, faults: Faults) -> Estimate:
    """The estimate with these faults added to its status."""
    return changed(estimate, status=estimate.status | faults.bits())


def unless_settled(estimate: Estimate, unconverged: Bool[Array, "..."]) -> Estimate:
    """Flag these rows. Under `jit` a likelihood has no status, so a term that has not settled is -inf."""
    terms, innovation = estimate.log_likelihood, estimate.innovation
    assert terms is not None
    if innovation is not None and innovation.log_density is None:
        innovation = updated(innovation, log_density=terms)
    estimate = changed(estimate, log_likelihood=jnp.where(unconverged, -jnp.inf, terms), innovation=innovation)
    return with_faults(estimate, Faults(unconverged=unconverged))


def with_checks_of(smoothed: Estimate, filtered: Estimate) -> Estimate:
    """A sampling method's smoothed estimate, with the status, the likelihood and the innovation of its forward pass."""
    innovation = filtered.innovation
    if innovation is not None and filtered.ess is not None:
        innovation = updated(innovation, reliable=filtered.ess > RELIABLE_ESS)
    status = smoothed.status | filtered.status
    return changed(smoothed, status=status, log_likelihood=filtered.log_likelihood, innovation=innovation)
