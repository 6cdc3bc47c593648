"""One step of an ordinary differential equation: by Runge and Kutta's rule, or by a solver of diffrax's."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from .._support.checks import import_extra
from .._support.numerics import epsilon
from .._support.types import External, Given, Scalar, Vector

Slope = Callable[[Vector, Scalar], Vector]  # of the state and the time

_MOST_ADAPTIVE_STEPS = 4096


class RungeKutta(eqx.Module):
    """The classical rule, of fourth order."""

    has_reverse_mode = True

    def step(self, slope: Slope, x: Vector, time: Scalar, length: Scalar) -> Vector:
        a = slope(x, time)
        b = slope(x + length / 2 * a, time + length / 2)
        c = slope(x + length / 2 * b, time + length / 2)
        return x + length / 6 * (a + 2 * b + 2 * c + slope(x + length * c, time + length))


class Diffrax(eqx.Module):
    """A solver that can estimate its error takes shorter steps where it needs them. If it fails, the state is NaN."""

    solver: External
    controller: External
    has_reverse_mode = False

    def step(self, slope: Slope, x: Vector, time: Scalar, length: Scalar) -> Vector:
        diffrax, controller = import_extra("diffrax", "diffrax"), self.controller
        if controller is None and isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            # A stiff slope magnifies the state's rounding, and an implicit step can settle no closer than that.
            is_implicit = isinstance(self.solver, diffrax.AbstractImplicitSolver)
            tolerance = 3 * epsilon() ** 0.5 if is_implicit else epsilon() ** 0.7
            controller = diffrax.PIDController(rtol=tolerance, atol=tolerance / 1000)
        # Over a unit of time, so that the derivative by the step's length is that of the equation.
        term = diffrax.ODETerm(lambda share, x, _: length * slope(x, time + share * length))
        solution = diffrax.diffeqsolve(
            *(term, self.solver, 0.0, 1.0, 1.0, x),
            stepsize_controller=controller or diffrax.ConstantStepSize(),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_ADAPTIVE_STEPS,
            throw=False,
        )
        return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


def as_solver(given: Given) -> RungeKutta | Diffrax:
    if given is None:
        return RungeKutta()
    diffrax = import_extra("diffrax", "diffrax")
    solver, controller = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver must be None or one of diffrax's, such as diffrax.Kvaerno5(), but got {given!r}.")
    if not isinstance(controller, diffrax.AbstractStepSizeController | None):
        raise TypeError(f"solver's second entry must be one such as diffrax.PIDController, but got {controller!r}.")
    if getattr(solver, "term_structure", None) is not diffrax.AbstractTerm:
        raise ValueError(
            f"solver must be one for an ordinary differential equation, but got {type(solver).__name__}. The noise is "
            "held constant over each step, so diffrax.Tsit5() or diffrax.Kvaerno5() will do with a diffusion too."
        )
    return Diffrax(solver, controller)
