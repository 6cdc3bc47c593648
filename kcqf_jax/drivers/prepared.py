"""Draw and rank a KCQF's ensemble once, to weight it by any number of sequences."""

from typing import Any

import equinox as eqx
from jax import Array

from .._checks import count
from .._system import System, bind
from .._trees import take
from ..estimate import Estimate
from ..kcqf import KCQF, stored
from ..model import Model
from .arguments import as_inputs, as_readings, check_pair, index_of, key_for
from .report import deliver
from .shapes import as_rows, check_inputs, clean, finish, require_steps


class Prepared(eqx.Module):
    """A KCQF's ensemble and key ranking. Calling it only weights, and gives what `run` gives."""

    method: KCQF
    system: System
    ensemble: stored.Stored

    def __call__(self, ys: Any) -> Estimate:
        """Filter one sequence, of at most the prepared number of steps."""
        return deliver(_weigh(self, as_readings(ys), 1), index_of(ys))

    def batch(self, ys: Any) -> Estimate:
        """Filter many, as `run_batch` does."""
        return deliver(_weigh(self, as_readings(ys), 2))


@eqx.filter_jit
def _weigh(prepared: Prepared, ys: Array, leading: int) -> Estimate:
    system, ensemble = prepared.system, prepared.ensemble
    steps = require_steps(ys, leading)
    ys = as_rows(ys, system.channels, leading)
    if steps > len(ensemble.frames.states):
        raise ValueError(f"ys has {steps} steps, but only {system.steps} were prepared. Prepare with steps={steps}.")
    ys, status = clean(system, ys, ensemble.inputs)
    estimate = stored.weigh(prepared.method.plan(system), ensemble, ys if leading == 2 else ys[None])
    return finish(system, estimate if leading == 2 else take(estimate, 0), status)


@eqx.filter_jit
def _prepare(method: KCQF, model: Model, steps: int, key: Array, inputs: Any) -> Prepared:
    check_inputs(inputs, (steps,))
    system = bind(model, steps, take(inputs, 0))
    return Prepared(method, system, stored.draw(method.plan(system), steps, inputs, key))


def prepare(method: KCQF, model: Model, *, steps: int, key: Array, inputs: Any = None) -> Prepared:
    """Do all of a KCQF's work that does not depend on the readings. It stores steps x n_samples states."""
    check_pair(method, model)
    if not isinstance(method, KCQF):
        raise TypeError(
            f"method must be a kx.KCQF, but got {type(method).__name__}, which has nothing to prepare. Use kx.run."
        )
    return _prepare(method, model, count("steps", steps), key_for(method, key), as_inputs(inputs))
