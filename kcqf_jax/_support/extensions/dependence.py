"""Tell from a function's traced operations whether it is affine, or works entry by entry, whatever its arguments."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..types import Tree, Vector
from .plain import EXAMPLE, Dependence

# Linear in all of their operands together.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "copy_p"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"),
    *("slice", "split", "unstack", "stack", "concatenate", "pad"),
}
# Linear in their floats, if the integers and bools are fixed.
_INDEXING = {"select_n", "gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
# Each entry of the result comes from the operands' entries in the same place, if the sizes are the same.
_ENTRYWISE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "rem", "abs", "sign", "max", "min", "clamp", "select_n"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "erf", "erfc", "lgamma"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "floor", "ceil", "round"),
    *("convert_element_type", "copy", "copy_p", "stop_gradient", "reshape", "squeeze", "broadcast_in_dim"),
}
Rule = Callable[[JaxprEqn, list[Dependence]], list[Dependence]]


def dependence_of(function: Callable[..., Tree], *examples: Tree) -> Tree:
    """A `Dependence` for each array that the function returns, given arguments shaped like these."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    found = _of_program(program.jaxpr, [Dependence.AFFINE] * len(program.jaxpr.invars), _of_affine)
    return jax.tree.structure(shapes).unflatten(found)


def is_entrywise(function: Callable[[Vector], Tree], example: Vector | np.ndarray) -> bool:
    """Whether entry i of each result is sure to depend on no entry of the argument but entry i."""

    def rule(operation: JaxprEqn, operands: list[Dependence]) -> list[Dependence]:
        """Here the middle grade stands for a value that follows the argument entry by entry."""
        if operation.primitive.name == "custom_jvp_call":  # as in softplus
            return _of_program(operation.params["call_jaxpr"].jaxpr, operands, rule)
        most, (result, *_) = max(operands, default=Dependence.NONE), operation.outvars
        is_in_place = operation.primitive.name in _ENTRYWISE and getattr(result.aval, "size", 0) == example.size
        is_in_place &= operation.params.get("dimensions") is None or operation.primitive.name != "reshape"
        return [most if most is Dependence.NONE or is_in_place else Dependence.OTHER] * len(operation.outvars)

    return Dependence.OTHER not in _of_program(jax.make_jaxpr(function)(example).jaxpr, [Dependence.AFFINE], rule)


def used_leaves(function: Callable[[Tree], Tree], example: Tree) -> list[bool]:
    """For each leaf of the argument, False if it is sure to take part in no operation and in no result."""
    program = jax.make_jaxpr(function)(example).jaxpr
    used = {id(value) for operation in program.eqns for value in operation.invars} | set(map(id, program.outvars))
    return [id(value) in used for value in program.invars]


def _of_program(program: Jaxpr, arguments: Sequence[Dependence], rule: Rule) -> list[Dependence]:
    known = dict(zip(program.invars, arguments, strict=True))

    def of(value: Tree) -> Dependence:
        return Dependence.NONE if isinstance(value, Literal) else known.get(value, Dependence.NONE)

    for operation in program.eqns:
        operands = [of(value) for value in operation.invars]
        if operation.primitive.name == "jit":
            results = _of_program(operation.params["jaxpr"].jaxpr, operands, rule)
        else:
            results = rule(operation, operands) if operation.outvars else []
        known.update(zip(operation.outvars, results, strict=True))
    return [of(value) for value in program.outvars]


def _of_affine(operation: JaxprEqn, operands: list[Dependence]) -> list[Dependence]:
    name, most = operation.primitive.name, max(operands, default=Dependence.NONE)
    if most is not Dependence.AFFINE or name in _LINEAR or name in _INDEXING:  # only a float can be affine
        return [most] * len(operation.outvars)
    if name in _PRODUCTS:
        affine = Dependence.NONE in operands
    elif name == "div":
        affine = operands[1] is Dependence.NONE
    else:
        affine = name == "convert_element_type" and jnp.issubdtype(operation.params["new_dtype"], jnp.floating)
    return [Dependence.AFFINE if affine else Dependence.OTHER] * len(operation.outvars)


def try_out() -> None:
    found = dependence_of(lambda x: (jnp.cumsum(x) + 1, jnp.sin(x), jnp.ones(2)), EXAMPLE)
    assert found == (Dependence.AFFINE, Dependence.OTHER, Dependence.NONE) and is_entrywise(jnp.exp, EXAMPLE)
    assert used_leaves(lambda pair: -pair[0], (EXAMPLE, EXAMPLE)) == [True, False]
