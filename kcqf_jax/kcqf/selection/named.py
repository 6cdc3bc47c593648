"""Keys that the user names: the paper's matrix A, as hashable tables of (lag, channel)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._support.types import Given, Tree
from ..frame import RowData
from ..readings import Readings
from .base import Selection


class Named(Selection):
    table: tuple = eqx.field(static=True)  # (lag, channel) pairs, for all rows or for each

    def choose(self, data: RowData, precomputed: Tree) -> Readings:
        table, candidates = jnp.asarray(self.table, jnp.int32), data.candidates
        lag, channel = (table if table.ndim == 2 else table[data.row]).T
        match = (candidates.row[:, None] == (data.row - lag)[None, :, None]) & candidates.used[:, None]
        match &= candidates.channel[:, None] == channel[None, :, None]
        return candidates.pick(jnp.argmax(match, -1)[:, None], match.any(-1)[:, None])


def _integers(name: str, value: Given, wanted: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be {wanted}, but its entries differ in length.") from error
    if array.size == 0 or array.dtype.kind not in "iu":
        raise ValueError(f"{name} must be {wanted}, but got {value!r}.")
    return array.astype(int)


def _frozen(name: str, table: np.ndarray) -> tuple:
    for of_row in table.reshape(-1, *table.shape[-2:]):
        used = of_row[of_row[:, 1] >= 0]
        if len(np.unique(used, axis=0)) < len(used):
            raise ValueError(f"{name} must name each reading once, but repeats one in {used.tolist()}.")
    return _as_tuples(table.tolist())


def _as_tuples(items: list) -> tuple:
    return tuple(_as_tuples(item) if isinstance(item, list) else item for item in items)


def table_of_lags(lags: Given) -> tuple:
    wanted = "a list of lags, or of (lag, channel) pairs"
    table = _integers("lags", lags, wanted)
    table = np.stack([table, np.zeros_like(table)], -1) if table.ndim == 1 else table
    if table.ndim != 2 or table.shape[1] != 2 or (table[:, 1] < 0).any():
        raise ValueError(f"lags must be {wanted}, but got {lags!r}.")
    return _frozen("lags", table)


def table_of_positions(positions: Given) -> tuple:
    wanted = "an integer array of shape (steps, d, 2) that holds (row, channel), with -1 in unused places"
    table = _integers("keys", positions, wanted)
    if table.ndim != 3 or table.shape[2] != 2:
        raise ValueError(
            f"keys must be {wanted}, but has shape {table.shape}. For the same ones at each step, use lags=."
        )
    used = (table >= 0).all(-1)
    lag = np.arange(len(table))[:, None] - table[..., 0]
    return _frozen("keys", np.stack([np.where(used, lag, 0), np.where(used, table[..., 1], -1)], -1))


def check_named(named: tuple, channels: int, steps: int | None, ahead: bool) -> None:
    table = np.asarray(named)
    if table[..., 1].max() >= channels:
        raise ValueError(
            f"A key reading is on channel {table[..., 1].max()}, but the channels are 0 to {channels - 1}."
        )
    if table[..., 0].min() < 0 and not ahead:
        raise ValueError("A key reading lies after its step, where a filter cannot see it. Use kx.smooth.")
    if table.ndim == 3 and (steps is None or steps > len(table)):
        raise ValueError(
            f"keys names {len(table)} steps, but the run has {steps or 'no fixed number'}. "
            "Name every step, or use lags=."
        )
