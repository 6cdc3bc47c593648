"""Readings that are, or could become, keys, and the ensemble's predictions of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


class Table(NamedTuple):
    """What the ensemble predicted, in slots."""

    # (slots, 1, samples). If the noise depends on the prediction, a slot holds every channel of its row.
    predicted: Array
    inputs: Any  # each slot's inputs, if the noise needs them


class Readings(NamedTuple):
    """Scalar readings. Candidates have shape (runs, C), and keys (runs, groups, d).

    Where all runs were read at the same places, every field but `value` has a runs axis of length 1.
    """

    value: Array
    row: Array
    channel: Array
    slot: Array
    used: Array

    @property
    def shared(self) -> bool:
        return len(self.row) == 1

    def take(self, index: Array, used: Array) -> "Readings":
        """The candidates at `index`, of shape (runs or 1, groups, d), of which only `used` count."""
        keys = jax.tree.map(lambda field: jnp.take_along_axis(field[:, None], index, -1, mode="clip"), self)
        return keys._replace(used=keys.used & used)

    def positions(self) -> Array:
        """(row, channel) of every key in every run, with -1 in unused places."""
        pairs = jnp.where(self.used[..., None], jnp.stack([self.row, self.channel], -1), -1)
        return jnp.broadcast_to(pairs, (*self.value.shape, 2))


def by_patterns(compute: Callable[[int], T], ys: Array) -> T:
    """compute(1) if all runs have their gaps at the same places, and else compute(number of runs)."""
    if len(ys) == 1:
        return compute(1)
    return jax.lax.cond(jnp.all(jnp.isnan(ys) == jnp.isnan(ys[:1])), lambda: compute(1), lambda: compute(len(ys)))


def runs_first(results: T) -> T:
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), results)
