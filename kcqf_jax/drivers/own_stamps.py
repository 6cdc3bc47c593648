"""Filter a batch whose runs each have their own stamps. They share nothing, so each takes the path of a single run."""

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


class OwnStamps(Route):
    mesh: Mesh | None = eqx.field(static=True)

    def program(self) -> Callable[..., Result]:
        return _each_on_its_own


@compiled
def _each_on_its_own(
    form: Form,
    route: OwnStamps,
    report: Report,
    method: Method,
    model: Model,
    ys: Given,
    inputs: Inputs,
    key: Given,
    length: Row | None,
) -> Result:
    clocks, own_inputs, key = model._clock, route.own_inputs, key_for_each_run(method, key, len(ys))
    system = route.bind(method, updated(model, _clock=take(clocks, 0)), ys, inputs)[0]
    at_once, alone = method.runs_at_once(updated(system, form=form)), Route(copies=len(ys))

    def on_device(common: Tree, runs: Tree, split: Split) -> Result:
        method, model, shared_inputs, length = common
        if split.axis is not None:
            raise ValueError("mesh must have only the axis 'runs' where each run has its own times, but has 'samples'.")

        def of_run(run: Tree) -> Result:
            ys, inputs, key, clock = run
            own = updated(model, _clock=clock), ys, inputs if own_inputs else shared_inputs
            return filter_and_judge(form, alone, report, method, *own, key, length)

        return map_in_blocks(jax.vmap(of_run), runs, at_once)

    common = method, updated(model, _clock=None), None if own_inputs else inputs, length
    runs = ys, inputs if own_inputs else None, None if key is None else jnp.broadcast_to(key, (len(ys),)), clocks
    return on_device(common, runs, UNSPLIT) if route.mesh is None else over_mesh(on_device, route.mesh, common, runs)
