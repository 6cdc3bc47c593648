"""The rule for each of JAX's primitive operations, by its name."""

import functools
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .._support.types import Tree
from . import functions, values
from .arithmetic import ROUNDINGS, Interval, is_float
from .functions import ELEMENTARY, whole_power
from .values import Line, Value, add, finished, multiply, negate, radii_of, smooth

Rule = Callable[..., Value | list[Value]]  # of the operation and its operands


class Uncovered(Exception):
    """The rule does not cover this use of its operation."""


def apply(operation: JaxprEqn, *operands: Array) -> Tree:
    return operation.primitive.bind(*operands, **operation.params)


def _entrywise(rule: Callable[..., Value]) -> Rule:
    def on_one_shape(operation: JaxprEqn, *operands: Value) -> Value:
        return rule(*(operand.broadcast(operation.outvars[0].aval.shape) for operand in operands))  # pyright: ignore[reportAttributeAccessIssue]

    return on_one_shape


def _known(value: Value) -> Array:
    """For an index. One that was computed from floats is known if those were."""
    if value.point is None:
        raise Uncovered("its index depends on the state or the noise")
    return value.point


def _rearranged(operation: JaxprEqn, *operands: Value, data: slice = slice(None)) -> list[Value]:
    """For an operation that only moves or adds the entries of its `data` operands. The others are indices."""
    places = range(len(operands))[data]

    def on(*arrays: Array) -> list[Array]:
        each = iter(arrays)
        results = apply(operation, *(next(each) if i in places else _known(own) for i, own in enumerate(operands)))
        return list(results) if operation.primitive.multiple_results else [results]

    boxes = list(
        map(Interval, on(*(own.box.lower for own in operands[data])), on(*(own.box.upper for own in operands[data])))
    )
    if (radii := radii_of(*operands)) is None:
        return list(map(Value, boxes))
    centres, slopes, remainders, _ = zip(*(own.line_or_flat(radii) for own in operands[data]), strict=True)
    lines = zip(on(*centres), jax.vmap(on)(*slopes), on(*remainders), strict=True)
    return [Value(box, Line(*line, radii)) for box, line in zip(boxes, lines, strict=True)]


def _summed(operation: JaxprEqn, *operands: Value, data: slice = slice(None)) -> Value:
    """Widening the terms by as many roundings as there are of them allows for any order of the sum."""
    shape, params = operands[data][-1].box.lower.shape, operation.params
    axes = params.get("axes", [params["axis"]] if "axis" in params else range(len(shape)))
    roundings = math.prod(shape[axis] for axis in axes) + ROUNDINGS
    widened = list(operands)
    widened[data] = [own._replace(box=own.box.widened(roundings)) for own in operands[data]]
    ((box, line, _),) = _rearranged(operation, *widened, data=data)
    if not is_float(box.lower):
        return Value(box)
    if line is None:
        return Value(box.or_everything())
    widened[data] = [Value.of(own.size) for own in operands[data]]
    return finished(box.or_everything(), line, _rearranged(operation, *widened, data=data)[0].box.upper, 2 * roundings)


def _looked_up(operation: JaxprEqn, table: Value, *indices: Value) -> Value | list[Value]:
    """At an index that is not known, it is any entry from the first place that the index may have to the last."""
    if all(index.box.lower is index.box.upper for index in indices):
        return _rearranged(operation, table, *indices, data=slice(1))
    params = operation.params | ({"mode": lax.GatherScatterMode.CLIP} if "mode" in operation.params else {})
    places = jnp.arange(table.box.lower.size).reshape(table.box.lower.shape)
    first, last = (operation.primitive.bind(places, *(own.box[end] for own in indices), **params) for end in (0, 1))
    flat = places.reshape(*[1] * first.ndim, -1)
    between = (first[..., None] <= flat) & (flat <= last[..., None])
    lower, upper = (jnp.where(between, end.reshape(flat.shape), end.ravel()[first][..., None]) for end in table.box)
    return Value(Interval(lower.min(-1), upper.max(-1)))


def _rising(operation: JaxprEqn, *operands: Value) -> Value:
    """For an operation that does not round, and never falls as an operand rises."""
    return Value(Interval(*(apply(operation, *(own.box[end] for own in operands)) for end in (0, 1))))


def _logical(operation: JaxprEqn, *operands: Value) -> Value:
    if operands[0].box.lower.dtype != bool:
        raise Uncovered("it works on the bits of an integer")
    lower, upper = _rising(operation, *operands).box
    return Value(Interval(upper, lower) if operation.primitive.name == "not" else Interval(lower, upper))


