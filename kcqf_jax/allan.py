"""The overlapping Allan deviation, of a series and of a noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ._support.calls import filter_jit
from ._support.clock import Clock
from ._support.draws import Draws, Stream
from ._support.types import Memory, NoiseValues, Row
from .noise.base import Noise
from .noise.in_time import on_clock


def averaging_lengths(steps: int) -> Int[np.ndarray, " lengths"]:
    return np.unique(np.geomspace(1, max(steps // 4, 1), 24).round().astype(int))


def allan_variance(
    series: Float[np.ndarray, "paths steps"], lengths: Int[np.ndarray, " lengths"]
) -> Float[np.ndarray, "paths lengths"]:
    """Half the mean squared difference between the means of neighbouring windows. A window must be half read."""
    read = ~np.isnan(series)
    centred = np.where(read, series - np.nanmean(series, 1, keepdims=True), 0)
    sums, counts = (np.pad(values.cumsum(1), ((0, 0), (1, 0))) for values in (centred, read))

    def at(length: int) -> Float[np.ndarray, " paths"]:
        filled = counts[:, length:] - counts[:, :-length]
        means = np.ma.masked_where(2 * filled < length, (sums[:, length:] - sums[:, :-length]) / np.maximum(filled, 1))
        return np.ma.filled(((means[:, length:] - means[:, :-length]) ** 2).mean(1), np.nan) / 2

    return np.stack([at(length) for length in lengths], 1)


def averaging_times(elapsed: Float[np.ndarray, " steps"]) -> Float[np.ndarray, " lengths"]:
    """From the usual interval to a quarter of the record."""
    steps = np.diff(elapsed)
    usual = np.median(steps[steps > 0])
    return np.unique(np.geomspace(usual, max(elapsed[-1] / 4, usual), 24))


def allan_variance_in_time(
    series: Float[np.ndarray, "paths steps"],
    elapsed: Float[np.ndarray, " steps"],
    lengths: Float[np.ndarray, " lengths"],
) -> Float[np.ndarray, "paths lengths"]:
    """For uneven stamps and no gaps. A pair of windows starts at each reading, and counts if both hold one."""
    sums = np.pad((series - series.mean(1, keepdims=True)).cumsum(1), ((0, 0), (1, 0)))
    slack = 1e-3 * lengths[0]  # so that rounding moves no evenly spaced reading across a window's end

    def at(length: float) -> Float[np.ndarray, " paths"]:
        edges = np.searchsorted(elapsed, elapsed + length * np.arange(3)[:, None] - slack)
        fits = elapsed + 2 * length <= elapsed[-1] + lengths[0] + slack
        first, middle, last = edges[:, fits & (np.diff(edges, axis=0) > 0).all(0)]
        if not len(first):
            return np.full(len(series), np.nan)
        early, late = ((sums[:, b] - sums[:, a]) / (b - a) for a, b in ((first, middle), (middle, last)))
        return ((late - early) ** 2).mean(1) / 2

    return np.stack([at(length) for length in lengths], 1)


@filter_jit
def paths_of(noise: Noise, steps: int, paths: int, clock: Clock) -> Float[Array, "steps size paths"]:
    """The same paths at every call."""
    noise, draws = on_clock(noise, clock.ready()).bind(steps), Draws.of(jax.random.key(0), Stream.SIMULATION, paths)

    def advance(memory: Memory, row: Row) -> tuple[Memory, NoiseValues]:
        return noise.advance(memory, draws.part(1).at(row), row)

    return lax.scan(advance, noise.begin(draws.part(0)), jnp.arange(steps, dtype=jnp.int32))[1]
