"""JAX's own normal draws, bit for bit, in a form that a CPU computes faster.

JAX makes its random bits by the Threefry hash (Salmon, Moraes, Dror and Shaw, 2011). On a CPU it keeps the hash's
rounds as a loop, and writes every number to memory three times in each turn. Written out, they stay in registers.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from .forms import CPU, form_for
from .tracing import stored
from .types import RandomKey

THREEFRY = "threefry2x32"
_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)
_PARITY = np.uint32(0x1BD11BDA)


def _hashed(seed: UInt32[Array, "2"], counters: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    seeds = [seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY]
    left, right = lax.broadcast(seeds[0], counters.shape), lax.add(counters, seeds[1])
    for turn in range(1, 6):
        for by in _ROTATIONS[1 - turn % 2]:
            rotated = lax.bitwise_or(lax.shift_left(right, by), lax.shift_right_logical(right, np.uint32(32 - by)))
            left = lax.add(left, right)
            right = lax.bitwise_xor(left, rotated)
        left, right = lax.add(left, seeds[turn % 3]), lax.add(right, lax.add(seeds[(turn + 1) % 3], np.uint32(turn)))
    return lax.bitwise_xor(left, right)


@partial(jax.jit, static_argnums=1)
def _from_seed(seed: UInt32[Array, "2"], shape: tuple[int, ...]) -> Float[Array, "..."]:
    bits = stored(_hashed(seed, lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)))
    uniform = lax.bitcast_convert_type(bits >> 9 | np.float32(1).view(np.uint32), jnp.float32) - 1
    least = np.nextafter(np.float32(-1), np.float32(0))
    return np.float32(math.sqrt(2)) * lax.erf_inv(jnp.maximum(least, uniform * (1 - least) + least))


def standard_normal(key: RandomKey, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """`jax.random.normal(key, shape)`."""
    is_usual = jnp.result_type(float) == jnp.float32 and jax.config.jax_threefry_partitionable  # pyright: ignore[reportAttributeAccessIssue]
    can_count = isinstance(size := math.prod(shape), int) and size < 2**32
    if form_for(jax.default_backend()) is CPU and jax.random.key_impl(key) == THREEFRY and is_usual and can_count:
        return _from_seed(jax.random.key_data(key), shape)
    return jax.random.normal(key, shape)
