"""Tell from a function's traced operations whether it is affine in its arguments, whatever their values."""

import enum
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .types import Tree


class Dependence(enum.IntEnum):
    """How a value depends on the arguments."""

    NONE = 0
    AFFINE = 1
    OTHER = 2  # or not known to be affine


# Linear in all of their operands together.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"),
    *("slice", "split", "unstack", "stack", "concatenate", "pad"),
}
# Linear in their floats, if the integers and bools are fixed.
_INDEXING = {"select_n", "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def dependence_of(function: Callable[..., Tree], *examples: Tree) -> Tree:
    """A `Dependence` for each array that the function returns, given arguments shaped like these."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    found = _of_program(program.jaxpr, [Dependence.AFFINE] * len(program.jaxpr.invars))
    return jax.tree.structure(shapes).unflatten(found)


def _of_program(program: Jaxpr, arguments: Sequence[Dependence]) -> list[Dependence]:
    known = dict(zip(program.invars, arguments, strict=True))

    def of(value: Tree) -> Dependence:
        return Dependence.NONE if isinstance(value, Literal) else known.get(value, Dependence.NONE)

    for operation in program.eqns:
        operands = [of(value) for value in operation.invars]
        if operation.primitive.name == "jit":
            results = _of_program(operation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_of_operation(operation, operands)] * len(operation.outvars)
        known.update(zip(operation.outvars, results, strict=True))
    return [of(value) for value in program.outvars]


def _of_operation(operation: JaxprEqn, operands: list[Dependence]) -> Dependence:
    name, most = operation.primitive.name, max(operands, default=Dependence.NONE)
    if most is not Dependence.AFFINE or name in _LINEAR or name in _INDEXING:  # only a float can be affine
        return most
    if name in _PRODUCTS:
        affine = Dependence.NONE in operands
    elif name == "div":
        affine = operands[1] is Dependence.NONE
    else:
        affine = name == "convert_element_type" and jnp.issubdtype(operation.params["new_dtype"], jnp.floating)
    return Dependence.AFFINE if affine else Dependence.OTHER
