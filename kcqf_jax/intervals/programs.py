"""Follow a traced function operation by operation, through its calls, branches and loops.

An operand is a `Value`, or a plain array if it is known exactly, as the model's parameters and the inputs are.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

from .._support.tracing import inlined, stored
from .._support.types import Given, Vector
from .arithmetic import Interval, is_float
from .functions import APPROXIMATION
from .rules import RULES, Uncovered, apply
from .values import Line, Value, chosen, radii_of

Operand = Value | Array
_CALLS = "jit", "closed_call", "core_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"


class NoRule(NotImplementedError):
    """An operation of the user's function that has no interval form."""

    def __init__(self, name: str, reason: str, place: str) -> None:
        super().__init__(
            f"The model's functions must use only operations that have bounds, but {name!r}, at {place}, has none"
            f"{f' here, since {reason}' * bool(reason)}. Write it with arithmetic, elementary functions, where, matrix "
            "products or scan, or compute it outside the model. The manual's page on bounds lists what is covered."
        )
        self.name, self.reason = name, reason


def _is_known(operand: Operand) -> bool:
    return not isinstance(operand, Value) or operand.point is not None


def _needed(program: Given) -> list[JaxprEqn]:
    """The operations that the results depend on."""
    wanted, found = {own for own in program.outvars if not isinstance(own, Literal)}, []
    for operation in reversed(program.eqns):
        if wanted.intersection(operation.outvars):
            wanted.update(own for own in operation.invars if not isinstance(own, Literal))
            found.append(operation)
    return found[::-1]


def _follow(closed: Given, operands: Sequence[Operand]) -> list[Operand]:
    program = getattr(closed, "jaxpr", closed)
    held: dict[Given, Operand] = dict(zip(program.invars, operands, strict=True))
    held.update(zip(program.constvars, getattr(closed, "consts", ()), strict=True))

    def of(variable: Given) -> Operand:
        dtype, own = variable.aval.dtype, variable.val if isinstance(variable, Literal) else held[variable]
        return own if isinstance(own, Value | jax.Array) else jnp.asarray(own, dtype)

    for operation in _needed(program):
        held.update(zip(operation.outvars, _results(operation, list(map(of, operation.invars))), strict=True))
    return list(map(of, program.outvars))


def _listed(results: Given) -> list:
    return [results] if isinstance(results, Value) or not isinstance(results, list | tuple) else list(results)


