"""What the filter asks of a rule for choosing keys."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._support.types import Inputs, MaybeKey, Memory, Row, Tree
from ..frame import Frame, RowData
from ..readings import Readings, Table
from ..window import Reach


class Selection(eqx.Module):
    """Chooses `n_keys` of the candidates within `reach`. A rule needs only `choose`.

    A rule may also work ahead from the ensemble alone. What it finds for a row comes to `choose` as `precomputed`.
    """

    n_keys: int
    reach: Reach

    @property
    def ranks_readings(self) -> bool:
        """Whether it compares each row's states with the predictions of earlier rows."""
        return False

    @abc.abstractmethod
    def choose(self, data: RowData, precomputed: Tree) -> Readings:
        """Key readings of shape (runs, groups, n_keys): one group, or one for each component of the state."""

    def start(self, key: MaybeKey, u: Inputs) -> Memory:
        return None

    def advance(self, memory: Memory, frame: Frame, row: Row, u: Inputs) -> tuple[Memory, Tree]:
        """On a stream: the rule's next memory, and what it has found for this row."""
        return None, None

    def precompute(self, frames: Frame, table: Table, inputs: Inputs, key: MaybeKey, gaps_known: bool) -> Tree:
        """For a stored ensemble: what it finds for every row, steps first. `gaps_known` means that data are at hand."""
        return None


def highest_scoring(candidates: Readings, scores: Float[Array, "#patterns groups #candidates"], count: int) -> Readings:
    """For each group, the `count` candidates that score highest. A negative score bars one."""
    top, index = lax.top_k(jnp.where(candidates.used[:, None], scores, -1.0), count)
    return candidates.pick(index, top >= 0)
