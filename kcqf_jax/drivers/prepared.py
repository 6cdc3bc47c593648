"""Draw and rank a KCQF's ensemble once, to weight it by any number of sequences."""

import equinox as eqx
from jaxtyping import Array, Float

from .._support.checks import count
from .._support.trees import take
from .._support.types import Given, Inputs, MaybeKey, Memory
from ..engine.binding import bind
from ..engine.system import System
from ..estimate import Estimate
from ..method import Method
from ..model import Model
from .arguments import as_inputs, check_pair, key_for
from .channels import Channels, readings_by_name
from .labels import index_of, on_one_index, warn_if_backwards
from .report import deliver
from .results import finish
from .shapes import as_rows, check_inputs, clean, require_steps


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
        return _filter_prepared(self, readings_by_name(lambda: Channels.of(self.system), ys, leading), leading)


@eqx.filter_jit
def _filter_prepared(prepared: Prepared, ys: Float[Array, "..."], leading: int) -> Estimate:
    system = prepared.system
    steps = require_steps(ys, leading)
    ys = as_rows(ys, system.channels, leading)
    if steps > (system.steps or 0):
        raise ValueError(f"ys has {steps} steps, but only {system.steps} were prepared. Prepare with steps={steps}.")
    ys, status = clean(system, ys, prepared.inputs)
    estimate = prepared.method.filter_prepared(
        system, prepared.ensemble, ys if leading == 2 else ys[None], prepared.inputs
    )
    return finish(
        prepared.method, system, estimate if leading == 2 else take(estimate, 0), status, take(prepared.inputs, 0)
    )[0]


@eqx.filter_jit
def _prepare(method: Method, model: Model, steps: int, key: MaybeKey, inputs: Inputs) -> Prepared:
    check_inputs(inputs, (steps,))
    system = bind(model, steps, take(inputs, 0))
    return Prepared(method, system, inputs, method.prepare(system, steps, inputs, key))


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
