"""The sums of `quotient` for a state that holds angles or rotations.

Each run cuts the circle opposite its own mean direction. That must be known before any moment is summed, so the
samples are not split into blocks, and every device learns of it first.
"""

from functools import partial

import jax
import jax.numpy as jnp

from .._support.derivatives import detached
from .._support.numerics import finite_peak
from .._support.spaces import Space
from .._support.trees import take, updated
from .blocks import BlockWeigher, block_sums
from .frame import Frame
from .quotient import Sums
from .weigher import LogWeights, Weigher


class AngleWeigher(BlockWeigher):
    """For a state in that `space`."""

    space: Space

    def for_components(self, components: jax.Array) -> Weigher:
        return updated(self, space=take(self.space, components))

    def _blocks_of_samples(self, samples: int, runs: int, budget: int) -> tuple[int, int]:
        return 1, samples

    def _sums_of(self, log_weights: LogWeights, frame: Frame) -> Sums:
        if len(frame.states) == 0:
            return super()._sums_of(log_weights, frame)
        peak = finite_peak(self.split.largest(detached(log_weights).max(-1, keepdims=True)))
        states, weights = frame.states[None], jnp.exp(log_weights - peak)
        direction = self.space.direction(states, weights, axis=1, total=self.split.total)
        by_run = self.space.laid_flat_about(direction, states, axis=1)
        of_run = partial(block_sums, origin=frame.origin, keep_cov=self.keep_cov)
        return take(jax.vmap(of_run)(log_weights[:, None], by_run), (slice(None), 0))

    def _prior_sums(self, frame: Frame) -> Sums:
        return self._sums_of(frame.log_prior[None, None], frame)
