"""Tell when a noise remembers for longer than the cells can.

Cells blur what they hold by about their own variance at each row. A noise that renews itself hides that. One that
hardly does, such as a bias or a steep power law, is learnt from many readings, and the cells forget the older ones.
"""

import jax.numpy as jnp

from .._support.clock import Clock
from .._support.numerics import safe_divide
from .._support.types import Row, Truth
from ..engine.system import System
from ..noise import Noise
from ..noise.in_time import needs_stamps, on_clock

_LONG_LAG = 96
# In linear trials, a bias with twice this share of the variance left the mean 0.35 to 0.7 standard deviations off.
_MOST_CORRELATION = 0.2
_FEWEST_ROWS_HELD = 8


def _lasts(noise: Noise | None, row: Row, clock: Clock | None) -> Truth:
    if noise is None:
        return jnp.asarray(False)
    lag = _LONG_LAG if noise.length is None else min(_LONG_LAG, noise.length - 1)
    if noise.white or 2 * lag < _LONG_LAG:
        return jnp.asarray(False)
    first = row if noise.length is None else jnp.minimum(row, noise.length - 1 - lag)
    last = first + lag
    if clock is not None and needs_stamps(noise):
        noise = on_clock(noise, clock.going_on(first, lag))
    across, early, late = (jnp.diag(noise.covariance(*rows)) for rows in ((first, last), (first, first), (last, last)))
    return jnp.any(safe_divide(across, jnp.sqrt(early) * jnp.sqrt(late)) > _MOST_CORRELATION)


def outlasts_the_cells(system: System, row: Row, cells: int, features: int) -> Truth:
    """A cell's variance is about 4 / cells^(2 / features) of the ensemble's, and twice that is lost at each row."""
    if not system.has_memory:
        return jnp.asarray(False)
    rows_held = max(cells ** (2 / features) / 8, _FEWEST_ROWS_HELD)
    of_process, of_sensor = (
        _lasts(own, row, system._clock) for own in (system.process_noise, system.observation.added)
    )
    return (row >= rows_held) & (of_process | of_sensor)
