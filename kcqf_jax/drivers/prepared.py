"""Draw and rank a KCQF's ensemble once, to weight it by any number of sequences."""

import equinox as eqx
from jaxtyping import Array, Float

from .._support.checks import count
from .._support.forms import Form, in_form_of_platform
from .._support.trees import row_numbers, take, updated
from .._support.types import Batch, Given, Inputs, MaybeKey, Memory, Series
from ..engine.binding import bind
from ..engine.system import System
from ..estimate import Estimate
from ..health.rows import Rows
from ..method import Method
from ..model import Model
from .arguments import as_inputs, check_pair, key_for
from .channels import Channels, readings_by_name
from .labels import index_of, on_one_index, warn_if_backwards
from .pipeline import Report, Route, execute
from .report import deliver
from .shapes import as_rows, check_inputs, require_steps


class Prepared(eqx.Module):
    """A KCQF's ensemble and key ranking. Calling it only weights, and gives what `run` gives."""

    method: Method
    system: System
    inputs: Inputs
    ensemble: Memory

    def __call__(self, ys: Given) -> Estimate:
        """Filter one sequence, of at most the prepared number of steps."""
        ys = on_one_index(ys)
        warn_if_backwards(index_of(ys))
        return deliver(self._filter(ys, 1), index_of(ys))

    def batch(self, ys: Given) -> Estimate:
        """Filter many, as `run_batch` does."""
        return deliver(self._filter(ys, 2))

    def _filter(self, ys: Given, leading: int) -> Estimate:
        ys = readings_by_name(lambda: Channels.of(self.system), ys, leading)
        return execute(_Weighting(self, leading), Report(), self.method, self.system.model, ys, None, None).by_row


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
        ys = as_rows(ys, system.channels, self.axes)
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


@eqx.filter_jit
def _prepare(method: Method, model: Model, steps: int, key: MaybeKey, inputs: Inputs) -> Prepared:
    check_inputs(inputs, (steps,))
    system = bind(model, steps, take(inputs, 0))
    return Prepared(
        method, system, inputs, in_form_of_platform(_prepare_in_one_form, method, system, steps, inputs, key)
    )


def prepare(method: Method, model: Model, *, steps: int, key: Given, inputs: Inputs = None) -> Prepared:
    """Do all of a KCQF's work that does not depend on the readings.

    Args:
        method: a `KCQF`, which stores steps x n_samples states, or a `CellKCQF`, which stores steps x n_cells^2 shares.
        model: the system.
        steps: the most steps that a sequence will have.
        key: a JAX key.
        inputs: as for `run`.

    Returns:
        A pytree of arrays that can be called. `prepared(ys)` gives what `run` gives, and `prepared.batch(ys)` what
        `run_batch` gives.

    Example:
        >>> prepared = kx.prepare(kx.KCQF(4096), model, steps=100, key=key)
        >>> prepared(flow[:20]).mean.shape
        (20,)
    """
    check_pair(method, model)
    return _prepare(method, model, count("steps", steps), key_for(method, key), as_inputs(inputs))
