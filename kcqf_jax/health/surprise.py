"""`Status.SURPRISED`: the readings do not fit what the filter predicted.

Each channel has three CUSUM tests. They weigh the filter's prediction against three other explanations of its
residuals: that they lie two standard deviations too high, or too low, or are far wider, alone or with
all the other channels. Each sum is the log of a
likelihood ratio, so on data from the model it passes a level h at a rate of about exp(-h). One wild reading passes it
at once, and mildly odd ones add up.

The filter is still off for a while after its residuals look fine again. So an alarm leaves a doubt, which is the log
of how many standard deviations off the filter may be. It fades only as fast as new readings replace what the filter
believed. A reading whose noise spans few floats leaves a second doubt, which fades alike and is `Status.COARSE`.
An update that was misled by the noise's shape leaves a third, which is `Status.MISLED`.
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
from ..record import Faults
from .precision import doubt_from_rounding
from .residuals import Residuals, gaussian_log_density

_ALARM = 13.0
_HEADROOM = 2.0  # how far above the alarm a sum can go
_SHIFT = 2.0
_LEAST_STATE_SHARE = 0.01

Doubt = Float[Array, "kinds *runs"]  # from surprise, from rounding, and if that can happen from being misled


class Alarms(NamedTuple):
    """What the tests carry from row to row.

    Between calls `doubt` has two entries, since users have saved it so. Of the first and the third doubt only the
    larger matters, so they share a place, in which the third is negative.
    """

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
) -> tuple[Alarms, Faults]:
    """Which steps are in doubt, and why. With `both_ways`, so are the steps before them."""
    evidence, may_be_misled = _evidence_of(residuals), residuals.misled is not None
    if may_be_misled:
        alarms = alarms._replace(doubt=jnp.maximum(jnp.concatenate([alarms.doubt, -alarms.doubt[:1]]), 0))
    no_doubt = jnp.zeros_like(alarms.doubt)
    if parallel:
        alarms, (in_doubt, raised) = _forward_in_parallel(alarms, evidence)
        if both_ways:
            in_doubt |= clamped_sums(no_doubt, -evidence.fading, raised, jnp.inf, reverse=True) > 0
    else:
        alarms, (in_doubt, raised) = light_scan(form, _forward, alarms, evidence)
        if both_ways:
            in_doubt |= light_scan(form, _backward, no_doubt, (raised, evidence.fading), reverse=True)[1]
    faults = Faults(surprised=in_doubt[:, 0].T, coarse=in_doubt[:, 1].T)
    if not may_be_misled:
        return alarms, faults
    surprised, rounded, misled = alarms.doubt
    shared = jnp.stack([jnp.where(misled > surprised, -misled, surprised), rounded])
    return alarms._replace(doubt=shared), faults._replace(misled=in_doubt[:, 2].T)


def _in_doubt(doubt: Doubt, raised: Doubt) -> Bool[Array, "kinds *runs"]:
    """Which doubts show at a row. The smaller of the two that share a place shows only where it is raised."""
    if len(doubt) == 2:
        return doubt > 0
    shows = jnp.stack([doubt[0] >= doubt[2], doubt[1] > 0, doubt[2] > doubt[0]])
    return (shows & (doubt > 0)) | (raised > 0)


@inlined
def _evidence_of(residuals: Residuals) -> _Evidence:
    rows_first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, (-2, -1), (0, 1)), residuals)
    z, log_odds, share, rounding, all_wide, misled = rows_first
    read, z = ~jnp.isnan(z), lax.clamp(-1e15, z, 1e15)
    width = jnp.where(read, jnp.log(1 + z * z / 4), 0)
    wide = log_odds - LOG_2PI - width
    if all_wide is not None:  # an even mixture of two densities is a density too
        wide = jnp.logaddexp(wide, all_wide) - math.log(2)
    ratios = jnp.stack([*(log_odds + gaussian_log_density(z + shift) for shift in (-_SHIFT, _SHIFT)), wide], 1)
    share = jnp.where(read, jnp.where(share > _LEAST_STATE_SHARE, share, _LEAST_STATE_SHARE), 1).min(1)
    doubts = [1 + (width.max(1) - jnp.log(share)) / 2, doubt_from_rounding(rounding.max(1))]
    if misled is not None:  # from one standard deviation, until it has faded to well within one
        doubts.append(jnp.log(jnp.where(misled > 1, 1.25 * jnp.minimum(misled, 1e15), 1)).max(1))
    fading = jnp.where(read.any(1), 0.7 * share, 0)[:, None]
    return _Evidence(jnp.where(read[:, None], ratios, 0), jnp.stack(doubts, 1), fading)


def _level(alarms: Alarms) -> float:
    return _ALARM + math.log(alarms.sums.shape[1])


def _raised(level: float, sums: Float[Array, "3 channels *runs"], doubt: Doubt) -> Doubt:
    """The doubts that count at a row with these sums."""
    counts = (sums > level).any((0, 1))[None] | (np.arange(len(doubt)) > 0).reshape(-1, *[1] * (doubt.ndim - 1))
    return jnp.where(counts, doubt, 0)


@inlined
def _forward(alarms: Alarms, row: _Evidence) -> tuple[Alarms, tuple[Bool[Array, "kinds *runs"], Doubt]]:
    """Add one row to the sums, and fade the doubts."""
    sums = lax.clamp(0.0, alarms.sums + row.log_ratios, _level(alarms) + _HEADROOM)
    raised = _raised(_level(alarms), sums, row.doubt)
    doubt = jnp.maximum(alarms.doubt - row.fading, raised)
    return Alarms(sums, doubt), (_in_doubt(doubt, raised), raised)


def _forward_in_parallel(alarms: Alarms, rows: _Evidence) -> tuple[Alarms, tuple[Array, Array]]:
    """What a scan of `_forward` gives."""
    sums = clamped_sums(alarms.sums, rows.log_ratios, 0.0, _level(alarms) + _HEADROOM)
    raised = jax.vmap(partial(_raised, _level(alarms)))(sums, rows.doubt)
    doubt = clamped_sums(alarms.doubt, -rows.fading, raised, jnp.inf)
    return Alarms(sums[-1], doubt[-1]), (jax.vmap(_in_doubt)(doubt, raised), raised)


def _backward(doubt: Doubt, row: tuple[Doubt, Float[Array, "1 *runs"]]) -> tuple[Doubt, Bool[Array, "kinds *runs"]]:
    raised, fading = row
    doubt = jnp.maximum(doubt - fading, raised)
    return doubt, doubt > 0
