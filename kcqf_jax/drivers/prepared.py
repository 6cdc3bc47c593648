"""Draw and rank a KCQF's ensemble once, to weight it by any number of sequences."""

from functools import partial

import equinox as eqx
from jaxtyping import Array, Float

from .._support.calls import filter_jit
from .._support.checks import require_room_for
from .._support.extensions import in_form_of_platform
from .._support.forms import Form
from .._support.trees import row_numbers, take, updated
from .._support.types import Batch, Given, Inputs, MaybeKey, Memory, Series
from ..data import BATCH, ONE_RUN, Axes, Channels, Stamps, gather, on_prepared_rows
from ..engine.binding import bind
from ..engine.system import System
from ..estimate import Estimate
from ..health.rows import Rows
from ..method import Method, Preparable
from ..method.abilities import require_ability
from ..model import Model
from ..status import warn
from .arguments import check_pair, key_for
from .pipeline import Hook, Report, Route, execute
from .report import deliver
from .shapes import as_rows, bind_for, check_inputs, require_steps


class Prepared(eqx.Module):
    """A KCQF's ensemble and key ranking. Calling it only weights, and gives what `run` gives."""

    method: Method
    system: System
    inputs: Inputs
    ensemble: Memory
    labels: Stamps | None = None  # of the inputs, as they were given
    times: Stamps | None = None  # those of the readings to come, if they are known
    rows: Stamps | None = None  # those of all rows, to which the inputs may have added some

    def __call__(self, ys: Given, *, times: Given = None) -> Estimate:
        """Filter one sequence, of at most the prepared number of steps. Its stamps are among those prepared."""
        return self._filter(ys, times, ONE_RUN)

    def batch(self, ys: Given, *, times: Given = None) -> Estimate:
        """Filter many, as `run_batch` does."""
        return self._filter(ys, times, BATCH)

    def _filter(self, ys: Given, times: Given, axes: Axes) -> Estimate:
        bound = {"channels": Channels.of(self.system), "inputs_may_tell": self.inputs is not None}
        clock = self.system._clock
        data = gather(self.system.model, ys, axes=axes, times=times if clock is None else None, no_stamps=True, **bound)
        if clock is not None:
            data = on_prepared_rows(data, times, axes, clock, self.times, self.rows)
        elif times is None and self.times is not None and data.index is None:
            data = data._replace(index=self.times[: data.ys.shape[axes.runs]].as_index)
        if self.labels is not None:
            for stamps in data.labels.stamps:
                _warn_unless_paired(stamps, self.labels)
        route = _Weighting(
            updated(self, labels=None, times=None, rows=None), axes=axes.leading, most_rows=self.system.steps
        )
        return deliver(execute(route, Report(), self.method, *data.arrays, None).by_row, data)


def _warn_unless_paired(stamps: Stamps | None, given: Stamps) -> None:
    """The inputs were prepared in the order of their labels, and can no longer be moved."""
    prepared = given.in_order()
    if stamps is None or stamps.is_default:
        if prepared != given:
            warn("The inputs were prepared in the order of their labels, but ys has none. It is taken in that order.")
    elif prepared[: len(stamps)] != stamps:
        warn(
            f"ys runs from {stamps.span}, but the inputs that were prepared run from {prepared.span}. The rows are "
            "paired by position. Reindex ys, or pass .to_numpy() if that is meant."
        )


class _Weighting(Route):
    """The model is bound already, and the inputs are those that were prepared."""

    prepared: Prepared

    def bind(self, method: Method, model: Model, ys: Float[Array, "..."], inputs: Inputs) -> tuple[System, Rows]:
        system, steps = self.prepared.system, require_steps(ys, self.axes)
        if not system.observation.has_law:  # the form of a reading was not known then
            system = bind(model, system.steps, take(self.prepared.inputs, 0))
        ys = as_rows(system, ys, self.axes)
        if steps > (system.steps or 0):
            raise ValueError(
                f"ys has {steps} steps, but only {system.steps} were prepared. Prepare with steps={steps}."
            )
        return system, Rows(ys, row_numbers(steps), take(self.prepared.inputs, slice(steps)))

    def hook(self, method: Method) -> Hook:
        return partial(self._filter, method)

    def _filter(self, method: Method, system: System, ys: Series | Batch, inputs: Inputs, key: Given) -> Estimate:
        batch = ys if self.axes == 2 else ys[None]
        estimate = method.filter_prepared(system, self.prepared.ensemble, batch, self.prepared.inputs)
        return estimate if self.axes == 2 else take(estimate, 0)


def _prepare_in_one_form(
    form: Form, method: Method, system: System, steps: int, inputs: Inputs, key: MaybeKey
) -> Memory:
    return method.prepare(updated(system, form=form), steps, inputs, key)


@filter_jit
def _prepare(method: Method, model: Model, steps: int, key: MaybeKey, inputs: Inputs) -> Prepared:
    check_inputs(inputs, (steps,))
    system = bind_for(method, model, steps, take(inputs, 0))
    ensemble = in_form_of_platform(_prepare_in_one_form, method, system, steps, inputs, key)
    require_room_for(ensemble, f"Preparing steps={steps:,}", "Prepare fewer steps, or use kx.run_batch.")
    return Prepared(method, system, inputs, ensemble)


def prepare(
    method: Method, model: Model, *, steps: int | None = None, key: Given, inputs: Inputs = None, times: Given = None
) -> Prepared:
    """Do all of a KCQF's work that does not depend on the readings.

    Args:
        method: a `KCQF`, which stores steps x n_samples states, or a `CellKCQF`, which stores steps x n_cells^2 shares.
        model: the system.
        steps: the most steps that a sequence will have; by default one for each stamp.
        key: a random seed from `jax.random.key`.
        inputs: as for `run`. Those with dates or numbers as labels are put in that order.
        times: as for `run`. Every sequence then has these stamps, or the first of them.

    Returns:
        A pytree of arrays that can be called. `prepared(ys)` gives what `run` gives, and `prepared.batch(ys)` what
        `run_batch` gives.

    Example:
        >>> prepared = kx.prepare(kx.KCQF(4096), model, steps=100, key=key)
        >>> prepared(flow[:20]).mean.shape
        (20,)
    """
    check_pair(method, model)
    require_ability(method, Preparable, "prepare")
    data = gather(model, inputs=inputs, sort=True, times=times)
    prepared = _prepare(method, data.model, data.schedule.rows_for(steps), key_for(method, key), data.inputs)
    if isinstance(rows := data.schedule.times, tuple):
        readings = data.schedule.readings
        return updated(prepared, times=rows[0] if readings is None else rows[0][readings], rows=rows[0])
    (stamps,) = data.labels.stamps
    has_labels = stamps is not None and stamps.is_unique and not stamps.is_default
    return updated(prepared, labels=stamps) if has_labels else prepared
