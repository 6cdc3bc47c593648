"""Find out which leaves of the state and of the process noise are whole numbers.

`initial` gives each leaf its first kind, and the transition may widen it: a count that starts at 762 and is updated
with floats is a float. So we trace until the kinds that go in are those that come out. Some functions cannot be
traced before that is known, such as a scan whose carry changes its type, and for those we try floats.
"""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from .._support.layout import Kind, Layout, kind_of
from .._support.types import Inputs
from ..model import Model
from .tracing import MISTAKES, shape_of_leaf, traced

_MOST_KEPT_WHOLE = 2


class Arguments(NamedTuple):
    """How the state `x` and the process noise `w` lie in vectors, and which of their leaves are whole numbers."""

    x: Layout
    w: Layout

    def as_floats(self) -> "Arguments":
        return Arguments(self.x.as_floats(), self.w.as_floats())

    def widened(self, kinds: list[Kind]) -> "Arguments":
        return self._replace(x=self.x.with_kinds(list(map(max, self.x.kinds, kinds))))


def _returned_kinds(model: Model, arguments: Arguments, u: Inputs) -> list[Kind]:
    state, kinds = arguments.x, []
    with warnings.catch_warnings():
        # JAX only warns when x.at[0].add(0.5) rounds to an integer.
        warnings.filterwarnings("error", "scatter inputs have incompatible types", FutureWarning)
        result = traced("transition", model.transition, u, None, "when" if model.timed else "k", **arguments._asdict())
    leaves = state.leaves_of("What transition returns", result, "x")
    for name, shape, leaf in zip(state.names("x"), state.shapes, leaves, strict=True):
        returned = shape_of_leaf(f"What transition returns for {name}", leaf)
        if returned.shape != shape:
            raise ValueError(
                f"transition must keep {'the state' if state.is_array else name}'s shape, {shape}, which initial "
                f"sets, but returned shape {returned.shape}. Mend the function, or the size of initial or of "
                f"process_noise (shape {arguments.w.shape})."
            )
        kinds.append(kind_of(returned.dtype))
    return kinds


def _widened_until_stable(model: Model, arguments: Arguments, u: Inputs) -> tuple[Arguments, list[Kind]]:
    returned = _returned_kinds(model, arguments, u)
    while (wider := arguments.widened(returned)) != arguments:
        pairs = zip(arguments.x.names("x"), arguments.x.kinds, wider.x.kinds, strict=True)
        changed = ", ".join(name for name, before, after in pairs if before != after)
        try:
            arguments, returned = wider, _returned_kinds(model, wider, u)
        except MISTAKES as error:
            raise TypeError(
                f"transition needs {changed} as whole numbers, but returns another type. Keep the type that initial "
                f"gives, as with .astype(int).\n{error}"
            ) from error
    return arguments, returned


def _with_fewer_integers(written: Arguments) -> Iterator[Arguments]:
    kinds, size = written.x.kinds + written.w.kinds, len(written.x.kinds)
    integers = [i for i, kind in enumerate(kinds) if kind is Kind.INTEGER]
    for count in range(min(len(integers), _MOST_KEPT_WHOLE + 1)):
        for kept in itertools.combinations(integers, count):
            tried = [Kind.FLOAT if i in integers and i not in kept else kind for i, kind in enumerate(kinds)]
            yield Arguments(written.x.with_kinds(tried[:size]), written.w.with_kinds(tried[size:]))


def _as_whole_as_can_be(model: Model, written: Arguments, u: Inputs) -> Arguments:
    try:
        return _widened_until_stable(model, written, u)[0]
    except MISTAKES:
        for tried in _with_fewer_integers(written):
            with contextlib.suppress(*MISTAKES):
                found, returned = _widened_until_stable(model, tried, u)
                with contextlib.suppress(*MISTAKES):
                    return _widened_until_stable(model, found._replace(x=written.widened(returned).x), u)[0]
                return found
        raise


def settle_kinds(model: Model, written: Arguments, is_one_law: bool, u: Inputs) -> Arguments:
    """A state that is one law is made of floats if it can be, and so is the noise of any state that is."""
    floats = written.as_floats()
    if is_one_law and floats != written:
        with contextlib.suppress(*MISTAKES):
            if written.widened(_returned_kinds(model, floats, u)).x == floats.x:
                return floats
    found = _as_whole_as_can_be(model, written, u)
    if found.x == floats.x and found != floats:
        with contextlib.suppress(*MISTAKES):
            return _widened_until_stable(model, floats, u)[0]
    return found
