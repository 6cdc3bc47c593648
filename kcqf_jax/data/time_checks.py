"""Warn where a model and its stamps do not suit each other."""

import jax
import jax.numpy as jnp
import numpy as np

from .._support.calls import filter_jit
from .._support.checks import is_traced
from .._support.clock import Clock, When
from .._support.extensions import dependence_of
from .._support.extensions.plain import Dependence
from .._support.trees import updated, zero_row
from .._support.types import Inputs, Scalar, StateVector, Tree, Vector
from ..continuous import Flow
from ..continuous.flow import MOST_STEPS
from ..engine.binding import bind
from ..model import Model
from ..noise import AR, FractionalGaussian, GaussianProcess, KarhunenLoeve, PowerLaw, Sampled, Switching
from ..noise.in_time import is_timed, on_clock
from ..status import warn
from .spacing import first_uneven
from .stamps import Stamps

_IN_TIME = {
    AR: "kx.noise.OrnsteinUhlenbeck, or Oscillator for one that rings",
    PowerLaw: "kx.noise.Flicker, or RandomWalk for an index of 2",
    FractionalGaussian: "kx.noise.Flicker",
    GaussianProcess: "kx.noise.GaussianProcess(kernel, timed=True)",
    KarhunenLoeve: "kx.noise.GaussianProcess(kernel, timed=True)",
    Sampled: "kx.noise.GaussianProcess(kernel, timed=True), or fill the gaps with rows of NaN",
    Switching: "a regime in the state of a model with timed=True, or fill the gaps with rows of NaN",
}


def warn_about_noises_in_rows(model: Model, each: tuple[Stamps | None, ...]) -> None:
    terms = [(name, term) for name, noise in model.noises.items() for term in noise.terms if not is_timed(term)]
    counting = [(name, kind) for name, term in terms for kind in _IN_TIME if isinstance(term, kind)]
    for stamps in each if counting else ():
        if stamps is not None and (row := first_uneven(stamps)) is not None:
            for name, kind in dict.fromkeys(counting):
                warn(
                    f"The {kind.__name__} in {name} counts rows, but the stamps are uneven, first from "
                    f"{stamps.labels[row]} to {stamps.labels[row + 1]}. For memory in time, use {_IN_TIME[kind]}."
                )
            return


@filter_jit
def _looks_at_the_time(model: Model, inputs: Inputs, leading: int) -> bool:
    u = zero_row(inputs, leading)
    system = bind(model, None, u)
    layout, flow, row = system.state_layout, system.model.transition, jnp.int32(1)
    x, w = (jnp.ones(size) for size in (system.state_size, system.process_noise.size))

    def outputs(time: Scalar, x: StateVector = x, w: Vector = w) -> Tree:
        when = When(row, time, jnp.ones(()))
        if isinstance(flow, Flow):
            moved = flow.slope(layout, x, time, u), flow.spread(layout, x, time, u)
        else:
            moved = layout.pack(flow(layout.unpack(x), system.noise_layout.unpack(w), when, u))
        return moved, system.prediction_layout.pack(model.measurement(layout.unpack(x), when, u))

    return any(found is not Dependence.NONE for found in jax.tree.leaves(dependence_of(outputs, jnp.zeros(()))))


def _kernel_gets_rounded_times(model: Model, clock: Clock) -> bool:
    terms = [term for noise in model.noises.values() for term in noise.terms]
    kernels = [term for term in terms if isinstance(term, GaussianProcess) and term.timed and not is_traced(term)]
    rows = np.unique(np.geomspace(1, max(len(clock) - 1, 1), 16).astype(np.int32))
    with jax.ensure_compile_time_eval():
        return any(not on_clock(term, clock).takes_lags(rows) for term in kernels)  # pyright: ignore[reportAttributeAccessIssue]


def check_clock(model: Model, clock: Clock, inputs: Inputs, leading: int) -> None:
    """For a clock that is known. The intervals are always exact, but the time itself is only a float."""
    flow = model.transition
    if isinstance(flow, Flow) and (clock.longest or 0) / flow.max_step > MOST_STEPS:
        raise ValueError(
            f"times has an interval of about {clock.longest:.1g}, which is over a billion steps of max_step="
            f"{flow.max_step:g}. Check that the two are in one unit. Dates are in time_unit={model.time_unit!r}."
        )
    parts = np.asarray(clock.stamps, float).reshape(-1, len(clock), 3)[0]
    exact = (parts - parts[0] * np.ravel(clock.dated)[0]).sum(-1)
    rounding, steps = np.abs(exact.astype(clock.stamps.dtype) - exact).max(), np.diff(parts, axis=0).sum(-1)
    if rounding <= (np.median(steps[steps > 0]) / 50 if steps.any() else 0.5):
        return
    of_one_run = Clock(parts.astype(clock.stamps.dtype), np.ravel(clock.dated)[0], np.zeros(len(clock), bool), 0.0)  # pyright: ignore[reportArgumentType]
    if (model.timed and _looks_at_the_time(updated(model, _clock=None), inputs, leading)) or _kernel_gets_rounded_times(
        model, of_one_run
    ):
        warn(
            f"The model uses the time itself, which reaches {np.abs(exact).max():.6g}, where float32 rounds it by "
            f"{rounding:.3g}. Subtract an origin, or use float64: jax.config.update('jax_enable_x64', True)."
        )
