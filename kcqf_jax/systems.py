"""Ready models: a linear one, a sum of parts, the paper's two and Lorenz's ring; and two real records.

New values of their parameters compile nothing.
"""

from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ._support.checks import count, parameter, positive, require_covariance
from ._support.numerics import matmul
from ._support.records import MAUNA_LOA, NILE_FLOW
from ._support.trees import updated
from ._support.types import Given, Inputs, Parameter, Row, Scalar, Values
from .continuous import LinearFlow
from .distributions import Normal, Uniform, is_distribution
from .model import Model
from .noise import KarhunenLoeve, Noise
from .parts.base import Added, EachMoved, Part

__all__ = ["example_a", "example_b", "linear", "local_level", "lorenz96", "mauna_loa", "nile_flow", "structural"]

Function = TypeVar("Function", bound=Callable[..., Given])


class _Growth(eqx.Module):
    b: Scalar
    _ignores_inputs = True

    def __call__(self, x: Values, w: Values, k: Row, u: Inputs) -> Values:
        return x / 2 + self.b * x / (1 + x**2) + 8 * jnp.cos(1.2 * k) + w


class _SquaredExponential(eqx.Module):
    length: Scalar

    def __call__(self, i: Row, j: Row) -> Scalar:
        return jnp.exp(-(((i - j) / self.length) ** 2))


def _without_inputs(function: Function) -> Function:
    """Mark a function that never looks at u, so that inputs which are given in vain get a warning."""
    vars(function)["_ignores_inputs"] = True
    return function


@_without_inputs
def _square(x: Values, k: Row, u: Inputs) -> Values:
    return x**2 / 20


@_without_inputs
def _walk(x: Values, w: Values, k: Row, u: Inputs) -> Values:
    return x + w


@_without_inputs
def _level(x: Values, k: Row, u: Inputs) -> Values:
    return x


class _LinearStep(eqx.Module):
    F: Parameter
    B: Parameter | None

    @property
    def _ignores_inputs(self) -> bool:
        return self.B is None

    def __call__(self, x: Values, w: Values, k: Row, u: Inputs) -> Values:
        pushed = 0 if self.B is None else matmul(self.B, jnp.reshape(u, -1))
        return (matmul(self.F, x.reshape(-1)) + pushed + w.reshape(-1)).reshape(x.shape)


class _LinearSensor(eqx.Module):
    H: Parameter
    _ignores_inputs = True

    def __call__(self, x: Values, k: Row, u: Inputs) -> Values:
        return matmul(jnp.atleast_2d(self.H), x.reshape(-1)).reshape(self.H.shape[:-1])


def _noise_of_size(name: str, given: Given, size: int) -> Given:
    """A number or a vector holds variances, and a matrix is a covariance."""
    if isinstance(given, Noise) or is_distribution(given) or callable(given):
        return given
    spread = parameter(name, given, 2)
    if spread.shape not in ((), (size,), (size, size)):
        raise ValueError(f"{name} must have shape ({size}, {size}), ({size},) or (), but has shape {spread.shape}.")
    if spread.ndim == 2:
        require_covariance(name, given)
        return Normal(jnp.zeros(size), cov=given)
    return Normal(jnp.zeros(size), var=positive(name, given, or_zero=True))


