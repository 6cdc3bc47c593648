"""What the filter asks of a rule for choosing keys."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._support.types import Inputs, MaybeKey, Memory, Row, Tree
from ..readings import Readings, Table
from ..scene import Frame, Scene
from ..window import Reach


class Selection(eqx.Module):
    """Chooses `n_keys` of the candidates within `reach`. A rule needs only `choose`.

    A rule may also study the ensemble, which does not depend on the readings, and leave itself notes for each row.
    """

    n_keys: int
    reach: Reach

    @abc.abstractmethod
    def choose(self, scene: Scene, notes: Tree) -> Readings:
        """Key readings of shape (runs, groups, n_keys): one group, or one for each component of the state."""

    def begin_study(self, key: MaybeKey, u: Inputs) -> Memory:
        return None

    def study_row(self, memory: Memory, frame: Frame, row: Row, u: Inputs) -> tuple[Memory, Tree]:
        """On a stream: the new memory, and this row's notes."""
        return None, None

    def study_stored(self, frames: Frame, table: Table, inputs: Inputs, key: MaybeKey) -> Tree:
        """For a stored ensemble: every row's notes, steps first."""
        return None


def highest_scoring(candidates: Readings, scores: Float[Array, "#patterns groups #candidates"], count: int) -> Readings:
    """For each group, the `count` candidates that score highest. A negative score bars one."""
    top, index = lax.top_k(jnp.where(candidates.used[:, None], scores, -1.0), count)
    return candidates.pick(index, top >= 0)
