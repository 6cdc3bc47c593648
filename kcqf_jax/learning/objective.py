"""What `fit` minimises, as a function of one vector: the parameters' floats, end to end."""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.calls import filter_jit, with_quick_compiler
from .._support.checks import is_traced, optional_count
from .._support.clock import Clock
from .._support.draws import as_threefry
from .._support.layout import Layout
from .._support.trees import take, updated, zero_row
from .._support.types import Given, Inputs, PerStep, RandomKey, Row, Scalar, StatusBits, Tree, Vector
from ..data import Axes, Data, gather
from ..drivers import log_likelihood, run, run_batch
from ..drivers.arguments import check_pair, checked_key
from ..drivers.offline import scored
from ..drivers.pipeline import Result
from ..drivers.shapes import check_inputs, require_steps
from ..drivers.truth import flattened_states, log_densities_at, mean_loss
from ..engine.binding import bind
from ..estimate import Estimate
from ..method import Method
from ..method.abilities import require_distributions
from ..model import Model
from ..noise import LogDensity
from .priors import Prior
from .result import Fit

_MOST_READINGS_IF_SMALL = 4096


def _is_small(objective: "Objective", *_: Tree) -> bool:
    return objective.is_small


# For functions whose first argument is the objective. The second is for those that are a small part of a fit's work.
program = partial(with_quick_compiler, is_small=_is_small, level=1)
minor_program = partial(with_quick_compiler, is_small=_is_small, level=0)


class Objective(eqx.Module):
    method: Method
    build: Callable[[Tree], Model]
    layout: Layout
    fixed: Tree  # what is not trained: everything in params but its float arrays
    ys: Float[Array, "..."]
    inputs: Inputs
    key: RandomKey
    batched: bool = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    per_run_inputs: bool = eqx.field(static=True)
    states: PerStep | None = None  # the true ones, flattened, if the loss is on those
    reading: Layout | None = None  # where `ys` holds the leaves of a `LogDensity`'s readings end to end
    clock: Clock | None = None
    prior: Prior | None = None  # with one, a point holds its coordinates in place of the parameters' values

    @property
    def is_small(self) -> bool:
        """Whether compiling takes longer than the work."""
        return not self.method.random and self.ys.size <= _MOST_READINGS_IF_SMALL

    @property
    def noisy(self) -> bool:
        return self.method.random or self.batch_size is not None

    @property
    def rows(self) -> int:
        """Of all the data. A loss times this is minus a log-likelihood, of the readings or of the states."""
        return self.ys.shape[0] * (self.ys.shape[1] if self.batched else 1)

    def params(self, point: Vector) -> Tree:
        return eqx.combine(self._floats(point), self.fixed)

    def _floats(self, point: Vector) -> Tree:
        return self.layout.unpack(point) if self.prior is None else self.prior.values(self.layout.unpack(point))

    def scored(self, point: Vector, key: RandomKey, with_status: bool) -> Result:
        """The log-likelihood's terms and their status, and each run's sum, for all the data."""
        call = self._as_given(self.ys), key, self.inputs, self.clock, self.batched, self.per_run_inputs
        return scored(self.method, self.build(self.params(point)), *call, None, with_status)

    def _as_given(self, ys: Float[Array, "..."]) -> Given:
        return ys if self.reading is None else self.reading.unpack(ys)

    def _estimate(
        self, model: Model, ys: Float[Array, "..."], inputs: Inputs, clock: Clock | None, key: RandomKey
    ) -> Estimate:
        call = partial(run_batch, per_run_inputs=self.per_run_inputs) if self.batched else run
        return call(self.method, model, self._as_given(ys), key=key, inputs=inputs, times=clock)

    def loss(self, point: Vector, number: Row) -> Scalar:
        """With a prior, each row bears an equal share of minus its log density."""
        loss = self._loss_on_data(point, number)
        return loss if self.prior is None else loss - self.prior.log_density(self._floats(point)) / self.rows

    def _loss_on_data(self, point: Vector, number: Row) -> Scalar:
        """Minus the mean log density of a row's readings or true state, with the random numbers of that step."""
        batch_key, filter_key = jax.random.split(jax.random.fold_in(self.key, number))
        model, ys, inputs, states, clock = self.build(self.params(point)), self.ys, self.inputs, self.states, self.clock
        if self.batch_size is not None:
            chosen = jax.random.choice(batch_key, len(ys), (self.batch_size,), replace=False)
            (ys, states), inputs = take((ys, states), chosen), take(inputs, chosen) if self.per_run_inputs else inputs
            clock = take(clock, chosen) if clock is not None and clock.of_each_run else clock
        if states is not None:
            return mean_loss(self._estimate(model, ys, inputs, clock, filter_key), states)
        options = {"inputs": inputs, "times": clock, "batched": self.batched, "per_run_inputs": self.per_run_inputs}
        total = log_likelihood(self.method, model, self._as_given(ys), key=filter_key, **options)
        return -total.mean() / ys.shape[self.batched]

    @program
    def _row_slopes(self, point: Vector, direction: Vector) -> tuple[PerStep, PerStep]:
        """Each row's term of the loss, and its slope. Forward derivatives cannot reach back to an earlier row."""

        def terms(point: Vector) -> PerStep:
            if self.states is None:
                return self.scored(point, self.key, False).by_row[0]
            estimate = self._estimate(self.build(self.params(point)), self.ys, self.inputs, self.clock, self.key)
            return log_densities_at(estimate, self.states, True)

        return jax.jvp(terms, (point,), (direction,))

    @program
    def _gradient(self, point: Vector) -> Vector:
        return jax.grad(self.loss)(point, jnp.int32(0))

    def what_is_not_finite(self, point: Vector) -> str | None:
        """Name the first row, and the parameter, at which the loss or its gradient is not finite. It compiles anew."""
        bad = ~np.isfinite(self._gradient(point))
        terms, slopes = self._row_slopes(point, jnp.zeros_like(point).at[np.argmax(bad)].set(1))
        if rows := _rows_with(~np.isfinite(terms)):
            return f"the loss is not finite, first at row {rows[0]}. Look at the status of kx.run there"
        if not bad.any():
            return None
        place = f", first at row {rows[0]}" if (rows := _rows_with(~np.isfinite(slopes))) else ""
        return (
            f"the loss is finite, but its gradient by {named_entries(self.layout, bad) or 'params'} is not{place}. "
            "Look for a square root, a log or a division at 0 in the model, in a branch of jnp.where too"
        )

    @minor_program
    def status(self, point: Vector) -> StatusBits:
        """That of every step of the data, for the filter at these parameters."""
        if self.states is None:
            return self.scored(point, self.key, True).by_row[1]
        return self._estimate(self.build(self.params(point)), self.ys, self.inputs, self.clock, self.key).status