def linear(
    F: ArrayLike,
    Q: Given,
    H: ArrayLike,
    R: Given,
    *,
    initial: Given,
    B: ArrayLike | None = None,
    initial_is_measured: bool = False,
    continuous: bool = False,
    time_unit: str = "s",
) -> Model:
    """The Kalman filter's model: x' = F x + B u + w, read as y = H x + v.

    Args:
        F: the transition matrix, of shape (n, n), or a number if n is 1.
        Q: the covariance of w, of shape (n, n); or its variances; or any distribution or noise of size n.
        H: the measurement matrix, of shape (m, n). A vector or a number gives a scalar reading.
        R: the covariance of v, likewise.
        initial: the distribution of the state before the first row, such as `kx.Normal(x0, cov=P0)`.
        B: the matrix of the inputs, of shape (n, p), if there are any.
        initial_is_measured: as for `Model`.
        continuous: the model is dx = (F x + B u) dt + noise, which adds the covariance Q in a unit of time. It needs
            stamps, `initial` holds at the first, and each interval is solved exactly.
        time_unit: as for `Model`.

    Returns:
        A `Model`.

    Example:
        >>> cart = kx.systems.linear([[1, 1], [0, 1]], [0, 0.01], [1, 0], 4.0, initial=kx.Normal([0, 0], var=100.0))
        >>> kx.run(kx.EKF(), cart, [1.1, 1.9, 3.2]).mean.shape
        (3, 2)
    """
    transition, sensor = jnp.atleast_2d(parameter("F", F, 2)), parameter("H", H, 2)
    size, controls = len(transition), None if B is None else parameter("B", B, 2)
    if transition.shape != (size, size):
        raise ValueError(f"F must be a square matrix, but has shape {jnp.shape(jnp.asarray(F))}.")
    if jnp.atleast_2d(sensor).shape[1] != size:
        raise ValueError(f"H must have {size} columns, like F, but has shape {sensor.shape}.")
    if controls is not None and len(jnp.atleast_1d(controls)) != size:
        raise ValueError(f"B must have {size} rows, like F, but has shape {controls.shape}.")
    step = _LinearStep(transition, None if controls is None else controls.reshape(size, -1))
    process_noise, measurement_noise = _noise_of_size("Q", Q, size), _noise_of_size("R", R, len(jnp.atleast_2d(sensor)))
    if continuous:
        if process_noise is Q:
            raise TypeError(
                f"Q must be a covariance or variances with continuous=True, but got a {type(Q).__name__}. For a noise "
                "with memory, add components to the state."
            )
        rate = jnp.asarray(Q, float) if jnp.ndim(jnp.asarray(Q)) == 2 else jnp.diag(process_noise.channel_variances())
        step, process_noise = LinearFlow(step.F, step.B, rate), Normal(jnp.zeros(size), std=1.0)
    options = {"initial_is_measured": initial_is_measured, "timed": continuous, "time_unit": time_unit}
    model = Model(initial, step, process_noise, _LinearSensor(sensor), measurement_noise, **options)
    for name, part in (("initial", model.initial), ("Q", model.process_noise)):
        if getattr(part, "size", size) != size:
            raise ValueError(f"{name} must have {size} entries, like the side of F, but has shape {part.shape}.")
    return model


def structural(parts: Mapping[str, Part], noise: Given, *, timed: bool = False, time_unit: str = "s") -> Model:
    """A series that is the sum of a level, a trend, seasons, cycles or regressions, read with any noise.

    Args:
        parts: a dict of parts from `kx.parts`. The state is a dict with the same names.
        noise: any measurement noise: a distribution, a noise with memory, or `kx.noise.Reading` for counts.
        timed: the parts move by the time between the rows' stamps, which may be uneven, and not by rows.
        time_unit: as for `Model`.

    Returns:
        A `Model` with a scalar prediction. The parts' starts hold at the first row.

    Example:
        >>> river = kx.systems.structural({"trend": kx.parts.Trend(38.0, 0.0)}, kx.Normal(std=123.0))
        >>> print(f"{kx.smooth(kx.EKF(), river, flow).mean['trend']['slope'][-1]:.1f}")
        -3.3
    """
    is_named = isinstance(parts, Mapping) and all(isinstance(name, str) for name in parts)
    if not (is_named and parts and all(isinstance(part, Part) for part in parts.values())):
        raise TypeError(f'parts must be a dict such as {{"level": kx.parts.Level(1.0)}}, but got {parts!r}.')
    initial = {name: part.initial(f"parts[{name!r}]", bool(timed)) for name, part in parts.items()}
    draws = {name: Normal(jnp.zeros(part.draws(bool(timed))), std=1.0) for name, part in parts.items()}
    parts = {name: updated(part, start=None) for name, part in parts.items()}  # `initial` holds the starts
    options = {"initial_is_measured": not timed, "timed": timed, "time_unit": time_unit}
    return Model(initial, EachMoved(parts), draws, Added(parts), noise, **options)


def _growth_model(b: ArrayLike, process_noise: Given, r: ArrayLike) -> Model:
    return Model(Normal(0.0, var=2.0), _Growth(parameter("b", b, 0)), process_noise, _square, Normal(0.0, var=r))


def example_a(*, b: ArrayLike = 25.0, q: ArrayLike = 10.0, r: ArrayLike = 1.0) -> Model:
    """The paper's example A: x' = x/2 + b x/(1 + x^2) + 8 cos(1.2 k) + N(0, q), read as x^2/20 + N(0, r).

    Args:
        b: the strength of the nonlinear term.
        q: the variance of the process noise.
        r: that of the measurement noise.

    Returns:
        A `Model` with a scalar state and a scalar reading.

    Example:
        >>> sharper = kx.systems.example_a(r=0.1)
    """
    return _growth_model(b, Normal(0.0, var=q), r)


