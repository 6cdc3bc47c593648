"""`Status.SURPRISED`: the readings do not fit what the filter predicted.

For each channel, three cumulative sums weigh the filter's prediction against another account of its residuals:
that they lie two standard deviations too high, or too low, or are far wider. Each sum is the log of a likelihood
ratio, so on data from the model it passes a level h at a rate of about exp(-h). One wild reading passes it at
once, and mildly odd ones add up.

The filter is still off for a while after its residuals look fine again. So an alarm leaves a doubt, the log of how
many standard deviations off it may be, which fades only as fast as new readings replace what it believed. A
reading whose noise spans few floats leaves a doubt of its own, which fades alike and is `Status.COARSE`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.numerics import LOG_2PI
from ..innovation import Innovation, gaussian_log_density
from .precision import doubt_from_rounding

_ALARM = 13.0
_SHIFT = 2.0
_LEAST_LEARNING = 0.01

Doubt = Float[Array, "2 *runs"]  # from surprise, and from rounding


class Watch(NamedTuple):
    sums: Float[Array, "3 channels *runs"]
    doubt: Doubt


def first_watch(channels: int, runs: tuple[int, ...] = ()) -> Watch:
    return Watch(jnp.zeros((3, channels, *runs)), jnp.zeros((2, *runs)))


def _fade(doubt: Doubt, raised: Doubt, rate: Float[Array, "1 *runs"]) -> Doubt:
    return jnp.maximum(doubt - rate, raised)


def watch_over(
    watch: Watch, innovation: Innovation, both_ways: bool = False
) -> tuple[Watch, Bool[Array, "2 *runs steps"]]:
    """Which steps are in each doubt. With `both_ways`, for a smoother, earlier steps are in doubt too."""
    z, log_odds, learning, rounding = (jnp.moveaxis(values, (-2, -1), (0, 1)) for values in innovation[:4])
    level, read = _ALARM + math.log(z.shape[1]), ~jnp.isnan(z)
    z = jnp.where(read, jnp.clip(z, -1e15, 1e15), 0)
    width = jnp.log(1 + z**2 / 4)
    accounts = [gaussian_log_density(z - _SHIFT), gaussian_log_density(z + _SHIFT), -LOG_2PI - width]
    evidence = jnp.stack([jnp.where(read, account + log_odds, 0) for account in accounts], 1)
    learning = jnp.where(read, jnp.fmax(learning, _LEAST_LEARNING), 1).min(1)
    doubt = 1 + (width.max(1) - jnp.log(learning)) / 2
    rate = jnp.where(read.any(1), 0.7 * learning, 0)[:, None]
    rounding = doubt_from_rounding(rounding.max(1))

    def forward(watch: Watch, row: tuple) -> tuple[Watch, tuple]:
        evidence, doubt, rounding, rate = row
        sums = jnp.clip(watch.sums + evidence, 0, level + 2)
        raised = jnp.stack([jnp.where((sums > level).any((0, 1)), doubt, 0), rounding])
        watch = Watch(sums, _fade(watch.doubt, raised, rate))
        return watch, (watch.doubt > 0, raised)

    watch, (in_doubt, raised) = lax.scan(forward, watch, (evidence, doubt, rounding, rate))

    def backward(doubt: Doubt, row: tuple) -> tuple[Doubt, Bool[Array, "2 *runs"]]:
        doubt = _fade(doubt, *row)
        return doubt, doubt > 0

    if both_ways:
        in_doubt |= lax.scan(backward, jnp.zeros_like(watch.doubt), (raised, rate), reverse=True)[1]
    return watch, jnp.moveaxis(in_doubt, 0, -1)
