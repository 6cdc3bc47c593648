"""`Status.SURPRISED`: the readings do not fit what the filter predicted.

Each channel has three CUSUM tests. They weigh the filter's prediction against three other explanations of its
residuals: that they lie two standard deviations too high, or too low, or are far wider, alone or with all the other
channels. Each sum is the log of a likelihood ratio, so on data from the model it passes a level h at a rate of about
exp(-h). One wild reading passes it at once, and mildly odd ones add up.

The filter is still off for a while after its residuals look fine again. So an alarm sets an estimate of that error: the
log of how many standard deviations off the filter may be. It fades only as fast as new readings replace what the filter
believed, and steps are flagged until it has gone. Three more such errors fade alike. They come from a reading whose
noise spans few floats, `Status.COARSE`; from an update that the noise's shape misled, `Status.MISLED`; and from a
function that bends too much, `Status.NONLINEAR`.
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
from .precision import log_error_from_rounding
from .residuals import Residuals, gaussian_log_density

_ALARM = 13.0
_HEADROOM = 2.0  # how far above the alarm a sum can go
_SHIFT = 2.0
_LEAST_STATE_SHARE = 0.01
_KINDS = "surprised", "coarse", "misled", "nonlinear"

LogErrors = Float[Array, "kinds *runs"]  # the first two of `_KINDS`, and others as far as they can happen


class Alarms(NamedTuple):
    """What the tests carry from row to row.

    Saved states have room for only two errors. So between calls the first and the third of `_KINDS` share an entry,
    as do the second and the fourth. It holds the larger of the two, with a minus sign if that is the later kind.
    """

    sums: Float[Array, "3 channels *runs"]
    log_error: LogErrors


class _Evidence(NamedTuple):
    """What a row adds to the tests. For many rows, the steps come first."""

    log_ratios: Float[Array, "..."]  # for each explanation and channel
    log_error: Float[Array, "..."]  # of each kind, that the row leaves. The first counts only with an alarm.
    fading: Float[Array, "..."]


def no_alarms(channels: int, runs: tuple[int, ...] = ()) -> Alarms:
    """The tests before the first row."""
    return Alarms(jnp.zeros((3, channels, *runs)), jnp.zeros((2, *runs)))


def raise_alarms(
    form: Form, alarms: Alarms, residuals: Residuals, both_ways: bool = False, parallel: bool = False
) -> tuple[Alarms, Faults]:
    """Which steps are flagged, and why. With `both_ways`, so are the steps before them."""
    evidence = _evidence_of(residuals)
    if shared := evidence.log_error.shape[1] - 2:
        unpacked = jnp.concatenate([alarms.log_error, -alarms.log_error[:shared]])
        alarms = alarms._replace(log_error=jnp.maximum(unpacked, 0))
    no_error = jnp.zeros_like(alarms.log_error)
    if parallel:
        alarms, (flagged, raised) = _forward_in_parallel(alarms, evidence)
        if both_ways:
            flagged |= clamped_sums(no_error, -evidence.fading, raised, jnp.inf, reverse=True) > 0
    else:
        alarms, (flagged, raised) = light_scan(form, _forward, alarms, evidence)
        if both_ways:
            flagged |= light_scan(form, _backward, no_error, (raised, evidence.fading), reverse=True)[1]
    faults = Faults(**{kind: flagged[:, i].T for i, kind in enumerate(_KINDS[: 2 + shared])})
    if shared:
        first, later = _in_pairs(alarms.log_error)
        alarms = alarms._replace(log_error=jnp.where(later > first, -later, first))
    return alarms, faults


def _in_pairs(log_error: LogErrors) -> tuple[Float[Array, "2 *runs"], Float[Array, "2 *runs"]]:
    """The first two errors, and the two that share their entries."""
    return log_error[:2], jnp.concatenate([log_error[2:], jnp.zeros_like(log_error[: 4 - len(log_error)])])


def _flagged(log_error: LogErrors, raised: LogErrors) -> Bool[Array, "kinds *runs"]:
    """Which errors flag a row. Of two that share an entry, the smaller does so only at the row that raises it."""
    if len(log_error) == 2:
        return log_error > 0
    first, later = _in_pairs(log_error)
    shows = jnp.concatenate([first >= later, later > first])[: len(log_error)]
    return (shows & (log_error > 0)) | (raised > 0)


@inlined
def _evidence_of(residuals: Residuals) -> _Evidence:
    rows_first = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, (-2, -1), (0, 1)), residuals)
    z, log_odds, share, rounding, all_wide, misled, bends = rows_first
    read, z = ~jnp.isnan(z), lax.clamp(-1e15, z, 1e15)
    width = jnp.where(read, jnp.log(1 + z * z / 4), 0)
    wide = log_odds - LOG_2PI - width
    if all_wide is not None:  # an even mixture of two densities is a density too
        wide = jnp.logaddexp(wide, all_wide) - math.log(2)
    ratios = jnp.stack([*(log_odds + gaussian_log_density(z + shift) for shift in (-_SHIFT, _SHIFT)), wide], 1)
    share = jnp.where(read, jnp.where(share > _LEAST_STATE_SHARE, share, _LEAST_STATE_SHARE), 1).min(1)
    log_errors = [1 + (width.max(1) - jnp.log(share)) / 2, log_error_from_rounding(rounding.max(1))]
    if misled is None and bends is not None:  # the bends keep their place
        log_errors.append(jnp.zeros_like(share))
    for errors in (misled, bends):
        if errors is not None:  # from one standard deviation, until it has faded to well within one
            log_errors.append(jnp.log(jnp.where(errors > 1, 1.25 * jnp.minimum(errors, 1e15), 1)).max(1))
    fading = jnp.where(read.any(1), 0.7 * share, 0)[:, None]
    return _Evidence(jnp.where(read[:, None], ratios, 0), jnp.stack(log_errors, 1), fading)


def _level(alarms: Alarms) -> float:
    return _ALARM + math.log(alarms.sums.shape[1])


def _raised(level: float, sums: Float[Array, "3 channels *runs"], log_error: LogErrors) -> LogErrors:
    """The errors that count at a row with these sums."""
    counts = (sums > level).any((0, 1))[None] | (np.arange(len(log_error)) > 0).reshape(-1, *[1] * (log_error.ndim - 1))
    return jnp.where(counts, log_error, 0)


@inlined
def _forward(alarms: Alarms, row: _Evidence) -> tuple[Alarms, tuple[Bool[Array, "kinds *runs"], LogErrors]]:
    """Add one row to the sums, and fade the errors."""
    sums = lax.clamp(0.0, alarms.sums + row.log_ratios, _level(alarms) + _HEADROOM)
    raised = _raised(_level(alarms), sums, row.log_error)
    log_error = jnp.maximum(alarms.log_error - row.fading, raised)
    return Alarms(sums, log_error), (_flagged(log_error, raised), raised)


def _forward_in_parallel(alarms: Alarms, rows: _Evidence) -> tuple[Alarms, tuple[Array, Array]]:
    """What a scan of `_forward` gives."""
    sums = clamped_sums(alarms.sums, rows.log_ratios, 0.0, _level(alarms) + _HEADROOM)
    raised = jax.vmap(partial(_raised, _level(alarms)))(sums, rows.log_error)
    log_error = clamped_sums(alarms.log_error, -rows.fading, raised, jnp.inf)
    return Alarms(sums[-1], log_error[-1]), (jax.vmap(_flagged)(log_error, raised), raised)


def _backward(
    log_error: LogErrors, row: tuple[LogErrors, Float[Array, "1 *runs"]]
) -> tuple[LogErrors, Bool[Array, "kinds *runs"]]:
    raised, fading = row
    log_error = jnp.maximum(log_error - fading, raised)
    return log_error, log_error > 0
