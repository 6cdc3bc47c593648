"""The errors of fitted parameters, from the curvature of the log-likelihood.

A method that draws nothing has it exactly, by differentiation. Second derivatives through samples are too noisy, or
do not exist, so for those a quadratic is fitted to the values.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._support.calls import explaining_derivatives
from .._support.checks import is_traced
from .._support.numerics import epsilon, gram, matmul
from .._support.tracing import outside_transformations
from .._support.types import Given, Inputs, Scalar, Square, StatusBits, Tree, Truth, Vector
from ..drivers.report import warn_about
from ..method import Method
from ..model import Model
from ..status import warn
from .objective import Objective, gathered_objective, minor_program, named_entries, program
from .surface import explore, first_search, is_precise

_MOST_ROUNDS = 30
_MOST_BY_FORWARD_MODE = 4
_FAR_FROM_THE_MAXIMUM = 2.0  # standard errors
_MOST_FLAGGED = 0.1


class Uncertainty(eqx.Module):
    """What `uncertainty` found.

    Attributes:
        std: each parameter's standard error, in the structure of `params`, with None for what is not a float. It
            is inf for a parameter that can move along a flat direction.
        cov: (size, size), over the flattened floats of `params`, in JAX's order, which sorts a dict.
        flat: shaped as `std`. Whether the data leave that parameter free, alone or together with others.
        ok: False if some direction is flat, `params` is not at a maximum, the likelihood is too noisy, or the
            filter flags over a tenth of the steps.
        status: the filter's, for each step of the data at `params`.

    Example:
        >>> errors = kx.uncertainty(kx.EKF(), build, {"q": 1469.0, "r": 15_099.0}, flow)
        >>> errors.cov.shape, bool(errors.flat["q"])
        ((2, 2), False)
    """

    std: Tree
    cov: Square
    flat: Tree
    ok: Truth
    status: StatusBits | None = None

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.ok) or self.ok.ndim:
            return eqx.tree_pformat(self)
        lines = [
            f"  params{jax.tree_util.keystr(path)}  +/- {np.array2string(np.asarray(std), precision=4, threshold=8)}"
            for path, std in jax.tree.leaves_with_path(self.std)
        ]
        return "\n".join([f"Uncertainty: {'ok' if self.ok else 'not ok'}", *lines])


class Curvature(NamedTuple):
    """Of the log-likelihood, in the coordinates z of params + frame @ z."""

    frame: Square
    slope: Vector
    matrix: Square
    least: Scalar  # that can be told from none
    precise: Truth


@program
def _by_derivatives(objective: Objective, point: Vector, forward: bool) -> Curvature:
    def twice(point: Vector) -> tuple[Vector, Vector]:
        gradient = objective.rows * (jax.jacfwd if forward else jax.grad)(objective.loss)(point, jnp.int32(0))
        return gradient, gradient

    hessian, gradient = jax.jacfwd(twice, has_aux=True)(point)
    own = jnp.abs(jnp.diag(hessian))
    unit = jax.lax.rsqrt(jnp.where(own > 0, own, 1))
    matrix, least = unit[:, None] * hessian * unit[None], jnp.asarray(epsilon() ** 0.5 / 3, float)
    return Curvature(jnp.diag(unit), -unit * gradient, matrix, least, jnp.isfinite(matrix).all())


def _exactly(objective: Objective, point: Vector) -> Curvature:
    """For a few parameters, forward derivatives compile in half the time, and run as fast."""
    if len(point) <= _MOST_BY_FORWARD_MODE and outside_transformations():
        with contextlib.suppress(TypeError):  # a function of the model has only reverse derivatives
            return _by_derivatives(objective, point, True)
    return _by_derivatives(objective, point, False)


def _by_a_quadratic(objective: Objective, point: Vector) -> Curvature:
    staying = jnp.asarray(False)
    search = explore(objective, first_search(point, 1), jnp.int32(_MOST_ROUNDS), staying)
    frame, slope, matrix, _, _, error = search.fitted
    least = jnp.maximum(3 * error, 0.05 * search.reach**2)
    return Curvature(frame, slope, matrix, least, is_precise(search, staying))


def _inverted(curvature: Curvature) -> tuple[Square, Bool[Array, " size"], Scalar]:
    """The covariance, which parameters are free, and how many standard errors away the maximum lies."""
    bends, axes = jnp.linalg.eigh(jnp.nan_to_num(curvature.matrix, posinf=0, neginf=0))
    bounded = bends > curvature.least
    widths = jax.lax.rsqrt(jnp.maximum(bends, curvature.least))
    root = matmul(curvature.frame, axes) * widths[None]
    cov, unbounded = (gram(jnp.where(which[None], root, 0)) for which in (bounded, ~bounded))
    free = jnp.diag(unbounded) > 30 * jnp.diag(cov)
    # Some parameter must own each flat direction.
    free |= ~bounded.all() & ~free.any() & (jnp.diag(unbounded) >= jnp.diag(cov))
    together = free[:, None] & free[None] & (unbounded**2 > 0.01 * jnp.outer(jnp.diag(unbounded), jnp.diag(unbounded)))
    distance = jnp.linalg.norm(jnp.nan_to_num(matmul(curvature.slope, axes)) * jnp.where(bounded, widths, 0))
    return jnp.where(together, jnp.copysign(jnp.inf, unbounded), cov), free, distance


def uncertainty(
    method: Method,
    build: Callable[[Tree], Model],
    params: Tree,
    ys: Given,
    *,
    key: Given = None,
    inputs: Inputs = None,
    times: Given = None,
    batched: bool = False,
    per_run_inputs: bool = False,
) -> Uncertainty:
    """The standard errors of fitted parameters: the inverse of the log-likelihood's curvature at `params`.

    It is exact for the Gaussian filters. For a method that samples, a quadratic is fitted to some hundred values
    of the likelihood, so it needs no gradient, and takes up to 20 floats. Outside `jit`, whatever makes the result
    not `ok` gives a `FilterWarning`.

    Args:
        method: any filter.
        build: a function from parameters to the `Model`.
        params: the maximum, as `fit` found it. The errors are on the scale of these, so of logs if they are logs.
        ys: the readings, as for `run`.
        key: a random seed from `jax.random.key`, for the methods that sample.
        inputs: as for `run`.
        times: as for `run`, or for `run_batch`.
        batched: `ys` has a runs axis, as for `run_batch`.
        per_run_inputs: as for `run_batch`.

    Returns:
        An `Uncertainty`.

    Example:
        >>> errors = kx.uncertainty(kx.EKF(), build, {"q": 1469.0, "r": 15_099.0}, flow)
        >>> print(round(float(errors.std["r"]), -3))
        3000.0
    """
    objective, point, _ = gathered_objective(
        "uncertainty", method, build, params, ys, key, inputs, times, batched, per_run_inputs
    )
    with explaining_derivatives():
        curvature = (_by_a_quadratic if objective.noisy else _exactly)(objective, point)
    result, free, distance = _reported(objective, curvature, status := objective.status(point))
    if not is_traced(result):
        named = named_entries(objective.layout, free) or "params" * bool(np.asarray(free).any())
        _warn_about_errors(objective, point, named, distance, curvature.precise)
    warn_about(status, "see Uncertainty.status")
    return result


@minor_program
def _reported(objective: Objective, curvature: Curvature, status: StatusBits) -> tuple[Uncertainty, Array, Scalar]:
    cov, free, distance = _inverted(curvature)
    ok = curvature.precise & ~free.any() & (distance <= _FAR_FROM_THE_MAXIMUM) & ((status != 0).mean() <= _MOST_FLAGGED)
    flat = jax.tree.map(lambda leaf: leaf > 0, objective.layout.unpack(free.astype(float)))
    return Uncertainty(objective.layout.unpack(jnp.sqrt(jnp.diag(cov))), cov, flat, ok, status), free, distance


def _warn_about_errors(objective: Objective, point: Vector, free: str, distance: Scalar, precise: Truth) -> None:
    if not precise and objective.noisy:
        warn("The likelihood is too noisy near params, or not finite, to give errors. Use more samples, or check them.")
    elif not precise:
        fault = objective.what_is_not_finite(point) or "the second derivative of the loss is not finite"
        warn(f"There are no errors to give, since at params {fault}.")
    elif free:
        warn(
            f"The likelihood is flat, or curves upwards, along a direction of {free}, whose errors are inf. Either "
            "the data do not pin them down, so fix one, or params is not at a maximum."
        )
    elif float(distance) > _FAR_FROM_THE_MAXIMUM:
        warn(f"params lies about {distance:.1f} standard errors from the maximum. Pass what kx.fit found.")
