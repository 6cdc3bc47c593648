"""Map a function over samples, some of which may blow up."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .derivatives import detached, differentiated_as, traced_once
from .numerics import largest_value
from .tracing import inlined
from .types import Predicted, Vector

BySample = Float[Array, "_ samples"]


def over_samples(
    function: Callable[..., Vector], *arguments: Float[Array, "_ samples"]
) -> tuple[Float[Array, "size samples"], Bool[Array, "size samples"]]:
    """Map over the last axis, and tell which results are sound.

    A sample that blows up would turn the whole gradient into NaN, even at weight 0. So the derivative is
    taken with a sound sample in its place.
    """
    mapped = traced_once(jax.vmap(function, in_axes=-1, out_axes=-1), *arguments)
    result = detached(mapped)(*detached(arguments))
    sound = jnp.abs(result) < largest_value()
    return differentiated_as(_at_sound_samples, result, mapped, arguments, sound), sound


def _at_sound_samples(
    mapped: Callable[..., Predicted], arguments: tuple[BySample, ...], sound: Bool[Array, "size samples"]
) -> Float[Array, "size samples"]:
    return mapped(*_with_stand_ins(arguments, sound))


@inlined
def _with_stand_ins(arguments: tuple[BySample, ...], sound: Bool[Array, "size samples"]) -> list[BySample]:
    """The arguments, with those of one sound sample in place of any that blew up."""
    whole = sound.all(0)
    donor = jnp.argmax(whole)
    return [jnp.where(whole[None], a, detached(lax.dynamic_index_in_dim(a, donor, 1))) for a in arguments]