def _rows_with(marks: np.ndarray) -> list[int]:
    return np.flatnonzero(marks.reshape(-1, marks.shape[-1]).any(0)).tolist()


@filter_jit
def _layout_of_state(model: Model, inputs: Inputs, axes: int, steps: int) -> Layout:
    return bind(model, steps, zero_row(inputs, axes)).state_layout.as_floats()


_coordinates = filter_jit(Prior.coordinates)


def _trainable(params: Tree) -> Tree:
    """True for each float and float array. In Equinox's own layers a Python float is a setting, as of dropout."""

    def is_layer(node: Given) -> bool:
        return node is not params and type(node).__module__.startswith("equinox.nn")

    def of_node(node: Given) -> Tree:
        if is_layer(node):
            return _trainable(node)
        is_setting = type(params).__module__.startswith("equinox.nn")
        return eqx.is_inexact_array(node) or (isinstance(node, float) and not is_setting)

    return jax.tree.map(of_node, params, is_leaf=is_layer)


def gathered_objective(
    caller: str,
    method: Method,
    build: Callable[[Tree], Model],
    params: Tree,
    ys: Given,
    key: Given,
    inputs: Inputs,
    times: Given,
    batched: bool,
    per_run_inputs: bool,
    batch_size: int | None = None,
    states: Given = None,
    prior: Given = None,
) -> tuple[Objective, Vector, Data]:
    """Check a call's arguments. Also returns `params` as a point, and the data with their labels."""
    if not callable(build):
        raise TypeError(f"build must be a function from params to a kx.Model, but got a {type(build).__name__}.")
    if isinstance(params, Fit):
        raise TypeError("params must be the parameters, but got the whole result of kx.fit. Pass its .params.")
    trained, fixed = eqx.partition(params, _trainable(params))
    if not jax.tree.leaves(trained):
        raise ValueError(f"params must hold a float to train, but got {params!r}. Write 4.0 and not 4.")
    trained = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), trained)
    if prior is not None and not isinstance(prior, Prior):
        prior = Prior.for_fitting(prior, trained)
    check_pair(method, model := build(eqx.combine(trained, fixed)))
    require_distributions(method, caller)
    given = gather(model, ys, inputs, Axes(bool(batched)), own_inputs=per_run_inputs, times=times)
    model, ys, inputs = given.arrays
    steps = require_steps(ys, 1 + batched)
    batch_size = optional_count("batch_size", batch_size)
    if batch_size is not None and not (batched and batch_size <= len(ys)):
        raise ValueError(
            f"batch_size needs batched=True and at least as many runs, but got {batch_size} for ys of shape {ys.shape}."
        )
    if per_run_inputs:
        check_inputs(inputs, ys.shape[:2])
    if states is not None:
        of_state = _layout_of_state(updated(model, _clock=None), inputs, 1 + bool(batched and per_run_inputs), steps)
        states = flattened_states(of_state, ys.shape[: 1 + batched], given.labels, states, "states")
        if not is_traced(states) and np.isnan(states).all():
            raise ValueError("states must hold some known values to train on, but is NaN throughout.")
    reading = model.measurement_noise.layout if isinstance(model.measurement_noise, LogDensity) else None
    if batched and not is_traced(ys):
        method = method.for_batch(ys)
    seed = checked_key(key, caller if method.random or batch_size is not None else None)
    trained = trained if prior is None else _coordinates(prior, trained)
    seed, layout = jax.random.key(0) if seed is None else as_threefry(seed), Layout.of_arrays(trained)
    data = jnp.asarray(ys), inputs, seed, bool(batched), batch_size, bool(per_run_inputs)
    reading = None if reading is None or reading.is_array else reading
    objective = Objective(method, build, layout, fixed, *data, states, reading, model._clock, prior)
    return objective, layout.pack(trained), given


def sizes_of(point: Given) -> Given:
    """How large each parameter is, as far as one can tell from where it starts. A NumPy array compiles nothing."""
    return abs(point) + (point == 0).astype(point.dtype)


def named_entries(layout: Layout, which: Given) -> str:
    """The leaves of which all entries are marked, and the marked entries of small ones."""
    found = []
    leaves = np.split(np.asarray(which), np.cumsum(layout.sizes)[:-1])
    for name, marked, shape in zip(layout.names("params"), leaves, layout.shapes, strict=True):
        if marked.all():
            found.append(name)
        elif marked.size <= 16:
            found += [f"{name}{place}" for place in np.argwhere(marked.reshape(shape)).tolist()]
    return ", ".join(found)
