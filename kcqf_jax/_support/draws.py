"""Random numbers for an ensemble.

Samples are drawn in small groups, each with a key of its own. So sample j is the same however the
ensemble is split over devices, and no device draws another's share. Samples lie along the last axis.
"""

import enum
import functools
from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, Shaped, UInt32

from .choices import makes_choices, note_choices
from .normals import THREEFRY, standard_normal
from .types import MaybeKey, RandomKey, Row

Seed = UInt32[Array, "2"]
Drawn = Shaped[Array, "... samples"]

GROUP = 32


def key_from_seed(seed: UInt32[Array, "*shape 2"]) -> Key[Array, "*shape"]:
    return jax.random.wrap_key_data(seed, impl=THREEFRY)


def as_threefry(key: RandomKey) -> RandomKey:
    """A key of any kind as one of the usual. Under `vmap`, draws from an `rbg` key ignore all keys but the first."""
    if jax.random.key_impl(key) == THREEFRY:
        return key
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), key_from_seed(jnp.zeros(2, jnp.uint32)))


class _Drawable(Protocol):
    @property
    def size(self) -> int: ...

    def sample(self, key: RandomKey, shape: tuple[int, ...] = ()) -> Float[Array, "..."]: ...

    def log_chance_of_choices(self, key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]: ...


class Stream(enum.IntEnum):
    """Each use of a key has its own stream, so that a filter never draws the truth it is tested on."""

    SIMULATION = 0x5EED0
    ENSEMBLE = 0x5EED1
    PILOT = 0x5EED2
    PARTICLES = 0x5EED3
    RESIDUALS = 0x5EED4
    PATHS = 0x5EED5
    READINGS = 0x5EED6


class Draws(eqx.Module):
    """The random numbers that a noise is handed, for `count` samples at once.

    `normal`, `sample` and `each` draw, with the samples along the last axis. One source always gives the same
    numbers, so take a `part` of it for each independent use.

    Example:
        >>> def advance(memory, draws, row):  # of a random walk, in a subclass of Noise
        ...     memory = memory + draws.normal(1)  # (size, count)
        ...     return memory, memory
    """

    seed: Seed  # raw key data, so that a filter's state holds plain arrays
    first_group: Int[Array, ""]
    count: int = eqx.field(static=True)

    @staticmethod
    def of(key: MaybeKey, stream: Stream, count: int, first_sample: Int[Array, ""] | int = 0) -> "Draws":
        assert key is not None, "the drivers give a key to every method that is `random`"
        seed = jax.random.key_data(as_threefry(key))
        return Draws(seed, jnp.asarray(first_sample // GROUP, jnp.int32), count).part(int(stream))

    @property
    def key(self) -> RandomKey:
        return key_from_seed(self.seed)

    @property
    def numbers(self) -> Int[Array, " samples"]:
        """Each sample's place in the whole ensemble."""
        return self.first_group * GROUP + jnp.arange(self.count)

    def part(self, label: int) -> "Draws":
        """An independent source for each fixed label.

        Threefry gives independent streams for any two seeds that differ, so this only has to move the seed.
        `fold_in` would hash it, and every hash is one more loop for XLA to compile.
        """
        offset = np.random.SeedSequence(label).generate_state(2)
        return Draws(self.seed * np.uint32(0x9E3779B1) + offset, self.first_group, self.count)

    def at(self, row: Row) -> "Draws":
        """An independent source for each value of a traced counter."""
        return Draws(jax.random.key_data(jax.random.fold_in(self.key, row)), self.first_group, self.count)

    def in_groups(self, draw: Callable[[RandomKey, int], Shaped[Array, "group ..."]]) -> Drawn:
        """Gather `draw(key, size)`, which has `size` samples along its first axis, for every sample."""
        groups = self.first_group + jnp.arange(-(-self.count // GROUP), dtype=jnp.int32)
        values = jax.vmap(lambda group: draw(jax.random.fold_in(self.key, group), GROUP))(groups)
        return jnp.moveaxis(values.reshape(len(groups) * GROUP, *values.shape[2:])[: self.count], 0, -1)

    def sample(self, law: _Drawable, *leading: int) -> Drawn:
        """Draws of shape `(*leading, law.size, count)`."""
        values = self.in_groups(lambda key, size: law.sample(key, (size, *leading)))
        if makes_choices(law):
            note_choices(self.count, lambda: self._log_chances(law, leading))
        return values.reshape(*leading, law.size, self.count)

    def _log_chances(self, law: _Drawable, leading: tuple[int, ...]) -> Float[Array, " samples"]:
        each = self.in_groups(lambda key, size: law.log_chance_of_choices(key, (size, *leading)))
        return each.reshape(-1, self.count).sum(0)

    def normal(self, *leading: int) -> Drawn:
        """Standard normal draws of shape `(*leading, count)`."""
        return self.in_groups(lambda key, size: standard_normal(key, (size, *leading)))

    def each(self, draw: Callable[[RandomKey], Shaped[Array, "..."]]) -> Drawn:
        """`draw(key)` once for every sample."""
        return self.in_groups(lambda key, size: jax.vmap(draw)(jax.random.split(key, size)))
