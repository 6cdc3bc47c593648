"""Random numbers for an ensemble.

Samples are drawn in small groups, each with a key of its own. So sample j is the same however the
ensemble is split over devices, and no device draws another's share. Samples lie along the last axis.
"""

import enum
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .distributions import Distribution

GROUP = 32
_IMPLEMENTATION = "threefry2x32"


def as_key(seed: Array) -> Array:
    return jax.random.wrap_key_data(seed, impl=_IMPLEMENTATION)


class Stream(enum.IntEnum):
    """Each use of a key has its own stream, so that a filter never draws the truth it is tested on."""

    SIMULATION = 0x5EED0
    ENSEMBLE = 0x5EED1
    PILOT = 0x5EED2
    PARTICLES = 0x5EED3


class Draws(eqx.Module):
    seed: Array  # raw key data, so that a filter's state holds plain arrays
    first_group: Array
    count: int = eqx.field(static=True)

    @staticmethod
    def of(key: Array, stream: Stream, count: int, first_sample: Array | int = 0) -> "Draws":
        usual = jax.random.key_impl(key) == _IMPLEMENTATION
        seed = jax.random.key_data(key) if usual else jax.random.bits(key, (2,), jnp.uint32)
        return Draws(seed, jnp.asarray(first_sample // GROUP, jnp.int32), count).part(int(stream))

    @property
    def key(self) -> Array:
        return as_key(self.seed)

    def part(self, label: int) -> "Draws":
        """An independent source for each fixed label.

        Threefry gives independent streams for any two keys that differ, so this only has to move the key.
        `fold_in` would hash it, and every hash is one more loop for XLA to compile.
        """
        offset = np.random.SeedSequence(label).generate_state(2)
        return Draws(self.seed * np.uint32(0x9E3779B1) + offset, self.first_group, self.count)

    def at(self, row: Array) -> "Draws":
        """An independent source for each value of a traced counter."""
        return Draws(jax.random.key_data(jax.random.fold_in(self.key, row)), self.first_group, self.count)

    def in_groups(self, draw: Callable[[Array, int], Array]) -> Array:
        """Gather `draw(key, size)`, which has `size` samples along its first axis, for every sample."""
        groups = self.first_group + jnp.arange(-(-self.count // GROUP), dtype=jnp.int32)
        values = jax.vmap(lambda group: draw(jax.random.fold_in(self.key, group), GROUP))(groups)
        return jnp.moveaxis(values.reshape(-1, *values.shape[2:])[: self.count], 0, -1)

    def sample(self, law: Distribution, *leading: int) -> Array:
        """Draws of shape (*leading, law.size, count)."""
        values = self.in_groups(lambda key, size: law.sample(key, (size, *leading)))
        return values.reshape(*leading, law.size, self.count)

    def normal(self, *leading: int) -> Array:
        return self.in_groups(lambda key, size: jax.random.normal(key, (size, *leading)))

    def each(self, draw: Callable[[Array], Array]) -> Array:
        """`draw(key)` once for every sample."""
        return self.in_groups(lambda key, size: jax.vmap(draw)(jax.random.split(key, size)))
