"""Map the path of a single run over a batch whose runs share nothing, such as those with stamps of their own."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from .._support.calls import compiled
from .._support.forms import Form
from .._support.loops import map_in_blocks
from .._support.trees import take, updated
from .._support.types import Given, Inputs, Row, Tree
from ..method import Method, Split
from ..method.split import UNSPLIT
from ..model import Model
from .arguments import key_for_each_run
from .pipeline import Report, Result, Route, filter_and_judge
from .sharding import over_mesh


class EachRun(Route):
    """Every run takes the route `alone`."""

    mesh: Mesh | None = eqx.field(static=True)
    alone: Route

    def program(self) -> Callable[..., Result]:
        return _each_on_its_own


def has_own_stamps(model: Model) -> bool:
    return model._clock is not None and model._clock.of_each_run


@compiled
def _each_on_its_own(
    form: Form,
    route: EachRun,
    report: Report,
    method: Method,
    model: Model,
    ys: Given,
    inputs: Inputs,
    key: Given,
    length: Row | None,
) -> Result:
    own_inputs, key, clocks = route.own_inputs, key_for_each_run(method, key, len(ys)), None
    if has_own_stamps(model):
        clocks, model = model._clock, updated(model, _clock=take(model._clock, 0))
    system = route.bind(method, model, ys, inputs)[0]
    at_once, alone = method.runs_at_once(updated(system, form=form)), updated(route.alone, copies=len(ys))

    def on_device(common: Tree, runs: Tree, split: Split) -> Result:
        method, model, shared_inputs, length = common
        if split.axis is not None:
            raise ValueError(
                "mesh must have only the axis 'runs' here, since these runs share no samples, but has 'samples'. They "
                "share none if each has its own times, or in a call that looks back or draws."
            )

        def of_run(run: Tree) -> Result:
            ys, inputs, key, clock = run
            own = model if clock is None else updated(model, _clock=clock)
            return filter_and_judge(
                form, alone, report, method, own, ys, inputs if own_inputs else shared_inputs, key, length
            )

        return map_in_blocks(jax.vmap(of_run), runs, at_once)

    common = method, model, None if own_inputs else inputs, length
    runs = ys, inputs if own_inputs else None, None if key is None else jnp.broadcast_to(key, (len(ys),)), clocks
    result = on_device(common, runs, UNSPLIT) if route.mesh is None else over_mesh(on_device, route.mesh, common, runs)
    route.require_room(result)
    return result
