"""Gradients for discrete random choices, such as a mixture's component or a count.

A draw of that kind does not move when its parameters do, so it has no derivative. Its probability has one. A filter
that weighs samples therefore adds to each log weight a term whose value is 0, and whose derivative is that of the log
probability of the sample's choices. That is the score function estimator, and here such a term is called a score.

Choices are made deep inside noises, users' own among them, whose hooks return only values. So they are gathered on the
side while `with_scores` traces a function. Nothing is kept once it returns.
"""

import contextvars
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from .derivatives import with_derivative_of
from .types import PerSample, Tree

T = TypeVar("T")


class _Gathered(NamedTuple):
    trace: Tree  # a value from a loop or a `vmap` inside the function could not be used outside it
    samples: int
    log_chances: list[PerSample]


_gathering: contextvars.ContextVar[_Gathered | None] = contextvars.ContextVar("gathering", default=None)


def makes_choices(tree: Tree) -> bool:
    """Whether some distribution or noise in it does."""

    def chooses(node: Tree) -> bool:
        return getattr(node, "chooses", False) is True

    return any(map(chooses, jax.tree.leaves(tree, chooses)))


def note_choices(samples: int, log_chance: Callable[[], PerSample | None]) -> None:
    """Report the log probability of what each sample chose. It is computed only if a filter is listening."""
    gathered = _gathering.get()
    if gathered is None or (gathered.trace, gathered.samples) != (get_opaque_trace_state(), samples):
        return
    if (found := log_chance()) is not None:
        gathered.log_chances.append(found)


def with_scores(samples: int, function: Callable[..., T], *arguments: Tree) -> tuple[T, PerSample | None]:
    """The function's result, and the scores of the choices that it drew for that many samples, if it drew any."""
    token = _gathering.set(gathered := _Gathered(get_opaque_trace_state(), samples, []))
    try:
        result = function(*arguments)
    finally:
        _gathering.reset(token)
    if not gathered.log_chances:
        return result, None
    return result, with_derivative_of(jnp.zeros(samples), jnp.stack(gathered.log_chances).sum(0))
