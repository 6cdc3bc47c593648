"""On the way in: check the shapes of the data against the model.

This runs while a call is traced, so it costs a compiled call nothing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import require_memory
from .._support.trees import zero_row
from .._support.types import Batch, Given, Inputs, Series
from ..engine.binding import bind
from ..engine.system import System
from ..method import Method
from ..model import Model


def check_inputs(inputs: Inputs, leading: tuple[int, ...], note: str = "") -> None:
    for path, leaf in jax.tree.leaves_with_path(inputs):
        if leaf.shape[: len(leading)] != leading:
            per = "run and step" if len(leading) == 2 else "step"
            raise ValueError(
                f"inputs{jax.tree_util.keystr(path)} must have one entry for each {per}, so a shape that "
                f"starts with {leading}, but has shape {leaf.shape}. Close over what is constant. {note.strip()}"
            )


def as_rows(ys: Float[Array, "..."], channels: int, leading: int) -> Float[Array, "... channels"]:
    """Readings with `leading` axes for runs and steps, and then always one for the channels."""
    if ys.ndim == leading and channels == 1:
        return ys[..., None]
    if ys.ndim == leading + 1 and ys.shape[-1] == channels:
        return ys
    axes = ["runs", "steps"][2 - leading :]
    wanted = f"({', '.join([*axes, str(channels)])})" + (f" or ({', '.join(axes)})" if channels == 1 else "")
    cures = []
    if leading and ys.ndim == leading + 1 and ys.shape[-2] == channels:
        cures.append("It looks transposed: put the steps before the channels.")
    if leading == 1 and (ys.ndim == 3 or (ys.ndim == 2 and channels == 1)):
        cures.append("For a batch of runs, use kx.run_batch.")
    if leading == 2 and ys.ndim <= 2:
        cures.append("For one sequence, use kx.run.")
    raise ValueError(
        f"{'ys' if leading else 'y'} must have shape {wanted} for this model's {channels} channel(s), but has "
        f"shape {ys.shape}. {' '.join(cures) or 'Give every channel, with NaN where it was not read.'}"
    )


def require_steps(ys: Given, leading: int) -> int:
    if ys.ndim < leading:
        cure = "For one sequence, use kx.run." if ys.ndim else "For a single reading, pass [y], or use kx.step."
        raise ValueError(
            f"ys must have {['a steps axis', 'axes for runs and steps'][leading - 1]}, but has shape {ys.shape}. {cure}"
        )
    if 0 in ys.shape[:leading]:
        raise ValueError(f"ys must have at least one step{' and one run' * (leading - 1)}, but has shape {ys.shape}.")
    return ys.shape[leading - 1]


def bind_to_data(
    method: Method,
    model: Model,
    ys: Float[Array, "..."],
    inputs: Inputs,
    leading: int,
    own_inputs: bool = False,
    ahead: int = 0,
) -> tuple[System, Series | Batch]:
    """The bound model, and the readings with a channel axis and `ahead` unread rows added."""
    steps = require_steps(ys, leading) + ahead
    note = "A forecast needs inputs for the data and for the steps ahead." if ahead else ""
    if leading == 2 and not own_inputs:
        note = "If each run has its own, pass per_run_inputs=True."
    if leading < ys.ndim and ys.shape[-1] > 1:
        note += f" If ys, of shape {ys.shape}, is transposed or has an axis too many, mend that."
    check_inputs(inputs, (len(ys), steps) if own_inputs else (steps,), note)
    system = bind(model, steps, zero_row(inputs, 1 + own_inputs))
    ys = as_rows(ys, system.channels, leading)
    ys = jnp.pad(ys, [(0, 0)] * (leading - 1) + [(0, ahead), (0, 0)], constant_values=jnp.nan) if ahead else ys
    kept = getattr(method, "n_samples", getattr(method, "n_members", 0)) * getattr(method, "keep_samples", False)
    columns = system.state_size if method._keeps_cov(system) else 2
    require_memory(
        ys.size // system.channels * (system.state_size + 1) * (columns + kept),
        f"The estimates for ys of shape {ys.shape}",
        "Filter fewer runs at a time"
        + (", or drop keep_samples." if kept else ".")
        + " Or leave the covariances out, with keep_cov=False." * (columns > 100 and hasattr(method, "keep_cov")),
    )
    return system, ys
