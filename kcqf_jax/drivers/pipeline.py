"""The one path that every recorded sequence takes: bind the model, clean the readings, filter, judge, and report.

A call chooses a `Route`, which says which of the method's hooks does the work, and a `Report`, which says what is
made of the estimates. Both are pytrees, so each combination is one compiled program.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._support.calls import compiled
from .._support.checks import require_room_for
from .._support.forms import Form
from .._support.trees import row_numbers, updated
from .._support.types import Given, Inputs, Row, Tree
from ..data import Data
from ..engine.system import System
from ..estimate import Estimate
from ..health.monitor import judge, without_fill_values
from ..health.rows import Rows
from ..method import Method
from ..method.abilities import suited_to
from ..model import Model
from .padding import Shape, padding_for
from .predicting import Predicting
from .shapes import bind_to_data

Hook = Callable[[System, Array, Inputs, Given], Estimate]  # with the arguments of `Method.filter`


class Route(eqx.Module):
    """Filter one sequence, and `ahead` unread rows after it. Subclasses use the method's other hooks."""

    ahead: int = eqx.field(static=True, default=0, kw_only=True)
    axes: int = eqx.field(static=True, default=1, kw_only=True)  # before the channels: the steps, and perhaps the runs
    own_inputs: bool = eqx.field(static=True, default=False, kw_only=True)
    looks_back: bool = eqx.field(static=True, default=False, kw_only=True)
    devices: int = eqx.field(static=True, default=1, kw_only=True)  # that share the runs
    most_rows: int | None = eqx.field(static=True, default=None, kw_only=True)  # that the readings may be padded to
    copies: int = eqx.field(static=True, default=1, kw_only=True)  # how many such calls run side by side

    def bind(self, method: Method, model: Model, ys: Float[Array, "..."], inputs: Inputs) -> tuple[System, Rows]:
        system, ys = bind_to_data(method, model, ys, inputs, self.axes, self.own_inputs, self.ahead, self.devices)
        return system, Rows(ys, row_numbers(ys.shape[-2]), inputs, self.own_inputs)

    def hook(self, method: Method) -> Hook:
        return method.filter

    def for_batch(self, method: Method, data: Data, key: Given, mesh: Mesh | None) -> "Route | None":
        """A route on which a batch's runs share work, if this one has any."""
        return None

    def require_room(self, result: "Result") -> None:
        require_room_for(result, "The result", "Ask for fewer steps, runs or samples at a time.", self.devices)

    def program(self) -> Callable[..., "Result"]:
        """The compiled call."""
        return _filter_and_judge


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
        return Result(estimate.in_users_shapes(system.state_layout, system.model.angles))


def filter_and_judge(
    form: Form,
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
    data_rows = None if length is None else length + route.ahead
    system = report.asking(updated(system, form=form, data_rows=data_rows, separate_runs=route.copies))
    ys, bad_readings = without_fill_values(rows.ys)
    rows = rows._replace(ys=ys)
    with jax.named_scope("filter"):
        estimate = route.hook(suited_to(system, method))(system, ys, rows.inputs, key)
        if report.lacks_predictions(estimate):
            estimate = route.hook(Predicting.around(method, system))(system, ys, rows.inputs, key)
    estimate, _ = judge(method, system, estimate, rows, bad_readings, smoothed=route.looks_back)
    result = report.result(system, estimate, rows, key)
    route.require_room(result)
    return result


_filter_and_judge = compiled(filter_and_judge)


def execute(
    route: Route, report: Report, method: Method, model: Model, ys: Given, inputs: Inputs, key: Given
) -> Result:
    """For arguments that have been converted to arrays and checked."""
    call, program = (route, report, method), route.program()
    shape = Shape(route.axes - 1, int(route.own_inputs), route.ahead, route.most_rows)
    padding = padding_for(call, method, model, ys, inputs, shape)
    if padding is None:
        return program(*call, model, ys, inputs, key, None)
    result = program(*call, *padding.added_to(model, ys, inputs), key, padding.length)
    return result._replace(by_row=padding.cut_from(result.by_row))
