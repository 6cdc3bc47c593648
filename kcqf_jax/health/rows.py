"""The data that a result is judged against."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Array, Float, Int

from .._support.trees import take
from .._support.types import Inputs, Tree

T = TypeVar("T")


class Rows(NamedTuple):
    """The rows of one run, or of a batch."""

    ys: Float[Array, "*runs steps channels"]
    numbers: Int[Array, " steps"]
    inputs: Inputs
    own_inputs: bool = False  # whether `inputs` has an axis for the runs

    @property
    def first_inputs(self) -> Inputs:
        return take(self.inputs, (0, 0) if self.own_inputs else 0)

    def map(self, function: Callable[..., T], *values: Tree) -> T:
        """`function(row, u, *values)` at every row of every run, for `values` with the leading axes of `ys`."""
        over_rows = jax.vmap(function)
        if self.ys.ndim == 2:
            return over_rows(self.numbers, self.inputs, *values)
        axes = (None, 0 if self.own_inputs else None, *[0] * len(values))
        return jax.vmap(over_rows, axes, axis_size=self.ys.shape[0])(self.numbers, self.inputs, *values)
