"""Check a model against its inputs, and make a `System` of it."""

import jax
import jax.numpy as jnp

from .._support.clock import Clock
from .._support.trees import updated
from .._support.types import Inputs
from ..continuous import Flow
from ..distributions.structured import Known, layout_of_law
from ..model import FromInputs, Model, needs_times, starting_at
from ..noise import LogDensity
from ..noise.bundle import layout_of_noise
from ..noise.in_time import on_clock
from ..observation import has_function
from .kinds import Arguments, settle_kinds
from .sensing import Sensing, after_encoder, channels_of, sensing_of
from .system import System
from .tracing import MISTAKES, traced


def _with_its_noise(model: Model, flow: Flow, u: Inputs, probe: bool, draws_paths: bool) -> Model:
    """A differential equation's noise has a size that only its functions tell, and a form that suits the filter."""
    layout = layout_of_law(model.initial).as_floats()
    x, time, size = jnp.ones(layout.size), jnp.ones(()), layout.size
    try:
        for name, function in (("drift", flow.drift), ("diffusion", flow.diffusion)):
            if callable(function):
                traced(name, function, u, lambda _: None, "t", x=layout)
        _, spread = jax.eval_shape(lambda: (flow.slope(layout, x, time, u), flow.spread(layout, x, time, u)))
        size = spread.shape[-1]
    except MISTAKES:
        if probe:
            raise
    flow = updated(flow, longest=None if model._clock is None else model._clock.longest)
    return updated(model, transition=flow, process_noise=flow.noise(layout.size, size, draws_paths))


def bind(model: Model, steps: int | None, u: Inputs, *, probe: bool = True, draws_paths: bool = True) -> System:
    """Check a model against one row of inputs. Without `probe` there are none yet, so its functions may fail.

    `draws_paths` is for a differential equation: whether the filter samples its noise, or needs it as one Gaussian.
    """
    for name, noise in model.noises.items():
        if steps is not None and noise.length is not None and steps > noise.length:
            raise ValueError(
                f"{steps} steps were asked for, but {name} has only {noise.length}. "
                f"Build it with steps={steps} or more."
            )
    initial_from = model.initial if isinstance(model.initial, FromInputs) else None
    model = model if initial_from is None else starting_at(model, initial_from, u)
    if model._clock is not None or needs_times(model):
        model = updated(model, _clock=(model._clock or Clock.blank(steps or 1)).ready())
    if isinstance(model.transition, Flow):
        model = _with_its_noise(model, model.transition, u, probe, draws_paths)
    process, measured = (on_clock(noise, model._clock).bind(steps) for noise in model.noises.values())
    measured = after_encoder(measured) if isinstance(measured, LogDensity) else measured
    arguments = Arguments(layout_of_law(model.initial), layout_of_noise(process))
    try:
        arguments = settle_kinds(model, arguments, arguments.x.is_array and not isinstance(model.initial, Known), u)
    except MISTAKES:
        if probe:
            raise
    if probe and (whole := [arguments.x.labels[i] or "the state" for i in model.angles if arguments.x.whole[i]]):
        raise ValueError(f"angles must name floats, but {', '.join(whole)} is an integer or a bool. Write 0.0, not 0.")
    if named := [arguments.x.labels[i] for i in model.angles if i in arguments.x.in_rotations]:
        raise ValueError(f"angles must leave out a kx.RandomRotation, but names {', '.join(named)}.")
    try:
        sensing = sensing_of(model, measured, arguments.x, u)
    except MISTAKES:
        if probe or has_function(measured):
            raise
        channels = channels_of(layout_of_noise(measured))
        sensing = Sensing(measured, channels, channels)
    layouts = arguments.x, arguments.w, sensing.prediction, sensing.reading
    optional = {"reading_fields": sensing.fields, "initial_from": initial_from}
    return System(model, process, sensing.noise, *layouts, sensing.alike, steps, **optional)