def _results(operation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    name, params = operation.primitive.name, operation.params
    if name in _CALLS:
        return _called(operation, params.get("jaxpr") or params["call_jaxpr"], operands)
    is_known, points = all(map(_is_known, operands)), []
    if is_known and name not in _CONTROL:
        points = _listed(apply(operation, *(Value.of(own).point for own in operands)))  # pyright: ignore[reportArgumentType]
        if not any(isinstance(own, Value) for own in operands) and (
            _only_moves(name) or not any(map(is_float, points))
        ):
            return points
    try:
        if name in _CONTROL:
            return _CONTROL[name](operation, operands)
        if name not in RULES:
            raise Uncovered("")
        found = _listed(inlined(RULES[name])(operation, *map(Value.of, operands)))
    except Uncovered as error:
        if not points:
            raise NoRule(name, str(error), source_info_util.summarize(operation.source_info)) from None
        # As for the inverse of a known matrix. Nothing tells its rounding, so it is taken to be a function's.
        found = [Value(Interval(point, point).widened(APPROXIMATION)) for point in points]
    if points:
        return [_with_point(own, point) for own, point in zip(found, points, strict=True)]
    return [*(found if _only_moves(name) else stored(found))]


def _with_point(value: Value, point: Array) -> Value:
    """A NaN that comes from the inputs or the parameters bounds nothing."""
    if not is_float(point):
        return value._replace(point=point)
    return Value(Interval(point, point).or_everything().where(jnp.isnan(point), value.box), None, point)


def _only_moves(name: str) -> bool:
    """Whether the operation's results are entries of its operands, or as exact."""
    rule = getattr(RULES.get(name), "func", RULES.get(name))
    return rule in (RULES["reshape"], RULES["gather"], RULES["copy"]) or name in ("select_n", "neg", "iota")


def _called(operation: JaxprEqn, program: Given, operands: list[Operand]) -> list[Operand]:
    try:
        return _follow(program, operands)
    except NoRule as error:
        # JAX traces its own functions once, so their operations carry the line of whoever called them first.
        if "jax/_src" not in str(getattr(program, "jaxpr", program).debug_info.func_src_info).replace("\\", "/"):
            raise
        raise NoRule(error.name, error.reason, source_info_util.summarize(operation.source_info)) from None


def _branches(operation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    """Every branch is followed, since the choice may be open."""
    (which, *rest), last = operands, len(operation.params["branches"]) - 1
    index = Value.of(which).box.map(lambda end: jnp.clip(end, 0, last))

    def one_of(*cases: Operand) -> Operand:
        each, point = list(map(Value.of, cases)), None
        if all(map(_is_known, (which, *cases))):
            points: Given = [Value.of(own).point for own in (which, *cases)]
            point = lax.select_n(jnp.clip(points[0], 0, last), *points[1:])
            if not any(isinstance(own, Value) for own in (which, *cases)):
                return point
        may_be = [jnp.broadcast_to(index.holds(i), each[0].box.lower.shape) for i in range(len(cases))]
        return chosen(may_be, each)._replace(point=point)

    return list(map(one_of, *(_follow(branch, rest) for branch in operation.params["branches"])))


def _in_form_of(form: Operand, operand: Operand, radii: Array | None) -> Operand:
    """The operand, with what a loop's carry has. It knows at least as much as that."""
    if not isinstance(form, Value):
        return operand
    own = Value.of(operand)
    line = None if form.line is None or radii is None else own.line_or_flat(radii)
    return Value(own.box, line, None if form.point is None else own.point)


def _settled(
    step: Callable[[list[Operand]], list[Operand]], carry: list[Operand], radii: Array | None
) -> list[Operand]:
    """The first carry in a form that a step keeps. A known number may turn into an interval, and then gain a line."""

    def vaguer(old: Operand, new: Operand) -> Operand:
        if not isinstance(new, Value):
            return old
        own = Value.of(old)
        line = own.line_or_flat(radii) if new.line is not None and radii is not None else own.line
        return Value(own.box, line, None if new.point is None else own.point)

    while True:
        later = list(map(vaguer, carry, jax.eval_shape(step, carry)))
        if jax.tree.structure(later) == jax.tree.structure(carry):
            return carry
        carry = later


def _radii_among(operands: Sequence[Operand]) -> Array | None:
    return radii_of(*map(Value.of, operands))


def _with_radii(operands: Sequence[Operand], radii: Array | None) -> list[Operand]:
    """A scan must neither cut the radii into rows, nor stack them."""
    return [
        own._replace(line=own.line._replace(radii=radii)) if isinstance(own, Value) and own.line else own
        for own in operands
    ]


def _with_axes_swapped(operands: Sequence[Operand]) -> list[Operand]:
    """The slopes have the arguments first, and a scan wants the rows there."""
    return [
        own._replace(line=own.line._replace(slopes=own.line.slopes.swapaxes(0, 1)))
        if isinstance(own, Value) and own.line
        else own
        for own in operands
    ]


def _scanned(operation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    params, radii = operation.params, _radii_among(operands)
    if "num_consts" in params:
        fixed, carried = params["num_consts"], params["num_carry"]
    else:  # since JAX 0.11
        fixed, carried, _ = map(len, params["ft_in"].unpack())
    constants, carry, rows = operands[:fixed], operands[fixed : fixed + carried], operands[fixed + carried :]
    rows = _with_axes_swapped(_with_radii(rows, None))

    def results(carry: list[Operand], row: list[Operand]) -> list[Operand]:
        return _follow(params["jaxpr"], [*constants, *carry, *_with_radii(row, radii)])

    def step(carry: list[Operand], row: list[Operand]) -> tuple[list[Operand], list[Operand]]:
        found = results(carry, row)
        return list(map(partial(_in_form_of, radii=radii), carry, found)), _with_radii(found[carried:], None)

    first_row = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), rows)
    carry = _settled(lambda carry: results(carry, first_row)[:carried], carry, radii)
    carry, outputs = lax.scan(step, carry, rows, params["length"], params["reverse"])
    return [*carry, *_with_radii(_with_axes_swapped(outputs), radii)]


def _repeated(operation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
    params, radii = operation.params, _radii_among(operands)
    of_test, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def results(carry: list[Operand]) -> list[Operand]:
        return _follow(params["body_jaxpr"], [*operands[of_test:fixed], *carry])

    def goes_on(carry: list[Operand]) -> Array:
        point = Value.of(_follow(params["cond_jaxpr"], [*operands[:of_test], *carry])[0]).point
        if point is None:
            raise Uncovered("its number of turns depends on the state or the noise")
        return point

    def step(carry: list[Operand]) -> list[Operand]:
        return list(map(partial(_in_form_of, radii=radii), carry, results(carry)))

    return lax.while_loop(goes_on, step, _settled(results, operands[fixed:], radii))


_CONTROL = {"cond": _branches, "scan": _scanned, "while": _repeated}


def _on(function: Callable[[Vector], Vector], argument: Value) -> Value:
    return Value.of(_follow(jax.make_jaxpr(function)(argument.box.lower), [argument])[0])


def bounded(function: Callable[[Array], Array], box: Interval) -> Interval:
    """Bounds on the function's results over the box, by intervals alone."""
    return _on(function, Value(box)).box.or_everything()


class Linearised(NamedTuple):
    """All over a box, a function lies in `box`, and within `remainder` of centre + slopes @ (x - origin)."""

    box: Interval
    centre: Float[Array, " results"]
    slopes: Float[Array, "results arguments"]
    remainder: Float[Array, " results"]
    origin: Float[Array, " arguments"]


def linearised(function: Callable[[Vector], Vector], box: Interval) -> Linearised:
    """For a function from vectors to vectors. It is the mean-value form, with the remainders of Taylor's theorem."""
    origin, radii = box.middle, box.radius
    found = _on(function, Value(box, Line(origin, jnp.eye(len(origin)), jnp.zeros_like(origin), radii)))
    box, line = found.box.or_everything(), found.line_or_flat(radii)
    is_finite = jnp.abs(line.centre) + line.remainder + jnp.abs(line.slopes).sum(0) < jnp.inf
    line = line.where(is_finite, Line.flat(box, radii))
    return Linearised(box, line.centre, line.slopes.T, line.remainder, origin)