def _ordered(compare: Callable[[Array, Array], Array], a: Value, b: Value) -> Value:
    return Value(Interval(compare(a.box.upper, b.box.lower), compare(a.box.lower, b.box.upper)))


def _equal(a: Value, b: Value) -> Value:
    return Value(Interval((a.box.lower == b.box.upper) & (a.box.upper == b.box.lower), ~a.box.within(b.box).is_empty))


def _unequal(a: Value, b: Value) -> Value:
    """A number is unequal to itself only if it is NaN, which does not count."""
    if a.box is b.box and a.point is None:
        return Value(Interval(never := jnp.zeros(a.box.lower.shape, bool), never))
    surely, perhaps = _equal(a, b).box
    return Value(Interval(~perhaps, ~surely))


def _selected(which: Value, *cases: Value) -> Value:
    index = which.box.map(lambda end: end.astype(jnp.int32))
    return values.chosen([index.holds(i) for i in range(len(cases))], list(cases))


def _converted(operation: JaxprEqn, a: Value) -> Value:
    old, new = a.box.lower.dtype, jnp.dtype(operation.params["new_dtype"])
    if new == old:
        return a
    if new == jnp.bool_:
        return _unequal(a, Value.of(jnp.zeros_like(a.box.lower)))
    if not jnp.issubdtype(new, jnp.floating):
        if not jnp.issubdtype(new, jnp.signedinteger):
            raise Uncovered(f"it makes a {new}")
        most = jnp.iinfo(new).max // 2 if is_float(a.box.lower) else None
        return Value(a.box.map(lambda end: (end if most is None else jnp.clip(end, -most, most)).astype(new)))
    box = a.box.map(lambda end: end.astype(new))
    return Value(box if old == jnp.bool_ else box.widened(1))


def _times(a: Value, b: Value) -> Value:
    return _whole_power(a, 2) if a.box is b.box else multiply(a, b)


def _whole_power(a: Value, exponent: int) -> Value:
    if exponent in (0, 1):
        return a if exponent else Value(a.box.map(jnp.ones_like))
    return Value(a.box.power(exponent)) if a.line is None else smooth(whole_power(exponent), a)


def _divided(a: Value, b: Value) -> Value:
    if not is_float(a.box.lower):
        raise Uncovered("it divides integers")
    return multiply(a, _whole_power(b, -1))


def _remainder(a: Value, b: Value) -> Value:
    whole = Value(_divided(Value(a.box), Value(b.box)).box.map(jnp.trunc))
    box, line, _ = add(a, negate(multiply(whole, b)))
    most = Interval(jnp.where(a.box.lower < 0, -b.box.size, 0), jnp.where(a.box.upper > 0, b.box.size, 0))
    return Value(box.within(most), line)


def _with_line_of(box: Interval, holds: Array, other: Value, error: Array) -> Value:
    """The line comes from another way to write the function, which `holds` in some places."""
    if other.line is None:
        return Value(box)
    return finished(box, other.line.moved(remainder=jnp.where(holds, 0, jnp.inf)), error, functions.APPROXIMATION)


def _where_else_one(condition: Array, a: Value) -> Value:
    return values.chosen([~condition, condition], [Value.of(jnp.ones_like(a.box.lower)), a])


def _power(a: Value, b: Value) -> Value:
    if not is_float(b.box.lower):
        b = Value(
            b.box.map(lambda end: end.astype(a.box.lower.dtype)),
            None,
            None if b.point is None else b.point.astype(a.box.lower.dtype),
        )
    box, is_positive = functions.power(a.box, b.box, b.point), a.box.lower > 0
    if radii_of(a, b) is None:
        return Value(box)
    by_logs = smooth(ELEMENTARY["exp"], multiply(b, smooth(ELEMENTARY["log"], _where_else_one(is_positive, a))))
    return _with_line_of(box, is_positive, by_logs, box.size)


def _angle(y: Value, x: Value) -> Value:
    """For a line, the plane is turned so that the box's middle lies on the positive axis."""
    box = functions.angle(y.box, x.box)
    if radii_of(x, y) is None:
        return Value(box)
    turn = Value.of(box.middle)
    cosine, sine = (smooth(ELEMENTARY[name], turn) for name in ("cos", "sin"))
    along, across = add(multiply(x, cosine), multiply(y, sine)), add(multiply(y, cosine), negate(multiply(x, sine)))
    holds = (along.box.lower > 0) & ~functions.meets_the_cut(y.box, x.box)
    turned = smooth(ELEMENTARY["atan"], _divided(across, _where_else_one(holds, along)))
    return _with_line_of(box, holds, add(turn, turned), box.size + 1)


