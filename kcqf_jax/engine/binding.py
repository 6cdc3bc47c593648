"""Check a model against its inputs, and make a `System` of it."""

from .._support.types import Inputs
from ..distributions.structured import Known, layout_of_law
from ..model import FromInputs, Model, starting_at
from ..noise import LogDensity
from ..noise.bundle import layout_of_noise
from ..observation import has_function
from .kinds import Arguments, settle_kinds
from .sensing import Sensing, after_encoder, channels_of, sensing_of
from .system import System
from .tracing import MISTAKES


def bind(model: Model, steps: int | None, u: Inputs, *, probe: bool = True) -> System:
    """Check a model against one row of inputs. Without `probe` there are none yet, so its functions may fail."""
    for name, noise in model.noises.items():
        if steps is not None and noise.length is not None and steps > noise.length:
            raise ValueError(
                f"{steps} steps were asked for, but {name} has only {noise.length}. "
                f"Build it with steps={steps} or more."
            )
    initial_from = model.initial if isinstance(model.initial, FromInputs) else None
    model = model if initial_from is None else starting_at(model, initial_from, u)
    process, measured = (noise.bind(steps) for noise in model.noises.values())
    measured = after_encoder(measured) if isinstance(measured, LogDensity) else measured
    arguments = Arguments(layout_of_law(model.initial), layout_of_noise(process))
    try:
        arguments = settle_kinds(model, arguments, arguments.x.is_array and not isinstance(model.initial, Known), u)
    except MISTAKES:
        if probe:
            raise
    if probe and (whole := [arguments.x.labels[i] or "the state" for i in model.angles if arguments.x.whole[i]]):
        raise ValueError(f"angles must name floats, but {', '.join(whole)} is an integer or a bool. Write 0.0, not 0.")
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
