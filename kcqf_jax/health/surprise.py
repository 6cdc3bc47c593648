"""`Status.SURPRISED`: the readings do not fit what the filter predicted.

Each channel has three CUSUM tests. They weigh the filter's prediction against three other explanations of its
residuals: that they lie two standard deviations too high, or too low, or are far wider. Each sum is the log of a
likelihood ratio, so on data from the model it passes a level h at a rate of about exp(-h). One wild reading passes it
at once, and mildly odd ones add up.

The filter is still off for a while after its residuals look fine again. So an alarm leaves a doubt, which is the log
of how many standard deviations off the filter may be. It fades only as fast as new readings replace what the filter
believed. A reading whose noise spans few floats leaves a second doubt, which fades alike and is `Status.COARSE`.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.forms import Form
from .._support.loops import light_scan
from .._support.numerics import LOG_2PI
from .._support.tracing import inlined
from ..kernels.reductions import clamped_sums
from .precision import doubt_from_rounding
from .residuals import Residuals, gaussian_log_density

_ALARM = 13.0
_HEADROOM = 2.0  # how far above the alarm a sum can go
_SHIFT = 2.0
_LEAST_STATE_SHARE = 0.01

Doubt = Float[Array, "2 *runs"]  # from surprise, and from rounding
Flags = Bool[Array, "*runs steps"]


class Alarms(NamedTuple):
    """What the tests carry from row to row."""

    sums: Float[Array, "3 channels *runs"]
    doubt: Doubt


class _Evidence(NamedTuple):
    """What a row adds to the tests. For many rows, the steps come first."""

    log_ratios: Float[Array, "..."]  # for each explanation and channel
    doubt: Float[Array, "..."]  # of each kind, that the row leaves. The first counts only with an alarm.
    fading: Float[Array, "..."]


def no_alarms(channels: int, runs: tuple[int, ...] = ()) -> Alarms:
    """The tests before the first row."""
    return Alarms(jnp.zeros((3, channels, *runs)), jnp.zeros((2, *runs)))


def raise_alarms(
    form: Form, alarms: Alarms, residuals: Residuals, both_ways: bool = False, parallel: bool = False
) -> tuple[Alarms, Flags, Flags]:
    """Which steps are in doubt from surprise, and which from rounding. With `both_ways`, so are earlier steps."""
    evidence, no_doubt = _evidence_of(residuals), jnp.zeros_like(alarms.doubt)
    if parallel:
        alarms, (in_doubt, raised) = _forward_in_parallel(alarms, evidence)
        if both_ways:
            in_doubt |= clamped_sums(no_doubt, -evidence.fading, raised, jnp.inf, reverse=True) > 0
    else:
        alarms, (in_doubt, raised) = light_scan(form, _forward, alarms, evidence)
        if both_ways:
            in_doubt |= light_scan(form, _backward, no_doubt, (raised, evidence.fading), reverse=True)[1]
    return alarms, in_doubt[:, 0].T, in_doubt[:, 1].T


@inlined
def _evidence_of(residuals: Residuals) -> _Evidence:
    z, log_odds, share, rounding = (jnp.moveaxis(values, (-2, -1), (0, 1)) for values in residuals)
    read, z = ~jnp.isnan(z), lax.clamp(-1e15, z, 1e15)
    width = jnp.where(read, jnp.log(1 + z * z / 4), 0)
    others = jnp.stack([gaussian_log_density(z - _SHIFT), gaussian_log_density(z + _SHIFT), -LOG_2PI - width], 1)
    share = jnp.where(read, jnp.where(share > _LEAST_STATE_SHARE, share, _LEAST_STATE_SHARE), 1).min(1)
    doubt = jnp.stack([1 + (width.max(1) - jnp.log(share)) / 2, doubt_from_rounding(rounding.max(1))], 1)
    fading = jnp.where(read.any(1), 0.7 * share, 0)[:, None]
    return _Evidence(jnp.where(read[:, None], others + log_odds[:, None], 0), doubt, fading)


def _level(alarms: Alarms) -> float:
    return _ALARM + math.log(alarms.sums.shape[1])


def _raised(level: float, sums: Float[Array, "3 channels *runs"], doubt: Doubt) -> Doubt:
    """The doubts that count at a row with these sums."""
    counts = (sums > level).any((0, 1))[None] | np.array([False, True]).reshape(2, *[1] * (doubt.ndim - 1))
    return jnp.where(counts, doubt, 0)


@inlined
def _forward(alarms: Alarms, row: _Evidence) -> tuple[Alarms, tuple[Bool[Array, "2 *runs"], Doubt]]:
    """Add one row to the sums, and fade the doubts."""
    sums = lax.clamp(0.0, alarms.sums + row.log_ratios, _level(alarms) + _HEADROOM)
    raised = _raised(_level(alarms), sums, row.doubt)
    doubt = jnp.maximum(alarms.doubt - row.fading, raised)
    return Alarms(sums, doubt), (doubt > 0, raised)


def _forward_in_parallel(alarms: Alarms, rows: _Evidence) -> tuple[Alarms, tuple[Array, Array]]:
    """What a scan of `_forward` gives."""
    sums = clamped_sums(alarms.sums, rows.log_ratios, 0.0, _level(alarms) + _HEADROOM)
    raised = jax.vmap(partial(_raised, _level(alarms)))(sums, rows.doubt)
    doubt = clamped_sums(alarms.doubt, -rows.fading, raised, jnp.inf)
    return Alarms(sums[-1], doubt[-1]), (doubt > 0, raised)


def _backward(doubt: Doubt, row: tuple[Doubt, Float[Array, "1 *runs"]]) -> tuple[Doubt, Bool[Array, "2 *runs"]]:
    raised, fading = row
    doubt = jnp.maximum(doubt - fading, raised)
    return doubt, doubt > 0