def example_b(*, steps: int = 52, length: ArrayLike = 15.0, order: int = 6, r: ArrayLike = 1.0) -> Model:
    """Example A, driven by smooth, non-Gaussian noise of variance 10.

    Args:
        steps: how many rows the noise has.
        length: its correlation length, in rows.
        order: how many Karhunen-Loeve modes it has.
        r: the variance of the measurement noise.

    Returns:
        A `Model` with a scalar state and a scalar reading.

    Example:
        >>> rougher = kx.systems.example_b(length=8.0)
    """
    kernel = _SquaredExponential(positive("length", length, max_rank=0))
    noise = KarhunenLoeve(kernel, steps=steps, order=order, coefficient=Uniform(-(30**0.5), 30**0.5))
    return _growth_model(25.0, noise, r)


def local_level(*, q: ArrayLike = 1469.1, r: ArrayLike = 15099.0, initial: Given = None) -> Model:
    """A random walk, read with white noise. The defaults are Durbin and Koopman's for the Nile's flow.

    Args:
        q: the variance of a step.
        r: the variance of the measurement noise.
        initial: the law of x_0; `kx.Normal(1100.0, std=200.0)` by default.

    Returns:
        A `Model` with a scalar state and a scalar reading.

    Example:
        >>> steadier = kx.systems.local_level(q=500.0)
    """
    initial = Normal(1100.0, std=200.0) if initial is None else initial
    return Model(initial, _walk, Normal(0.0, var=q), _level, Normal(0.0, var=r))


def _lorenz_step(x: Given, forcing: Given, dt: Given, xp: ModuleType) -> Given:
    def slope(x: Given) -> Given:
        return (xp.roll(x, -1) - xp.roll(x, 2)) * xp.roll(x, 1) - x + forcing

    a = slope(x)
    b = slope(x + dt / 2 * a)
    c = slope(x + dt / 2 * b)
    return x + dt / 6 * (a + 2 * b + 2 * c + slope(x + dt * c))


class _Lorenz96(eqx.Module):
    forcing: Scalar
    dt: Scalar
    _ignores_inputs = True

    def __call__(self, x: Values, w: Given, k: Row, u: Inputs) -> Values:
        return _lorenz_step(x, self.forcing, self.dt, jnp) + w


def lorenz96(
    sites: int = 40,
    *,
    forcing: ArrayLike = 8.0,
    dt: ArrayLike = 0.05,
    measurement_noise: Given = None,
    process_noise: Given = None,
    initial: Given = None,
) -> Model:
    """Lorenz's (1996) chaotic ring of sites, the usual test of ensemble filters. Every site is read.

    It is dx_i / dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing, with one fourth-order Runge-Kutta step a row.

    Args:
        sites: how many there are.
        forcing: 8 is chaotic.
        dt: the time from one row to the next.
        measurement_noise: with an entry for each site; white, with a variance of 1, by default.
        process_noise: added to the sites at each row; none by default.
        initial: the law of x_0. By default it has a standard deviation of 0.3, about a typical state.

    Returns:
        A `Model` whose state and reading are vectors.

    Example:
        >>> lasting = kx.noise.AR([0.8], kx.Normal(jnp.zeros(100), std=0.6))
        >>> ring = kx.systems.lorenz96(100, measurement_noise=lasting)
    """
    sites = count("sites", sites, minimum=4)
    if initial is None:
        typical = np.random.default_rng(0).normal(2.0, 3.0, sites)
        for _ in range(40):
            typical = _lorenz_step(typical, 8.0, 0.05, np)
        initial = Normal(typical, std=0.3)
    return Model(
        initial,
        _Lorenz96(parameter("forcing", forcing, 0), positive("dt", dt, max_rank=0)),
        Normal(std=0.0) if process_noise is None else process_noise,
        _level,
        Normal(jnp.zeros(sites), var=1.0) if measurement_noise is None else measurement_noise,
    )


def nile_flow() -> tuple[np.ndarray, np.ndarray]:
    """The Nile's annual flow at Aswan, in 10^8 m^3 (Cobb, 1978; public domain).

    Returns:
        The years 1871-1970 and their flows, each of shape (100,).

    Example:
        >>> years, flow = kx.systems.nile_flow()
    """
    return np.arange(1871, 1971), np.array(NILE_FLOW.split(), float)


def mauna_loa() -> tuple[np.ndarray, np.ndarray]:
    """Carbon dioxide in the air at Mauna Loa, from March 1958 to 1969 (Keeling and Whorf, 2004; public domain).

    The readings are weekly means, with gaps of up to 19 weeks.

    Returns:
        The dates of the weeks that have a reading, and those readings in parts per million.

    Example:
        >>> dates, ppm = kx.systems.mauna_loa()
    """
    weekly = np.array(MAUNA_LOA.replace("-", "nan").split(), float)
    weeks = np.flatnonzero(~np.isnan(weekly))
    return np.datetime64("1958-03-29") + 7 * weeks, weekly[weeks]