def _smaller(a: Value, b: Value) -> Value:
    if a.box.lower.dtype == bool:
        return Value(Interval(*map(jnp.minimum, a.box, b.box)))
    return negate(values.larger(negate(a), negate(b)))


def _product_of(operation: JaxprEqn, a: Value, b: Value) -> Value:
    if not is_float(a.box.lower) or a.box.lower.dtype != b.box.lower.dtype:
        raise Uncovered("its operands are not floats of one type")
    params, shape = operation.params, b.box.lower.shape
    if operation.primitive.name == "dot_general":
        terms = math.prod(shape[axis] for axis in params["dimension_numbers"][0][1])
    else:
        terms = math.prod(shape) // shape[params["dimension_numbers"].rhs_spec[0]]
    product = partial(operation.primitive.bind, **params | {"precision": (lax.Precision.HIGHEST,) * 2})
    return values.bilinear(product, a, b, terms)


def _along_axes(combine: Callable[[Value, Value], Value], operation: JaxprEqn, a: Value) -> Value:
    """A reduction, term by term."""
    axes = operation.params["axes"]

    def term(place: int, array: Array) -> Array:
        return jnp.moveaxis(array, axes, range(len(axes))).reshape(-1, *operation.outvars[0].aval.shape)[place]  # pyright: ignore[reportAttributeAccessIssue]

    picks = [partial(term, place) for place in range(math.prod(a.box.lower.shape[axis] for axis in axes))]
    return functools.reduce(combine, [Value(a.box.map(pick), a.line and a.line.through(pick, pick)) for pick in picks])


def _unchanged(operation: JaxprEqn, *operands: Value) -> list[Value]:
    return list(operands[: len(operation.outvars)])


_ENTRYWISE: dict[str, Callable[..., Value]] = {
    "add": add,
    "add_any": add,
    "sub": lambda a, b: add(a, negate(b)),
    "neg": negate,
    "mul": _times,
    "div": _divided,
    "rem": _remainder,
    "square": lambda a: _whole_power(a, 2),
    "one_minus_square": lambda a: add(negate(_whole_power(a, 2)), _whole_power(a, 0)),
    "pow": _power,
    "atan2": _angle,
    "abs": values.absolute,
    "max": values.larger,
    "min": _smaller,
    "clamp": lambda least, a, most: _smaller(values.larger(a, least), most),
    "select_n": _selected,
    "lt": partial(_ordered, jnp.less),
    "le": partial(_ordered, jnp.less_equal),
    "gt": lambda a, b: _ordered(jnp.less, b, a),
    "ge": lambda a, b: _ordered(jnp.less_equal, b, a),
    "eq": _equal,
    "ne": _unequal,
    "is_finite": lambda a: Value(Interval(a.box.is_finite, jnp.ones_like(a.box.is_finite))),
    **{name: partial(smooth, function) for name, function in ELEMENTARY.items()},
}
_MOVING = "broadcast_in_dim reshape squeeze transpose rev tile slice split stack unstack concatenate pad"
_UNCHANGED = "copy copy_p stop_gradient optimization_barrier name sharding_constraint pvary differentiated_as"

RULES: dict[str, Rule] = {
    **{name: _entrywise(rule) for name, rule in _ENTRYWISE.items()},
    **dict.fromkeys(_MOVING.split(), _rearranged),
    **dict.fromkeys(_UNCHANGED.split(), _unchanged),
    **dict.fromkeys(["floor", "ceil", "round", "sign", "reduce_max", "reduce_min", "cummax", "cummin"], _rising),
    **dict.fromkeys(["and", "or", "not", "reduce_and", "reduce_or"], _logical),
    **dict.fromkeys(["reduce_sum", "cumsum"], _summed),
    **dict.fromkeys(["gather", "dynamic_slice"], _looked_up),
    **dict.fromkeys(["dot_general", "conv_general_dilated"], _product_of),
    "dynamic_update_slice": partial(_rearranged, data=slice(2)),
    "scatter": partial(_rearranged, data=slice(0, 3, 2)),
    "scatter-add": partial(_summed, data=slice(0, 3, 2)),
    "reduce_prod": partial(_along_axes, multiply),
    "integer_pow": lambda operation, a: _whole_power(a, operation.params["y"]),
    "convert_element_type": _converted,
}
