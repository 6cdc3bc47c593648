"""log p(y_k | earlier keys), as the quotient of two of Eq. 27's sums: with the new readings and without them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.derivatives import detached
from .._support.types import Tree
from ..record import Record
from .algorithm import KeyFilter
from .frame import DEAD, RowData
from .gradients import debiased
from .quotient import PerGroup, Sums
from .readings import Readings
from .selection.base import highest_scoring
from .selection.correlation import candidate_scores


def log_ratio(sums: Sums, log_denominator: Float[Array, "..."]) -> PerGroup:
    """The log of a quotient of two sums of weights, which is -inf where nothing could explain the keys."""
    return jnp.where(sums.peak > DEAD / 2, sums.log_total - log_denominator, -jnp.inf)


def _in_halves(sums: Sums) -> list[Sums]:
    """The first half of the groups and the second, for sums with no moments."""
    halves = zip(*(jnp.split(field, 2, 1) for field in (sums.peak, sums.total, sums.squares)), strict=True)
    return [sums._replace(peak=peak, total=total, squares=squares) for peak, total, squares in halves]


class RowLikelihood(KeyFilter):
    """Algorithm 1 with the likelihood of each row in place of the state's moments."""

    debias: bool

    def _new_and_earlier(self, data: RowData, precomputed: Tree) -> tuple[Readings, Readings]:
        """The row's readings, and as their conditions those of its keys that are older."""
        latest = jax.tree.map(lambda field: field[:, None, : data.read.shape[1]], data.candidates)
        key_readings = self.selection.choose(data, precomputed)
        return latest.only(latest.row == data.row), key_readings.only(key_readings.row < data.row)

    def record(self, data: RowData, precomputed: Tree) -> Record:
        new, earlier = self._new_and_earlier(data, precomputed)
        both = earlier.joined(new)
        # The two sums are two groups of one weighing, so that they share their kernels.
        groups = jax.tree.map(
            lambda *fields: jnp.concatenate(fields, 1), both, earlier.joined(new.only(jnp.asarray(False)))
        )
        sums, constants = self.weigher.denominators(data.table, groups, data.frame)
        (joint, given), (joint_constant, given_constant) = _in_halves(sums), jnp.split(constants, 2, 1)
        # Where the earlier keys are impossible, an earlier term has already said so.
        log_given = jnp.where(given.peak > -jnp.inf, given.log_total, 0)
        terms = log_ratio(joint, log_given) + joint_constant - given_constant
        if self.debias:
            terms = debiased(terms, joint.ess, given.ess, self.ensemble.n_samples)
        runs, size = len(data.read), len(data.frame.states)
        return Record(
            mean=jnp.zeros((runs, size)),
            cov=jnp.zeros((runs, size, size)),
            faults=self.summary.faults(joint, data.frame, data.read),
            ess=detached(joint).ess_if_possible.min(-1),
            log_likelihood=jnp.where(new.used.any(-1), terms, 0).sum(-1),
            innovation=self.predictor.given_keys(data, both, joint, joint_constant),
        )


class ChannelLikelihood(RowLikelihood):
    """The chain rule over the channels, because in many dimensions no sample fits a whole row at once."""

    def _new_and_earlier(self, data: RowData, precomputed: Tree) -> tuple[Readings, Readings]:
        """Each channel's reading, and the d - 1 before it that say most about it by Eq. 30."""
        candidates, conditions = data.candidates, self.selection.n_keys - 1
        channels = jnp.arange(data.read.shape[1])
        latest = jax.tree.map(lambda field: field[:, : len(channels), None], candidates)
        before = (candidates.row < data.row)[:, None] | (candidates.channel[:, None] < channels[None, :, None])
        targets = data.frame.predicted[: len(channels)]
        scores = candidate_scores(data, targets, self.weigher.split, self.ensemble.system.form).mT
        earlier = highest_scoring(candidates, jnp.where(before & (conditions > 0), scores, -1), max(conditions, 1))
        return latest.only(latest.row == data.row), earlier
