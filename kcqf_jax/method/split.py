"""How one run's samples are spread over several devices."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Shaped

from .._support.derivatives import detached
from .._support.draws import GROUP, Draws, Stream
from .._support.loops import from_blocks, in_blocks
from .._support.trees import take
from .._support.types import (
    MaybeKey,
    PerSample,
    Tree,
    Values,
)


class Split(NamedTuple):
    """How the samples are spread over devices, as `Method.filter_batch` sees it from inside a `shard_map`.

    Attributes:
        axis: the mesh axis that splits them, or None if one device holds them all.
        devices: how many devices lie along it.

    Example:
        >>> from kcqf_jax.method import Split
        >>> Split("samples", 4).share(1024)
        256
    """

    axis: str | None = None
    devices: int = 1

    def total(self, values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
        """The sum over the devices."""
        return values if self.axis is None else lax.psum(values, self.axis)

    def largest(self, values: Values) -> Values:
        """The maximum over the devices."""
        return values if self.axis is None else lax.pmax(detached(values), self.axis)

    def of_first(self, samples: int, log_weights: PerSample) -> Float[Array, " kept"]:
        """The first log weights here, with -inf for those that are not among the first of the whole ensemble."""
        if self.axis is None:
            return log_weights[:samples]
        first = lax.axis_index(self.axis) * len(log_weights)
        return jnp.where(first + jnp.arange(len(log_weights)) < samples, log_weights, -jnp.inf)[:samples]

    def share(self, samples: int) -> int:
        """How many of the samples each device holds. The last ones may be padding."""
        return samples if self.axis is None else -(-samples // (GROUP * self.devices)) * GROUP

    def shared_out(self, function: Callable[[Tree], Tree], tree: Tree) -> Tree:
        """`function(tree)`, where each device takes a share of the leading axis, and all get the whole result."""
        if self.axis is None:
            return function(tree)
        total = len(jax.tree.leaves(tree)[0])
        own = take(in_blocks(tree, self.devices, -(-total // self.devices)), lax.axis_index(self.axis))
        return from_blocks(lax.all_gather(function(own), self.axis), total)

    def draws(self, key: MaybeKey, stream: Stream, samples: int) -> Draws:
        """This device's share of the random numbers for an ensemble."""
        first = 0 if self.axis is None else lax.axis_index(self.axis) * self.share(samples)
        return Draws.of(key, stream, self.share(samples), first)


UNSPLIT = Split()
