"""A model as the methods see it.

Users write functions of one sample, in shapes of their own. Methods want vectors, whole ensembles and noise
tables that are already computed. `System` stands between the two.
"""

from collections.abc import Callable, Sequence
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from .._support.clock import Clock, When
from .._support.derivatives import detached_where, traced_once
from .._support.forms import CPU, Form
from .._support.layout import Layout
from .._support.loops import scan_rows
from .._support.numerics import largest_value
from .._support.samples import over_samples
from .._support.spaces import Space
from .._support.trees import updated
from .._support.types import (
    Inputs,
    NoiseValues,
    Predicted,
    Prediction,
    Row,
    SampleMask,
    States,
    StateVector,
    Tree,
    Truth,
    Vector,
)
from ..continuous import Flow
from ..distributions import Distribution
from ..model import FromInputs, Model, starting_at
from ..noise import Noise
from ..noise.base import shortest
from ..observation import Observation, entries_of, of_blocks


class System(eqx.Module):
    """The checked model that a `Method` is handed, with vectors throughout.

    `transition`, `measurement` and `reading_law` take one sample, and `propagate` and `predict` an ensemble with
    its samples last. All take the row of the data, and pass on the k, or the `when`, that the model expects.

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
        data_rows: how many rows hold data, if the rest are padding. Only a `Stepwise` method gets padding.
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
    def observation(self) -> Observation:
        """The description of the measurement noise."""
        return Observation(self.measurement_noise)

    def with_noise(self, measurement_noise: Noise) -> "System":
        """With another noise on the same channels, such as one of its terms."""
        return updated(self, measurement_noise=measurement_noise)

    def with_blocks(self, blocks: Sequence[Observation]) -> "System":
        """With only these blocks of the reading's channels."""
        entries, noise = entries_of(blocks), of_blocks([block.noise for block in blocks])
        measurement = Partial(partial(_some_entries, entries), self.prediction_layout, self.model.measurement)
        layouts = {
            "prediction_layout": Layout.of_shape(entries.shape),
            "reading_layout": Layout.of_shape((noise.size,)),
        }
        return updated(self.with_noise(noise), model=updated(self.model, measurement=measurement), **layouts)

    @property
    def channels_with_law(self) -> int:
        """How many channels a filter keeps something of. A `LogDensity`'s are not known before its first reading."""
        return self.channels * self.observation.has_law

    @property
    def space_of_states(self) -> Space:
        """How states are subtracted and averaged."""
        return Space.of(self.state_layout, self.model.angles)

    def space_of_readings(self, law: Distribution | None = None) -> Space:
        """Likewise. Where the noise depends on the prediction, that takes the `law` of some reading."""
        if law is not None and self.observation.depends:
            return Space(law.period)
        return Space(self.measurement_noise.period if self.predicts_readings else None)

    @property
    def _clock(self) -> Clock | None:
        return self.model._clock

    def _when(self, row: Row, k: Row) -> When | Row:
        """What the model's functions get as their third argument at that row."""
        return self._clock.when(row, k) if self.model.timed and self._clock is not None else k

    def transition(self, x: StateVector, w: Vector, row: Row, u: Inputs) -> StateVector:
        """The next state, of shape (n,), from a state and a value of the process noise."""
        return self._moved(x, w, row, u)

    def _moved_at_mean(self, x: StateVector, mean: Vector, row: Row, u: Inputs) -> StateVector:
        """`transition` at the noise's mean. A differential equation then need not solve for the noise's spread."""
        return self._moved(x, None if isinstance(self.model.transition, Flow) else mean, row, u)

    def _unpacked(self, x: StateVector) -> Tree:
        return self.state_layout.unpack(self.space_of_states.with_unit_rotations(x))

    def _as_written(self, x: StateVector, w: Vector | None, k: When | Row, u: Inputs) -> StateVector:
        """The model's own transition, whether or not this row has one."""
        state, noise = self._unpacked(x), None if w is None else self.noise_layout.unpack(w)
        return self.state_layout.pack(self.model.transition(state, noise, k, u))

    def _moved(self, x: StateVector, w: Vector | None, row: Row, u: Inputs) -> StateVector:
        move, space = partial(self._as_written, k=(k := self._when(row, row)), u=u), self.space_of_states
        if not (self.model.initial_is_measured or isinstance(k, When)):
            return space.normalised(space.with_signs_of(x, move(x, w)))
        # The move is left out of the first row, or of any in which no time passes. Its derivative may be NaN, and 0
        # times that is still NaN. So what goes into it is cut off there, along with the parameters that it closes over.
        stays = k.interval == 0 if isinstance(k, When) else row == 0
        function, *arguments = detached_where(stays, (traced_once(move, x, w), x, w))
        return space.normalised(space.with_signs_of(x, jnp.where(stays, x, function(*arguments))))

    def measurement(self, x: StateVector, row: Row, u: Inputs) -> Prediction:
        """What the model predicts for that state, as a vector."""
        return self.prediction_layout.pack(self.model.measurement(self._unpacked(x), self._when(row, row + 1), u))

    def reading_law(self, predicted: Prediction, row: Row, u: Inputs) -> tuple[Distribution, Vector]:
        """A law and an origin: under white noise, the reading is the origin plus a draw from the law."""
        return self.observation.law_at(predicted, row, u)

    def example_law(self, u: Inputs) -> Distribution:
        """The law of some reading, to tell its family."""
        return self.reading_law(jnp.ones(self.prediction_size), jnp.int32(0), u)[0]

    def _every_channel_has_noise(self, u: Inputs) -> Truth:
        """If one has none, a state's variance may rightly be about 0."""
        return (self.example_law(u).channel_variances() != 0).all() if self.observation.has_law else jnp.asarray(True)

    def for_channels(self, sound: Bool[Array, "predictions samples"]) -> Bool[Array, "#channels samples"]:
        """Which channels have all the predictions that they need."""
        if self.predicts_readings and len(sound) == self.channels:
            return sound
        return jnp.broadcast_to(sound.all(0), (self.channels_with_law or 1, sound.shape[1]))

    def kept_whole(self, states: States, like: Float[Array, "n _"]) -> States:
        """States that were moved as floats, with their whole numbers rounded again and within the range of `like`."""
        if not (whole := self.state_layout.whole).any():
            return states
        rounded = jnp.clip(jnp.round(states), like.min(1, keepdims=True), like.max(1, keepdims=True))
        return jnp.where(whole[:, None], rounded, states)

    @property
    def scan_rows(self) -> Callable[..., Tree]:
        """`scan_rows(step, carry, rows, reverse=False)` gives the outputs of `lax.scan`.

        It spends no time on padding, and a gradient of it needs little memory.
        """
        return partial(scan_rows, count=self.data_rows, copies=self.separate_runs, unroll=self.form.rows_at_once)

    def propagate(self, states: States, noise: NoiseValues, row: Row, u: Inputs) -> tuple[States, SampleMask]:
        """The next states, (n, samples), and which are sound. One that blows up stays where it was."""
        moved, sound = over_samples(lambda x, w: self.transition(x, w, row, u), states, noise)
        sound = sound.all(0)
        return jnp.where(sound[None], moved, states), sound

    def predict(self, states: States, row: Row, u: Inputs) -> Predicted:
        """What `measurement` gives each sample, with `largest_value()` for any that blows up."""
        predicted, sound = over_samples(lambda x: self.measurement(x, row, u), states)
        return jnp.where(sound, predicted, largest_value())


def _some_entries(entries: np.ndarray, layout: Layout, measurement: Callable[..., Tree], *arguments: Tree) -> Vector:
    return layout.pack(measurement(*arguments))[entries]
