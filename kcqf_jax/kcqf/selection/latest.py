"""Rules with nothing to choose, because there is room for every reading in the window."""

import jax.numpy as jnp

from ..._support.types import Tree
from ..frame import RowData
from ..readings import Readings
from .base import Selection, highest_scoring


class Latest(Selection):
    """Every candidate is a key."""

    groups: int

    def choose(self, data: RowData, precomputed: Tree) -> Readings:
        return Readings(*(jnp.repeat(field[:, None], self.groups, axis=1) for field in data.candidates))


class AllRead(Selection):
    """Every reading of the run, from windows that reach both of its ends, and so are half empty."""

    def choose(self, data: RowData, precomputed: Tree) -> Readings:
        return highest_scoring(data.candidates, jnp.zeros((1, 1, 1)), self.n_keys)
