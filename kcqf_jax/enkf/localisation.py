"""Which channels each component of the state may see, and how much.

A small ensemble shows correlations between far places that are only chance. So a channel counts for less with its
distance from a component, or site. How many channels are in reach fixes the shapes of arrays. The tables are therefore
made in NumPy, once, while a call is traced.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._support.checks import require_memory
from .._support.snapshots import Snapshot
from .._support.tracing import with_usual_settings
from ..engine.tracing import MISTAKES

Table = np.ndarray | Array
_PAIRS_AT_ONCE = 2**22


class Neighbours(NamedTuple):
    """A channel's home is the site that is nearest to it. Places that are not used have a taper of 0, or hold -1."""

    channels: Int[Table, "sites most"]  # in increasing order
    taper: Float[Table, "sites most"]
    home: Int[Table, " channels"]  # -1 if no site is in reach
    place: Int[Table, " channels"]  # among its home's `channels`
    residents: Int[Table, "sites most_at_home"]
    rank: Int[Table, " channels"]  # among its home's `residents`


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """Their fifth-order taper (1999, Eq. 4.10), at r radii. It is 1 at 0, and 0 from 2 on."""
    far = np.clip(r, 1, 2)
    outer = (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far)
    return np.where(r <= 1, np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r), outer)


def _distances_in_reach(distance: Snapshot, reach: float, sites: int, channels: int) -> list[np.ndarray]:
    """The site, the channel and the distance of every pair in reach, by site. No table of all pairs is kept."""

    @jax.jit
    @with_usual_settings
    def of_sites(numbers: Int[Array, " block"]) -> Float[Array, "block channels"]:
        def between(i: Array, j: Array) -> Array:
            if jnp.shape(found := distance(i, j)) != ():
                raise ValueError(f"it returned shape {jnp.shape(found)}")
            return jnp.asarray(found, float)

        return jax.vmap(jax.vmap(between, (None, 0)), (0, None))(numbers, jnp.arange(channels, dtype=jnp.int32))

    block, found = min(max(_PAIRS_AT_ONCE // channels, 1), sites), []
    for first in range(0, sites, block):
        try:
            numbers = np.minimum(np.arange(first, first + block, dtype=np.int32), sites - 1)
            table = np.asarray(of_sites(numbers))[: sites - first]
        except (*MISTAKES, IndexError, jax.errors.UnexpectedTracerError) as error:
            raise TypeError(
                "distance(i, j) must return one number for a component i and a channel j, which are JAX integers. "
                "Write it with jax.numpy, and with no value that jit or grad traces. "
                f"It failed: {str(error).splitlines()[0]}"
            ) from error
        i, j = np.divmod(np.flatnonzero(~(table >= reach)), channels)
        if len(wrong := np.flatnonzero(~(table[i, j] >= 0))):
            i, j = i[wrong[0]], j[wrong[0]]
            raise ValueError(f"distance must be zero or positive, but distance({first + i}, {j}) is {table[i, j]}.")
        found.append((first + i, j, table[i, j]))
        require_memory(8 * len(i) * sites / block, "The table of channels in reach", "Use a smaller radius.")
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def _places_within(groups: np.ndarray) -> np.ndarray:
    """Each entry's place among the equal ones before it, for sorted entries."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


@functools.lru_cache(maxsize=8)
def neighbours_of(distance: Snapshot, radius: float, sites: int, channels: int) -> Neighbours:
    with jax.core.eval_context():  # pyright: ignore[reportAttributeAccessIssue]
        i, j, lengths = _distances_in_reach(distance, 2 * radius, sites, channels)
    if not len(i):
        raise ValueError(
            f"radius must reach a reading, but no channel is within twice radius={radius} of any component. Use a "
            "larger radius, in the units of distance."
        )
    places = _places_within(i)
    near, taper = np.zeros((sites, places.max() + 1), np.int32), np.zeros((sites, places.max() + 1))
    near[i, places], taper[i, places] = j, gaspari_cohn(lengths.astype(float) / radius)

    by_distance = np.lexsort((lengths, j))
    nearest = by_distance[_places_within(j[by_distance]) == 0]
    nearest = nearest[np.argsort(i[nearest], kind="stable")]
    home, place, rank = np.full(channels, -1, np.int32), *np.zeros((2, channels), np.int32)
    home[j[nearest]], place[j[nearest]], rank[j[nearest]] = i[nearest], places[nearest], _places_within(i[nearest])
    residents = np.full((sites, rank.max() + 1), -1, np.int32)
    residents[i[nearest], rank[j[nearest]]] = j[nearest]
    return Neighbours(near, taper, home, place, residents, rank)
