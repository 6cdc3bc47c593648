"""From a row's sums to its `Estimate`: the status, the fall back to the prior, and what else was asked for."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._support.derivatives import detached
from .._support.trees import repeated
from ..estimate import Estimate
from ..posterior import Posterior
from ..status import Status, flag, flags_of_ess
from .blocks import LogWeights, Weigher
from .quotient import Sums
from .scene import Frame, Moments

Read = Bool[Array, "runs channels"]


class Summary(eqx.Module):
    weigher: Weigher
    min_ess: float
    keep_samples: bool
    per_component: bool

    def status(self, sums: Sums, frame: Frame, read: Read) -> Int[Array, " runs"]:
        least_ess = jnp.where(sums.possible, sums.ess, jnp.inf).min(-1)
        return (
            flag(Status.IMPOSSIBLE, ~sums.possible.all(-1))
            | flags_of_ess(least_ess, self.min_ess, 1 if self.per_component else sums.mean.shape[-1])
            | flag(Status.BLOWN_UP, frame.lost_states | (read & frame.lost_predictions[None]).any(-1))
        )

    def estimate(
        self, sums: Sums, frame: Frame, read: Read, log_weights: Callable[[], LogWeights], prior: Moments | None = None
    ) -> Estimate:
        """Each run's estimate at one row. Where no trajectory is possible, it is the prior."""
        good = sums.possible
        prior_mean, prior_cov = self._prior_if_needed(sums, frame) if prior is None else prior
        left, right = good[:, :, None], good[:, None]
        return Estimate(
            mean=jnp.where(good, sums.mean, prior_mean[None]),
            cov=jnp.where(left & right, sums.cov, jnp.where(left | right, 0, prior_cov[None])),
            status=self.status(sums, frame, read),
            ess=detached(jnp.where(good, sums.ess, 0).min(-1)),
            posterior=self._posterior(jnp.where(left, log_weights(), 0), frame) if self.keep_samples else None,
        )

    def _prior_if_needed(self, sums: Sums, frame: Frame) -> Moments:
        unused = sums.mean[0] * 0, sums.scatter[0] * 0
        return lax.cond(sums.possible.all(), lambda: unused, lambda: self.weigher.prior(frame))

    def _posterior(self, log_weights: LogWeights, frame: Frame) -> Posterior:
        normalised = jax.nn.log_softmax(log_weights + frame.log_prior[None, None])
        samples = repeated(frame.states.T, len(log_weights))
        return Posterior(samples, normalised.mT if self.per_component else normalised[:, 0])
