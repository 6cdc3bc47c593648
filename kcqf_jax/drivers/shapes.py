"""On the way in: check the shapes of the data against the model.

This runs while a call is traced, so it costs a compiled call nothing.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.checks import require_memory
from .._support.layout import Layout
from .._support.trees import take, zero_row
from .._support.types import Batch, Given, Inputs, ReadingVector, Series, Vector
from ..engine.binding import bind
from ..engine.system import System
from ..health.monitor import without_fill_values
from ..method import Method
from ..method.refusals import require_suitable
from ..model import FromInputs, Model
from ..noise import LogDensity

_FOR_ONE_RUN = "For one sequence, use kx.run, or leave out batched=True."


def check_inputs(inputs: Inputs, leading: tuple[int, ...], note: str = "") -> None:
    for path, leaf in jax.tree.leaves_with_path(inputs):
        if leaf.shape[: len(leading)] != leading:
            per = "run and step" if len(leading) == 2 else "step"
            raise ValueError(
                f"inputs{jax.tree_util.keystr(path)} must have one entry for each {per}, so a shape that "
                f"starts with {leading}, but has shape {leaf.shape}. Close over what is constant. {note.strip()}"
            )


def _flattened(ys: Float[Array, "..."], layout: Layout, leading: int) -> Float[Array, "... channels"]:
    channels = layout.size
    if ys.ndim >= leading and ys.shape[leading:] in (layout.shape, (channels,), *[()] * (channels == 1)):
        return ys.reshape(*ys.shape[:leading], channels)
    axes = ["runs", "steps"][2 - leading :]
    wanted = f"({', '.join([*axes, str(channels)])})" + (f" or ({', '.join(axes)})" if channels == 1 else "")
    if len(layout.shape) > 1:
        wanted = f"({', '.join([*axes, *map(str, layout.shape)])}) or {wanted}"
    cures = []
    if leading and ys.ndim == leading + 1 and ys.shape[-2] == channels:
        cures.append("It looks transposed: put the steps before the channels.")
    if leading == 1 and (ys.ndim == 2 + max(len(layout.shape), 1) or (ys.ndim == 2 and channels == 1)):
        cures.append("For a batch of runs, use kx.run_batch, or pass batched=True.")
    if leading == 2 and ys.ndim <= 1 + max(len(layout.shape), 1):
        cures.append(_FOR_ONE_RUN)
    raise ValueError(
        f"{'ys' if leading else 'y'} must have shape {wanted} for this model's {channels} channel(s), but has "
        f"shape {ys.shape}. {' '.join(cures) or 'Give every channel, with NaN where it was not read.'}"
    )


def as_rows(system: System, ys: Float[Array, "..."], leading: int) -> Float[Array, "... channels"]:
    """Readings as the methods take them: encoded, with `leading` axes of runs and steps and one for the channels."""
    sensor = system.model.measurement_noise
    if isinstance(sensor, LogDensity) and sensor.encoder is not None and sensor.layout is not None:
        ys = _flattened(ys, sensor.layout, leading)
        encoded = jax.vmap(partial(_encoded, sensor, system.reading_layout))(ys.reshape(-1, sensor.layout.size))
        return encoded.reshape(*ys.shape[:leading], system.channels)
    fields = system.reading_fields
    return _flattened(ys, fields if fields is not None and fields.is_array else system.reading_layout, leading)


@jax.named_scope("encode")
def _encoded(sensor: LogDensity, layout: Layout, y: ReadingVector) -> Vector:
    """A gap stays one. A fill value, and a NaN from the encoder, come out as inf, which is flagged."""
    y, is_bad = without_fill_values(y)
    encoded = layout.pack(sensor.encoded(jnp.where(is_bad, jnp.nan, y)))
    is_gap = jnp.isnan(y).all()
    return jnp.where(is_bad | (jnp.isnan(encoded).any() & ~is_gap), jnp.inf, jnp.where(is_gap, jnp.nan, encoded))


def bind_for(method: Method, model: Model, steps: int | None, u: Inputs, probe: bool = True) -> System:
    """`bind`. Where `initial` is a function, only now can the method check it."""
    system = bind(model, steps, u, probe=probe, draws_paths=method.random)
    if system.initial_from is not None:
        require_suitable(method, system.model)
    return system


def require_steps(ys: Given, leading: int) -> int:
    if ys.ndim < leading:
        cure = _FOR_ONE_RUN if ys.ndim else "For a single reading, pass [y], or use kx.step."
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
    devices: int = 1,
) -> tuple[System, Series | Batch]:
    """The bound model, and the readings with a channel axis and `ahead` unread rows added. `devices` share the runs."""
    steps = require_steps(ys, leading) + ahead
    note = "A forecast needs inputs for the data and for the steps ahead." if ahead else ""
    if leading == 2 and not own_inputs:
        note = "If each run has its own, pass per_run_inputs=True."
    if leading < ys.ndim and ys.shape[-1] > 1:
        note += f" If ys, of shape {ys.shape}, is transposed or has an axis too many, mend that."
    check_inputs(inputs, (len(ys), steps) if own_inputs else (steps,), note)
    u = (
        take(inputs, (0,) * (1 + own_inputs))
        if isinstance(model.initial, FromInputs)
        else zero_row(inputs, 1 + own_inputs)
    )
    system = bind_for(method, model, steps, u)
    ys = as_rows(system, ys, leading)
    ys = jnp.pad(ys, [(0, 0)] * (leading - 1) + [(0, ahead), (0, 0)], constant_values=jnp.nan) if ahead else ys
    kept = getattr(method, "n_samples", getattr(method, "n_members", 0)) * getattr(method, "keep_samples", False)
    columns = system.state_size if method.keeps_cov(system) else 2
    require_memory(
        ys.size // system.channels * (system.state_size + 1) * (columns + kept),
        f"The estimates for ys of shape {ys.shape}",
        "Filter fewer runs at a time"
        + (", or drop keep_samples." if kept else ".")
        + " Or leave the covariances out, with keep_cov=False." * (columns > 100 and hasattr(method, "keep_cov")),
        devices,
    )
    return system, ys
