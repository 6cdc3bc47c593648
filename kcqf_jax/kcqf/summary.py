"""From a row's sums to its `Record`: the moments, the faults, and what else was asked for."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._support.derivatives import detached
from .._support.tracing import inlined
from .._support.trees import repeated
from ..estimate import Variances
from ..posterior import Posterior
from ..record import Faults, Record
from .frame import Frame
from .quotient import Sums
from .weigher import LogWeights

Read = Bool[Array, "runs channels"]


class Summary(eqx.Module):
    """The settings that decide what a row's `Record` holds."""

    min_ess: float
    keep_samples: bool
    per_component: bool

    @inlined
    def faults(self, sums: Sums, frame: Frame, read: Read) -> Faults:
        possible = sums.possible
        blown_up = frame.lost_states | (read & frame.lost_predictions[None]).any(-1)
        least_ess = jnp.where(possible, detached(sums).ess, jnp.inf).min(-1)
        faults = Faults(impossible=~possible.all(-1), blown_up=blown_up)
        return faults.with_sample_size(least_ess, self.min_ess, 1 if self.per_component else sums.mean.shape[-1])

    def record(self, sums: Sums, frame: Frame, read: Read, log_weights: Callable[[], LogWeights]) -> Record:
        """Each run's results at one row. Where no trajectory is possible, the sums must be those of the prior."""
        record = self._moments(sums, frame, read)
        if not self.keep_samples:
            return record
        weighted = jnp.where(sums.possible[..., None], log_weights(), 0) + frame.log_prior[None, None]
        normalised, samples = jax.nn.log_softmax(weighted), repeated(frame.states.T, len(weighted))
        return record._replace(posterior=Posterior(samples, normalised.mT if self.per_component else normalised[:, 0]))

    @inlined
    def _moments(self, sums: Sums, frame: Frame, read: Read) -> Record:
        possible, cov = sums.possible, sums.cov
        if self.per_component and not isinstance(
            cov, Variances
        ):  # a component that fell back to the prior says nothing of one that did not
            cov = jnp.where(possible[:, :, None] == possible[:, None], cov, 0)
        return Record(sums.mean, cov, self.faults(sums, frame, read), detached(sums).ess_if_possible.min(-1))
