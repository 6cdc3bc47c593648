"""What a part offers, and the two functions of a model that is a sum of parts."""

import abc
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp

from .._support.clock import When
from .._support.types import Given, Inputs, Row, Scalar, Tree, Vector
from ..distributions import Distribution, Independent
from ..distributions.diffuse import Diffuse
from ..distributions.structured import Known, Structured, as_initial

Interval = Scalar | None  # the time since the row before, or None in a model that moves by rows


class Part(eqx.Module):
    """One term of the prediction, with a state of its own. `start` is as the user gave it."""

    start: Given

    @abc.abstractmethod
    def initial(self, name: str, timed: bool) -> Tree:
        """The law of its state at the first row."""

    @abc.abstractmethod
    def draws(self, timed: bool) -> int:
        """How many standard normals move it."""

    @abc.abstractmethod
    def moved(self, x: Tree, w: Vector, interval: Interval) -> Tree: ...

    @abc.abstractmethod
    def share(self, x: Tree, u: Inputs) -> Scalar:
        """What it adds to the prediction. That is linear in x."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The inputs that it reads."""
        return ()


def root_of(interval: Interval) -> Scalar | float:
    """A random walk's step grows with the square root of the time."""
    return 1.0 if interval is None else jnp.sqrt(interval)


def start_of_shape(name: str, start: Given, shape: tuple[int, ...]) -> Distribution:
    """One number, or the law of one, holds for each entry."""
    if start is None or isinstance(start, Diffuse):
        return Diffuse(shape)
    law = as_initial(start)
    if isinstance(law, Structured) or law.shape not in ((), shape):
        found = "a pytree" if isinstance(law, Structured) else f"of shape {law.shape}"
        raise ValueError(f"The start of {name} must be a number or a law, scalar or of shape {shape}, but is {found}.")
    if isinstance(law, Known):
        return Known(name, jnp.broadcast_to(law.value, shape).astype(float))
    return law if law.shape == shape else Independent(law, shape[0])


def starts_by_name(name: str, start: Given, names: Sequence[str]) -> dict[str, Distribution]:
    """From one start for them all, or a dict. Whatever that leaves out is diffuse."""
    given = start if isinstance(start, Mapping) else dict.fromkeys(names, start)
    if spare := [key for key in given if key not in names]:
        raise ValueError(f"The start of {name} may name {list(names)}, but names {spare}.")
    return {key: start_of_shape(f"{name}[{key!r}]", given.get(key), ()) for key in names}


class EachMoved(eqx.Module):
    """The transition."""

    parts: dict[str, Part]
    _ignores_inputs = True

    def __call__(self, x: Tree, w: Tree, k: Row | When, u: Inputs) -> Tree:
        interval = k.interval if isinstance(k, When) else None
        return {name: part.moved(x[name], w[name], interval) for name, part in self.parts.items()}


class Added(eqx.Module):
    """The measurement."""

    parts: dict[str, Part]

    @property
    def _ignores_inputs(self) -> bool:
        return not any(part.columns for part in self.parts.values())

    def shares(self, x: Tree, u: Inputs) -> dict[str, Scalar]:
        return {name: part.share(x[name], u) for name, part in self.parts.items()}

    def __call__(self, x: Tree, k: Row | When, u: Inputs) -> Scalar:
        return jnp.stack(list(self.shares(x, u).values())).sum()
