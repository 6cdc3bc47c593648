"""A model as the methods see it.

Users write functions of one sample, in shapes of their own. Methods want vectors, whole ensembles and noise
tables that are already computed. `System` stands between the two.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._support.derivatives import detached, differentiated_as
from .._support.forms import CPU, Form
from .._support.layout import Layout
from .._support.loops import scan_first, scan_outputs
from .._support.numerics import largest_value
from .._support.spaces import Space
from .._support.tracing import inlined, traced_once
from .._support.trees import updated
from .._support.types import (
    Given,
    Inputs,
    Memory,
    NoiseValues,
    PerSample,
    Predicted,
    Prediction,
    ReadingVector,
    Row,
    SampleMask,
    Scalar,
    States,
    StateVector,
    Tree,
    Vector,
)
from ..distributions import Distribution
from ..model import FromInputs, Model, starting_at
from ..noise import Dependent, LogDensity, Noise
from ..noise.base import shortest

# With more independent channels than this, no method forms a matrix of channels by channels. The Gaussian filters then
# give an exact reading the noise of its rounding, so readings that contradict each other are SURPRISED, not IMPOSSIBLE.
MOST_DENSE_CHANNELS = 16
BySample = Float[Array, "_ samples"]  # of a function that is mapped over the samples


def _as_vector(layout: Layout, function: Callable[..., Given], *arguments: Tree) -> Vector:
    # An accelerator would round the state to a few digits in a model's A @ x.
    with jax.default_matmul_precision("highest"):
        return layout.pack(function(*arguments))


class System(eqx.Module):
    """The checked model that a `Method` is handed, with vectors throughout.

    `transition`, `measurement` and `reading_law` take one sample, and `propagate` and `predict` an ensemble with
    its samples last. All take the row of the data, and pass on the k of the model's time convention.

    Attributes:
        model: the model as the user wrote it. Its `initial` is always a distribution.
        process_noise: the model's, bound to this run, so that it can be drawn.
        measurement_noise: likewise.
        state_layout: how the user's state lies in a vector; its `pack` and `unpack` go between the two.
        noise_layout: the same for the process noise.
        prediction_layout: the same for what `model.measurement` returns.
        reading_layout: the same for a reading.
        predicts_readings: whether a prediction has an entry for each channel. Under `Reading` it need not.
        steps: the number of rows, or None on a live stream.
        reading_fields: the names of the channels, if a reading is a named tuple.
        initial_from: the function of the inputs that gave `model.initial`, if one did.
        wants_tails: whether `diagnose` asks for each reading's exact place in its prediction.
        wants_status: whether the caller will see the status. If not, a method may leave out what only checks need.
        data_rows: how many rows hold data, if the rest are padding. Only the package's own methods get padding.
        form: how to lay out the work for the device that this call is compiled for.
        separate_runs: how many runs of a batch each go through the method on their own.

    Example:
        >>> from kcqf_jax.method import Method
        >>> class Prior(Method):
        ...     random = False
        ...     def start(self, system, key, u):
        ...         return system.model.initial.moments()[0]
        ...     def step(self, system, x, y, row, u):
        ...         x = system.transition(x, system.process_noise.mean(row), row, u)
        ...         return x, kx.Estimate(x, jnp.zeros((system.state_size,) * 2), jnp.int32(0))
        >>> kx.run(Prior(), model, flow).mean.shape
        (100,)
    """

    model: Model
    process_noise: Noise
    measurement_noise: Noise
    state_layout: Layout
    noise_layout: Layout
    prediction_layout: Layout
    reading_layout: Layout
    predicts_readings: bool = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    wants_tails: bool = eqx.field(static=True, default=False)
    wants_status: bool = eqx.field(static=True, default=True)
    data_rows: Row | None = None
    form: Form = eqx.field(static=True, default=CPU)
    separate_runs: int = eqx.field(static=True, default=1)
    reading_fields: Layout | None = None
    initial_from: FromInputs | None = None

    def starting_at(self, u: Inputs) -> "System":
        """For a run whose first row has these inputs."""
        if self.initial_from is None:
            return self
        return updated(self, model=starting_at(self.model, self.initial_from, u))

    @property
    def state_shape(self) -> tuple[int, ...]:
        return self.state_layout.shape

    @property
    def state_size(self) -> int:
        return self.state_layout.size

    @property
    def measurement_shape(self) -> tuple[int, ...]:
        return self.reading_layout.shape

    @property
    def channels(self) -> int:
        return self.reading_layout.size

    @property
    def prediction_size(self) -> int:
        return self.prediction_layout.size

    @property
    def length(self) -> int | None:
        return shortest(self.process_noise, self.measurement_noise)

    @property
    def has_memory(self) -> bool:
        return not (self.process_noise.white and self.measurement_noise.white)

    @property
    def noise_depends(self) -> bool:
        return isinstance(self.measurement_noise, Dependent)

    @property
    def reading_has_law(self) -> bool:
        """False under a `LogDensity`. `reading_law` then has a `marginal_log_prob`, but no draws and no moments."""
        return not isinstance(self.measurement_noise, LogDensity)

    @property
    def channels_with_law(self) -> int:
        """How many channels a filter keeps something of. A `LogDensity`'s are not known before its first reading."""
        return self.channels * self.reading_has_law

    @property
    def space_of_states(self) -> Space:
        """How states are subtracted and averaged."""
        return Space.with_angles(self.model.angles, self.state_size)

    def space_of_readings(self, law: Distribution | None = None) -> Space:
        """Likewise. Where the noise depends on the prediction, that takes the `law` of some reading."""
        return Space(self.measurement_noise.period if law is None else self.period(law))

    def transition(self, x: StateVector, w: Vector, row: Row, u: Inputs) -> StateVector:
        """The next state, of shape (n,), from a state and a value of the process noise."""
        state, noise = self.state_layout.unpack(x), self.noise_layout.unpack(w)
        moved = _as_vector(self.state_layout, self.model.transition, state, noise, row, u)
        return self.space_of_states.wrapped(jnp.where(row == 0, x, moved) if self.model.initial_is_measured else moved)

    def measurement(self, x: StateVector, row: Row, u: Inputs) -> Prediction:
        """What the model predicts for that state, as a vector."""
        return _as_vector(self.prediction_layout, self.model.measurement, self.state_layout.unpack(x), row + 1, u)

    def reading_law(self, predicted: Prediction, row: Row, u: Inputs) -> tuple[Distribution, Vector]:
        """A law and an origin: under white noise, the reading is the origin plus a draw from the law."""
        noise = self.measurement_noise
        if not isinstance(noise, Dependent):
            return noise.law(row), predicted
        return noise.given(self.prediction_layout.unpack(predicted), row + 1, u), noise.origin(predicted, self.channels)

    def example_law(self, u: Inputs) -> Distribution:
        """The law of some reading, to tell its family."""
        return self.reading_law(jnp.ones(self.prediction_size), jnp.int32(0), u)[0]

    def for_channels(self, sound: Bool[Array, "predictions samples"]) -> Bool[Array, "#channels samples"]:
        """Which channels have all the predictions that they need."""
        if self.predicts_readings:
            return sound
        return jnp.broadcast_to(sound.all(0), (self.channels_with_law or 1, sound.shape[1]))

    def kept_whole(self, states: States, like: Float[Array, "n _"]) -> States:
        """States that were moved as floats, with their whole numbers rounded again and within the range of `like`."""
        if not (whole := self.state_layout.whole).any():
            return states
        rounded = jnp.clip(jnp.round(states), like.min(1, keepdims=True), like.max(1, keepdims=True))
        return jnp.where(whole[:, None], rounded, states)

    def scan_rows(
        self, step: Callable[[Memory, Tree], tuple[Memory, Tree]], carry: Memory, rows: Tree, reverse: bool = False
    ) -> Tree:
        """The outputs of `lax.scan`. It spends no time on padding, and a gradient of it needs little memory."""
        if reverse:  # a backward pass carries no more than the stored rows that it reads
            return scan_first(self.data_rows, step, carry, rows, reverse)[1]
        return scan_outputs(self.data_rows, step, carry, rows, self.separate_runs, self.form.rows_at_once)

    def period(self, law: Distribution) -> ReadingVector | None:
        return law.period if self.noise_depends else self.measurement_noise.period

    def propagate(self, states: States, noise: NoiseValues, row: Row, u: Inputs) -> tuple[States, SampleMask]:
        """The next states, (n, samples), and which are sound. One that blows up stays where it was."""
        moved, sound = over_samples(lambda x, w: self.transition(x, w, row, u), states, noise)
        sound = sound.all(0)
        return jnp.where(sound[None], moved, states), sound

    def predict(self, states: States, row: Row, u: Inputs) -> Predicted:
        """What `measurement` gives each sample, with `largest_value()` for any that blows up."""
        predicted, sound = over_samples(lambda x: self.measurement(x, row, u), states)
        return jnp.where(sound, predicted, largest_value())


