"""Readings that are, or could become, keys, and what the ensemble predicted for them.

A reading points to its predictions by a slot. So runs with different gaps can share one table of predictions,
and nothing downstream knows whether that table is a small pool or the whole stored ensemble.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._support.types import Inputs

Places = Int[Array, "patterns ..."]


class Readings(NamedTuple):
    """Scalar readings. Candidates have shape (runs, candidates), and key readings (runs, groups, d).

    Where all runs were read at the same places, every field but `value` has a first axis of length 1.
    """

    value: Float[Array, "runs ..."]
    row: Places
    channel: Places
    slot: Places
    used: Bool[Array, "patterns ..."]

    @property
    def shared(self) -> bool:
        return len(self.row) == 1

    def pick(self, index: Int[Array, "#patterns #groups d"], used: Bool[Array, "#patterns #groups d"]) -> "Readings":
        """The candidates at `index`, of which only `used` count."""
        picked = jax.tree.map(lambda field: jnp.take_along_axis(field[:, None], index, -1, mode="clip"), self)
        return picked.only(used)

    def only(self, used: Bool[Array, "..."]) -> "Readings":
        return self._replace(used=self.used & used)

    def joined(self, other: "Readings") -> "Readings":
        return jax.tree.map(lambda ours, theirs: jnp.concatenate([ours, theirs], -1), self, other)

    def positions(self) -> Int[Array, "runs groups d 2"]:
        """(row, channel) of every key in every run, with -1 in unused places."""
        pairs = jnp.where(self.used[..., None], jnp.stack([self.row, self.channel], -1), -1)
        return jnp.broadcast_to(pairs, (*self.value.shape, 2))


class Predictions(NamedTuple):
    """What a density needs to know of some readings.

    That is each one's own prediction, so a width of 1. If the noise depends on the prediction, it is the
    predictions of every channel of its row, and that row's inputs.
    """

    values: Float[Array, "*entries width samples"]
    inputs: Inputs = None


class Table(NamedTuple):
    """The ensemble's predictions, with a slot for each scalar reading."""

    predicted: Float[Array, "slots samples"]
    noise_variance: Float[Array, " slots"]
    for_density: Predictions  # the channels of one row may share an entry

    def entry_of(self, slot: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        slots_per_entry = len(self.predicted) // len(self.for_density.values)
        return slot if slots_per_entry == 1 else slot // slots_per_entry
