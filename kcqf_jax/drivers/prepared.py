"""Draw and rank a KCQF's ensemble once, to weight it by any number of sequences."""

import equinox as eqx
from jaxtyping import Array, Float

from .._support.checks import count
from .._support.forms import Form, in_form_of_platform
from .._support.tracing import filter_jit
from .._support.trees import row_numbers, take, updated
from .._support.types import Batch, External, Given, Inputs, MaybeKey, Memory, Series
from ..engine.binding import bind
from ..engine.system import System
from ..estimate import Estimate
from ..health.rows import Rows
from ..method import Method
from ..model import Model
from ..status import warn
from .arguments import as_inputs, check_pair, key_for
from .channels import Channels, readings_by_name
from .labels import Labels, each_in_order_of, index_of, index_of_inputs, many_histories, one_history, turned_inputs
from .pipeline import Report, Route, execute
from .report import deliver
from .shapes import as_rows, bind_for, check_inputs, require_steps
from .tables import is_unlabelled
from .timeline import warn_about_labels


class Prepared(eqx.Module):
    """A KCQF's ensemble and key ranking. Calling it only weights, and gives what `run` gives."""

    method: Method
    system: System
    inputs: Inputs
    ensemble: Memory
    labels: Labels | None = None  # of the inputs, as they were given

    def __call__(self, ys: Given) -> Estimate:
        """Filter one sequence, of at most the prepared number of steps."""
        ys = one_history(ys, self.inputs is not None)
        return self._filter(ys, 1, index_of(ys))

    def batch(self, ys: Given) -> Estimate:
        """Filter many, as `run_batch` does."""
        ys, index = many_histories(ys, self.inputs is not None)
        return self._filter(ys, 2, index)

    def _filter(self, ys: Given, leading: int, index: External) -> Estimate:
        warn_about_labels(index, self.inputs is not None)
        if self.labels is not None:
            _warn_unless_paired(index, self.labels.index)
        model, ys = readings_by_name(self.system.model, lambda: Channels.of(self.system), ys, leading)
        route = _Weighting(updated(self, labels=None), leading)
        return deliver(execute(route, Report(), self.method, model, ys, None, None).by_row, index)


def _warn_unless_paired(index: External, given: External) -> None:
    """The inputs were prepared in the order of their labels, and can no longer be moved."""
    prepared = given.sort_values()
    if index is None or is_unlabelled(index):
        if not prepared.equals(given):
            warn("The inputs were prepared in the order of their labels, but ys has none. It is taken in that order.")
    elif not prepared[: len(index)].equals(index):
        warn(
            f"ys runs from {index[0]} to {index[-1]}, but the inputs that were prepared run from {prepared[0]} to "
            f"{prepared[-1]}. The rows are paired by position. Reindex ys, or pass .to_numpy() if that is meant."
        )


class _Weighting(Route):
    """The model is bound already, and the inputs are those that were prepared."""

    prepared: Prepared
    leading: int = eqx.field(static=True)

    @property
    def axes(self) -> int:
        return self.leading

    def most_rows(self) -> int | None:
        return self.prepared.system.steps

    def bind(self, method: Method, model: Model, ys: Float[Array, "..."], inputs: Inputs) -> tuple[System, Rows]:
        system, steps = self.prepared.system, require_steps(ys, self.axes)
        if not system.reading_has_law:  # the form of a reading was not known then
            system = bind(model, system.steps, take(self.prepared.inputs, 0))
        ys = as_rows(system, ys, self.axes)
        if steps > (system.steps or 0):
            raise ValueError(
                f"ys has {steps} steps, but only {system.steps} were prepared. Prepare with steps={steps}."
            )
        return system, Rows(ys, row_numbers(steps), take(self.prepared.inputs, slice(steps)))

    def filter(self, method: Method, system: System, ys: Series | Batch, inputs: Inputs, key: Given) -> Estimate:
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
    return Prepared(
        method, system, inputs, in_form_of_platform(_prepare_in_one_form, method, system, steps, inputs, key)
    )


def prepare(method: Method, model: Model, *, steps: int, key: Given, inputs: Inputs = None) -> Prepared:
    """Do all of a KCQF's work that does not depend on the readings.

    Args:
        method: a `KCQF`, which stores steps x n_samples states, or a `CellKCQF`, which stores steps x n_cells^2 shares.
        model: the system.
        steps: the most steps that a sequence will have.
        key: a random seed from `jax.random.key`.
        inputs: as for `run`. Those with labels are put in the order of their labels.

    Returns:
        A pytree of arrays that can be called. `prepared(ys)` gives what `run` gives, and `prepared.batch(ys)` what
        `run_batch` gives.

    Example:
        >>> prepared = kx.prepare(kx.KCQF(4096), model, steps=100, key=key)
        >>> prepared(flow[:20]).mean.shape
        (20,)
    """
    check_pair(method, model)
    index = index_of_inputs(inputs := turned_inputs(inputs))
    if index is not None and index.is_unique:
        inputs = each_in_order_of(index.sort_values(), inputs, "inputs", strict=False)
    prepared = _prepare(method, model, count("steps", steps), key_for(method, key), as_inputs(inputs))
    has_labels = index is not None and index.is_unique and not is_unlabelled(index)
    return updated(prepared, labels=Labels(index)) if has_labels else prepared
