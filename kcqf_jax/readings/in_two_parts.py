"""The density update where some channels have a law of their own, such as counts, and others a noise with memory."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._support.types import ChannelMask, Inputs, Memory, ReadingVector, Row
from ..kernels.conditioning import Gaussian
from ..observation import channels_of
from ..record import Innovation
from .by_density import ByDensity
from .by_moments import SomeChannels
from .by_own_law import ByOwnLaw
from .gaussian import Joint, Update


@dataclasses.dataclass(frozen=True)
class InTwoParts(ByDensity):
    """The added errors go first, since they move the noise's memory on. A `Joint` holds only their channels."""

    by_own_law: list[bool]  # for each block

    @functools.cached_property
    def updates(self) -> tuple[ByDensity, np.ndarray, ByOwnLaw, np.ndarray]:
        """Each part's update, followed by its channels."""
        pairs = list(zip(self.system.observation.blocks, self.by_own_law, strict=True))
        added, own = ([block for block, is_own in pairs if is_own == side] for side in (False, True))
        first = ByDensity(self.system.with_blocks(added), self.transform, self.n_keys)
        return first, channels_of(added), ByOwnLaw(self.system.with_blocks(own), self.transform, None), channels_of(own)

    def linearised_part(self) -> SomeChannels:
        return SomeChannels(self.updates[0].system, self.updates[1])

    def joint(self, prior: Gaussian, row: Row, u: Inputs) -> Joint:
        return self.updates[0].joint(prior, row, u)

    def update(
        self, joint: Joint, regimes: Memory, y: ReadingVector, row: Row, u: Inputs, read: ChannelMask | None = None
    ) -> Update:
        first, added, second, own = self.updates
        early = first.update(joint, regimes, y[added], row, u)
        late = second.update(second.joint(Gaussian(early.mean, early.root), row, u), None, y[own], row, u)
        log_likelihood, faults = early.log_likelihood + late.log_likelihood, early.faults.joined(late.faults)
        return late._replace(log_likelihood=log_likelihood, faults=faults, regimes=early.regimes)

    def innovation(
        self, joint: Joint, regimes: Memory, update: Update, y: ReadingVector, row: Row, u: Inputs
    ) -> Innovation:
        first, added, second, own = self.updates
        early = first.innovation(joint, regimes, update, y[added], row, u)
        late = second.innovation(second.joint(Gaussian(joint.mean, joint.states), row, u), None, update, y[own], row, u)
        order, each = np.argsort(np.append(added, own)), [(part.moments, part.tails) for part in (early, late)]
        moments, tails = jax.tree.map(lambda *values: jnp.concatenate(values, -1)[..., order], *each)
        return dataclasses.replace(early, moments=moments, tails=tails)