def log_densities_of(
    system: System, log_density: Callable[[Vector], Scalar], predicted: Float[Array, "_ samples"]
) -> PerSample:
    """Map over the samples. One whose prediction makes no valid law gets -inf, and does not spoil the gradient."""
    if not system.noise_depends:
        return jax.vmap(log_density, in_axes=-1)(predicted)
    values, sound = over_samples(lambda prediction: log_density(prediction)[None], predicted)
    return jnp.where(sound[0], values[0], -jnp.inf)


def over_samples(
    function: Callable[..., Vector], *arguments: Float[Array, "_ samples"]
) -> tuple[Float[Array, "size samples"], Bool[Array, "size samples"]]:
    """Map over the last axis, and tell which results are sound.

    A sample that blows up would turn the whole gradient into NaN, even at weight 0. So the derivative is
    taken with a sound sample in its place.
    """
    mapped = traced_once(jax.vmap(function, in_axes=-1, out_axes=-1), *arguments)
    result = detached(mapped)(*detached(arguments))
    sound = jnp.abs(result) < largest_value()
    return differentiated_as(_at_sound_samples, result, mapped, arguments, sound), sound


def _at_sound_samples(
    mapped: Callable[..., Predicted], arguments: tuple[BySample, ...], sound: Bool[Array, "size samples"]
) -> Float[Array, "size samples"]:
    return mapped(*_with_stand_ins(arguments, sound))


@inlined
def _with_stand_ins(arguments: tuple[BySample, ...], sound: Bool[Array, "size samples"]) -> list[BySample]:
    """The arguments, with those of one sound sample in place of any that blew up."""
    whole = sound.all(0)
    donor = jnp.argmax(whole)
    return [jnp.where(whole[None], a, detached(lax.dynamic_index_in_dim(a, donor, 1))) for a in arguments]
