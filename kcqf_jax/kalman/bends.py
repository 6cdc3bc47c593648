"""How far the model's functions are from the lines that a Gaussian filter puts in their place.

Each function is evaluated at a few points on one line through the state's spread. Second and third differences of those
values vanish where the function is straight, so no Jacobian is needed, and the cost does not grow with the state.
The measurement is also evaluated on the way from the prediction to the result. If it bends there by more than its
noise, the result does not fit the reading that it was moved to fit.

Every figure here is scaled so that 1 is too much. `health` lets that fade as later readings come in.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.extensions import dependence_of
from .._support.extensions.plain import Dependence
from .._support.numerics import epsilon, joined, safe_divide
from .._support.spaces import Space
from .._support.tracing import inlined
from .._support.types import Inputs, Row, Scalar, StateVector, Vector
from ..engine.system import System
from ..kernels.conditioning import Gaussian
from ..readings.gaussian import expected_reading, space_of_readings

_PLACES = np.array([0.0, 1.0, -1.0, 2.0, -2.0])  # along the line, in standard deviations
# In predicted standard deviations. The readings correct a prediction at once, so it may be further off than they are.
_MOST_IN_A_TRANSITION = 2.0
_DIED_AWAY = 1e-3  # of a component's first value

Points = Float[Array, "_ _"]  # a column for each


@inlined
def _across(state: Gaussian) -> Points:
    """Points on a line that moves each component by up to one standard deviation, and respects their correlations."""
    stds, numbers = jnp.linalg.norm(state.root, axis=1), np.arange(len(state.mean))
    uneven = np.sign(np.cos(2.4 * numbers)) * (1 + np.sin(numbers) / 4)  # so that no symmetry hides a bend
    normals = jnp.sum(safe_divide(state.root, stds[:, None]) * uneven[:, None], 0)
    offset = jnp.sum(state.root * safe_divide(normals, jnp.linalg.norm(normals))[None], 1)
    offset /= jnp.maximum(safe_divide(jnp.abs(offset), stds).max(), len(stds) ** -0.5)
    return state.mean[:, None] + offset[:, None] * _PLACES[None]


def _changes(function: Callable[[StateVector], Vector], points: Points, space: Space) -> tuple[Points, Vector]:
    """The function's values less the first of them, and how much of a difference of those may be rounding."""
    values = jax.vmap(function, 1, 1)(points)
    sizes = jnp.where(jnp.isnan(values), 0, jnp.abs(values)).max(1)
    return space.difference(space.in_the_plane_of(values[:, :1], values), values[:, :1]), 16 * epsilon() * sizes


def _largest(departure: Vector, rounding: Vector, stds: Vector) -> Scalar:
    """A point outside the function's domain gives NaN, and does not count."""
    beyond = jnp.abs(departure) - rounding
    return jnp.where((beyond > 0) & (stds >= 0), jnp.minimum(beyond / stds, 1e15), 0).max()


def _over_spread(changes: Points, space: Space) -> tuple[Vector, Vector]:
    """The even part of the bend, which it adds to the mean, and the odd part."""
    _, right, left, far_right, far_left = changes.T[: len(_PLACES)]
    even = space.wrapped(right + left) / 2
    odd = (space.wrapped(far_right - 2 * right) - space.wrapped(far_left - 2 * left)) / 4
    return even, odd


def _larger(even: Vector, odd: Vector) -> Vector:
    return jnp.fmax(jnp.abs(even), jnp.abs(odd))


def _is_affine(function: Callable[..., Vector], *arguments: Vector) -> bool:
    """The row is traced, and so stands for every row."""
    return dependence_of(lambda *own: function(*own, row=jnp.zeros((), jnp.int32)), *arguments) <= Dependence.AFFINE


def bend_of_transition(system: System, before: Gaussian, predicted: Gaussian, row: Row, u: Inputs) -> Scalar | None:
    """Over the spread of the state before the row. None if it is sure to be straight."""

    def moved(x: StateVector, row: Row) -> StateVector:
        return system._moved_at_mean(x, system.process_noise.mean(row), row, u)

    if _is_affine(moved, before.mean):
        return None
    changes, rounding = _changes(partial(moved, row=row), _across(before), system.space_of_states)
    # A component that is dying away may bend much beside what is left of it, and do no harm.
    variances = jnp.maximum(*(jnp.sum(law.root**2, 1) for law in (before, predicted)))
    allowed = _MOST_IN_A_TRANSITION * jnp.sqrt(system.space_of_states.pooled(variances))
    has_died = jnp.abs(before.mean) + allowed < _DIED_AWAY * jnp.abs(system.model.initial.channel_means())
    return _largest(
        _larger(*_over_spread(changes, system.space_of_states)), rounding, jnp.where(has_died, jnp.inf, allowed)
    )


def bends_of_measurement(
    system: System, predicted: Gaussian, result: Gaussian, moments: Array, by_points: bool, row: Row, u: Inputs
) -> Float[Array, "2"] | None:
    """Over the predicted spread, and on the way to the result, for the `moments` of an `Innovation`.

    A line that was fitted `by_points` already allows for what the bend adds to the mean.
    """

    def reading(x: StateVector, row: Row) -> Vector:
        if system.observation.depends:
            return expected_reading(system, x, row, u)
        return system.observation.origin(system.measurement(x, row, u))

    if _is_affine(reading, predicted.mean):
        return None
    halfway = (predicted.mean + result.mean) / 2
    points = joined([_across(predicted), jnp.stack([halfway, result.mean], 1)], 1)
    # An error with memory is known only as well as the state is, so the result's own spread counts as noise.
    points = points if system.measurement_noise.white else joined([points, _across(result)[:, 1:2]], 1)
    space = space_of_readings(system, predicted.mean, row, u)
    changes, rounding = _changes(partial(reading, row=row), points, space)
    (even, odd), (middle, end, *beside) = _over_spread(changes, space), changes.T[len(_PLACES) :]
    missed = 2 * space.wrapped(end - 2 * middle) - (jnp.nan_to_num(even) if by_points else 0)
    signal, noise = moments[1], jnp.where(jnp.isnan(moments[0]), jnp.inf, moments[2])  # of a channel that was not read
    both = (
        (_larger(even, odd), signal + noise),
        (missed, noise + sum(space.wrapped(other - end) ** 2 for other in beside)),
    )
    return jnp.stack([_largest(departure, rounding, jnp.sqrt(variance)) for departure, variance in both])
