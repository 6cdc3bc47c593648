"""log p(y_k | earlier keys), as the quotient of two of Eq. 27's sums: with the new readings and without them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.types import Tree
from ..estimate import Estimate
from .algorithm import KeyFilter
from .gradients import debiased
from .quotient import PerGroup, Sums
from .readings import Readings
from .scene import DEAD, Scene
from .selection.base import highest_scoring
from .selection.correlation import candidate_scores


def log_ratio(sums: Sums, log_denominator: Float[Array, "..."]) -> PerGroup:
    """The log of a quotient of two sums of weights, which is -inf where nothing could explain the keys."""
    return jnp.where(sums.peak > DEAD / 2, sums.log_total - log_denominator, -jnp.inf)


class RowLikelihood(KeyFilter):
    """Algorithm 1 with the likelihood of each row in place of the state's moments."""

    debias: bool

    def _new_and_earlier(self, scene: Scene, notes: Tree) -> tuple[Readings, Readings]:
        """The row's readings, and as their conditions those of its keys that are older."""
        latest = jax.tree.map(lambda field: field[:, None, : scene.read.shape[1]], scene.candidates)
        key_readings = self.selection.choose(scene, notes)
        return latest.only(latest.row == scene.row), key_readings.only(key_readings.row < scene.row)

    def estimate(self, scene: Scene, notes: Tree) -> Estimate:
        new, earlier = self._new_and_earlier(scene, notes)
        joint, joint_constant = self.weigher.denominators(scene.table, earlier.joined(new), scene.frame)
        given, given_constant = self.weigher.denominators(scene.table, earlier, scene.frame)
        # Where the earlier keys are impossible, an earlier term has already said so.
        log_given = jnp.where(given.peak > -jnp.inf, given.log_total, 0)
        terms = log_ratio(joint, log_given) + joint_constant - given_constant
        if self.debias:
            terms = debiased(terms, joint.ess, given.ess, self.ensemble.n_samples)
        runs, size = len(scene.read), len(scene.frame.states)
        return Estimate(
            mean=jnp.zeros((runs, size)),
            cov=jnp.zeros((runs, size, size)),
            status=self.summary.status(joint, scene.frame, scene.read),
            log_likelihood=jnp.where(new.used.any(-1), terms, 0).sum(-1),
        )


class ChannelLikelihood(RowLikelihood):
    """The chain rule over the channels, because in many dimensions no sample fits a whole row at once."""

    def _new_and_earlier(self, scene: Scene, notes: Tree) -> tuple[Readings, Readings]:
        """Each channel's reading, and the d - 1 before it that say most about it by Eq. 30."""
        candidates, conditions = scene.candidates, self.selection.n_keys - 1
        channels = jnp.arange(scene.read.shape[1])
        latest = jax.tree.map(lambda field: field[:, : len(channels), None], candidates)
        before = (candidates.row < scene.row)[:, None] | (candidates.channel[:, None] < channels[None, :, None])
        scores = candidate_scores(scene, scene.frame.predicted[: len(channels)], self.weigher.split).mT
        earlier = highest_scoring(candidates, jnp.where(before & (conditions > 0), scores, -1), max(conditions, 1))
        return latest.only(latest.row == scene.row), earlier
