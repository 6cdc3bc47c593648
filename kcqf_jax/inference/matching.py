"""Check a prior against the function that builds the model, since nothing else describes the parameters."""

from collections.abc import Callable

import jax
import numpy as np

from .._support.calls import filter_jit
from .._support.extensions import used_leaves
from .._support.layout import Layout
from .._support.trees import take, updated
from .._support.types import Tree, Vector
from ..learning.objective import Objective
from ..model import Model
from ..status import warn

_TRIED = 16


def _names(params: Tree) -> list[str]:
    return Layout.of_arrays(params).names("prior")


def _failure(build: Callable[[Tree], Model], params: Tree) -> Exception | None:
    try:
        build(jax.device_put(params))
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        return error
    return None


def _to_blame(build: Callable[[Tree], Model], good: Tree, bad: Tree) -> str:
    """The leaves whose bad value is enough to spoil good parameters."""
    (leaves, structure), names = jax.tree.flatten(good), _names(good)
    swapped = (
        structure.unflatten([*leaves[:i], leaf, *leaves[i + 1 :]]) for i, leaf in enumerate(jax.tree.leaves(bad))
    )
    return ", ".join(name for name, params in zip(names, swapped, strict=True) if _failure(build, params)) or "prior"


def valid_example(build: Callable[[Tree], Model], draws: Tree) -> Tree:
    """One of these draws of the prior from which a model can be built."""
    if not callable(build):
        return take(draws, 0)  # which is refused with the other arguments
    examples = [take(draws, i) for i in range(min(_TRIED, len(jax.tree.leaves(draws)[0])))]
    failures = [_failure(build, params) for params in examples]
    if all(failures):
        leaves = zip(_names(draws), jax.tree.leaves(examples[0]), strict=True)
        described = ", ".join(f"{name} of shape {np.shape(leaf)}" for name, leaf in leaves)
        raise ValueError(
            f"prior must have the leaves that build reads, with their shapes and ranges, but build fails on its draws "
            f"with {failures[0]!r}. It has {described}."
        ) from failures[0]
    good, bad = examples[failures.index(None)], [i for i, failure in enumerate(failures) if failure]
    if len(bad) >= len(examples) / 4:
        warn(
            f"Many draws of {_to_blame(build, good, examples[bad[0]])} give no model: {failures[bad[0]]} The prior is "
            "cut off there, and the evidence counts that part as impossible. Better give it a law without such values."
        )
    return good


@filter_jit
def _unread(objective: Objective, point: Vector) -> list[str]:
    """The leaves that take part in no operation."""

    def log_likelihood(params: Tree) -> Tree:
        return updated(objective, build=lambda _: objective.build(params)).scored(point, objective.key, False).overall

    params = objective.params(point)
    return [name for name, used in zip(_names(params), used_leaves(log_likelihood, params), strict=True) if not used]


def require_all_read(objective: Objective, point: Vector) -> None:
    if unread := _unread(objective, point):
        raise ValueError(
            f"prior must hold only parameters of the model, but build never uses {', '.join(unread)}. Remove that, or "
            "check how its name is spelt."
        )
