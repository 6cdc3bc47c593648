"""The one path that every recorded sequence takes: bind the model, clean the readings, filter, judge, and report.

A call chooses a `Route`, which says which of the method's hooks does the work, and a `Report`, which says what is
made of the estimates. Both are pytrees, so each combination is one compiled program.
"""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._support.forms import Form, in_form_of_platform
from .._support.tracing import compiled
from .._support.trees import row_numbers, updated
from .._support.types import Batch, Given, Inputs, Row, Series, Tree
from ..engine.system import System
from ..estimate import Estimate, changed
from ..health.monitor import judge, without_fill_values
from ..health.rows import Rows
from ..method import Method
from ..model import Model
from ..posterior import Posterior
from .padding import Shape, padding_for
from .predicting import Predicting
from .shapes import bind_to_data


class Route(eqx.Module):
    """Filter one sequence, and `ahead` unread rows after it. Subclasses use the method's other hooks."""

    ahead: int = eqx.field(static=True, default=0, kw_only=True)

    @property
    def axes(self) -> int:
        """How many axes the readings have before their channels: one for the steps, and perhaps one for the runs."""
        return 1

    @property
    def own_inputs(self) -> bool:
        return False

    @property
    def looks_back(self) -> bool:
        return False

    def most_rows(self) -> int | None:
        """The length up to which readings may be padded, if there is a limit."""
        return None

    def bind(self, method: Method, model: Model, ys: Float[Array, "..."], inputs: Inputs) -> tuple[System, Rows]:
        system, ys = bind_to_data(method, model, ys, inputs, self.axes, self.own_inputs, self.ahead)
        return system, Rows(ys, row_numbers(ys.shape[-2]), inputs, self.own_inputs)

    def filter(self, method: Method, system: System, ys: Series | Batch, inputs: Inputs, key: Given) -> Estimate:
        return method.filter(system, ys, inputs, key)


class Result(NamedTuple):
    """What a call returns. Only `by_row` has rows of padding to be cut."""

    by_row: Tree  # arrays with the leading axes of the readings
    overall: Tree = None


class Report(eqx.Module):
    """The estimates themselves. Subclasses make something else of them."""

    def asking(self, system: System) -> System:
        """The system, telling the method what is wanted of it."""
        return system

    def lacks_predictions(self, estimate: Estimate) -> bool:
        """Whether this report needs predictions of the readings that the method did not make."""
        return False

    def result(self, system: System, estimate: Estimate, rows: Rows, key: Given) -> Result:
        return Result(in_users_shapes(system, estimate))


def in_users_shapes(system: System, estimate: Estimate) -> Estimate:
    """The estimate with the state as the user wrote it, and not as a vector."""
    layout, space, angles = system.state_layout, system.space_of_states, system.model.angles
    posterior, scalar = estimate.posterior, layout.shape == ()
    if posterior is not None:
        samples = layout.unpack(space.wrapped(posterior.samples, -1))
        posterior = Posterior(samples, posterior.log_weights, scalar, layout, angles)
    mean = layout.as_floats().unpack(space.wrapped(estimate.mean, -1))
    cov = estimate.cov[..., 0, 0] if scalar else estimate._spread
    return changed(estimate, mean=mean, cov=cov, posterior=posterior, innovation=None, angles=angles)


def _in_one_form(
    form: Form, route: Route, report: Report, method: Method, system: System, rows: Rows, key: Given
) -> Result:
    system, (ys, bad_readings) = updated(system, form=form), without_fill_values(rows.ys)
    rows = rows._replace(ys=ys)
    with jax.named_scope("filter"):
        estimate = route.filter(method, system, ys, rows.inputs, key)
        if report.lacks_predictions(estimate):
            estimate = route.filter(Predicting.around(method, system), system, ys, rows.inputs, key)
    estimate, _ = judge(method, system, estimate, rows, bad_readings, smoothed=route.looks_back)
    return report.result(system, estimate, rows, key)


@compiled
def _filter_and_judge(
    route: Route,
    report: Report,
    method: Method,
    model: Model,
    ys: Float[Array, "..."],
    inputs: Inputs,
    key: Given,
    length: Row | None,
) -> Result:
    """`length` is that of the readings before they were padded, if they were."""
    system, rows = route.bind(method, model, ys, inputs)
    system = report.asking(system if length is None else updated(system, data_rows=length + route.ahead))
    return in_form_of_platform(_in_one_form, route, report, method, system, rows, key)


def execute(
    route: Route, report: Report, method: Method, model: Model, ys: Given, inputs: Inputs, key: Given
) -> Result:
    """For arguments that have been converted to arrays and checked."""
    call = route, report, method, model
    shape = Shape(route.axes - 1, int(route.own_inputs), route.ahead, route.most_rows())
    padding = padding_for(call, method, model, ys, inputs, shape)
    if padding is None:
        return _filter_and_judge(*call, ys, inputs, key, None)
    result = _filter_and_judge(*call, *padding.added_to(ys, inputs), key, padding.length)
    return result._replace(by_row=padding.cut_from(result.by_row))
