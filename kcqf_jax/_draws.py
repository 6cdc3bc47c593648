"""Random numbers for an ensemble.

Samples are drawn in small groups, each with a key of its own. So sample j is the same however the
ensemble is split over devices, and no device draws another's share. Samples lie along the last axis.
"""

import enum
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .distributions import Distribution

GROUP = 32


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
        seed = jax.random.bits(jax.random.fold_in(key, int(stream)), (2,), jnp.uint32)
        return Draws(seed, jnp.asarray(first_sample // GROUP, jnp.int32), count)

    @property
    def key(self) -> Array:
        return jax.random.wrap_key_data(self.seed, impl="threefry2x32")

    def fold(self, label: Array | int) -> "Draws":
        return Draws(jax.random.key_data(jax.random.fold_in(self.key, label)), self.first_group, self.count)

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
