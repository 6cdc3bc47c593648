"""Differential equations, against closed forms, SciPy and a grid."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, linalg, stats

import kcqf_jax as kx

from . import dense
from .dense import KEY, TIMES

ERRORS = dense.white(0.5)
YS = dense.readings(ERRORS)


def _towards_zero(timescale, x, t, u):
    return -x / timescale


def relaxing(timescale=2.0, max_step=0.1, **options):
    """Its state has the kernel `dense.STATE`."""
    timescale, unit = jnp.asarray(timescale), kx.Normal(std=1.0)
    parts = Partial(_towards_zero, timescale), jnp.sqrt(2 / timescale), dense.itself, kx.Normal(std=0.5)
    return kx.Model.continuous(unit, *parts, max_step=max_step, **options)


METHODS = {
    "EKF": kx.EKF(),
    "UKF": kx.UKF(),
    "parallel": kx.EKF(parallel=True),
    "KCQF": kx.KCQF(2**15, n_keys="all"),
    "CellKCQF": kx.CellKCQF(2**14, 64),
    "ParticleFilter": kx.ParticleFilter(2**13),
    "guided": kx.ParticleFilter(2**13, proposal="linearised"),
    "PGM": kx.PGM(2**13, 1),
    "EnKF": kx.EnKF(2**10),
}


@pytest.mark.long_except("EKF")
@pytest.mark.optimised
@pytest.mark.parametrize("name", METHODS)
def test_every_filter_follows_a_stochastic_equation_over_a_long_gap(name):
    times = TIMES + 60 * (np.arange(10) > 6)
    estimate, (mean, variance) = (
        kx.run(METHODS[name], relaxing(), YS, times=times, key=KEY),
        dense.filtered(YS, ERRORS, times),
    )
    error = {"EnKF": 10 / 2**5, "CellKCQF": 0.1}.get(name, 1e-4 if estimate.ess is None else 10 / np.sqrt(estimate.ess))
    assert (np.abs(estimate.mean - mean) <= error * np.sqrt(variance)).all()
    assert (np.abs(estimate.cov - variance) <= error * 2**0.5 * variance).all()


def _slope_of_likelihood():
    values = [dense.log_likelihood(YS, ERRORS, state=dense.exponential(2 + h, 1.0)) for h in (-1e-3, 0, 1e-3)]
    return (values[2] - values[0]) / 2e-3, np.diff(values, 2)[0] / 1e-6


@pytest.mark.long
@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()], ids=["default", "diffrax"])
def test_gradients_pass_through_the_solver_when_the_stamps_are_traced(solver):
    def likelihood(timescale, times):
        return kx.log_likelihood(kx.EKF(), relaxing(timescale, solver=solver), YS, times=times)

    assert jax.jit(jax.grad(likelihood))(2.0, TIMES) == pytest.approx(_slope_of_likelihood()[0], rel=2e-3)


@pytest.mark.long
def test_a_drift_with_many_parameters_is_differentiated_in_reverse():
    def likelihood(shares):
        drift = lambda x, t, u: -x / jnp.sum(shares * jnp.where(x > 1e9, x, 1))
        parts = drift, jnp.sqrt(2 / shares.sum()), dense.itself, kx.Normal(std=0.5)
        return kx.log_likelihood(
            kx.EKF(), kx.Model.continuous(kx.Normal(std=1.0), *parts, max_step=0.1), YS, times=TIMES
        )

    lowered = jax.jit(jax.grad(likelihood)).lower(jnp.full(1000, 0.002))
    assert "1002x1002" not in lowered.as_text() and "1001x1001" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(jnp.full(1000, 0.002)), _slope_of_likelihood()[0], rtol=2e-3)


@pytest.mark.long
def test_fit_finds_the_maximum_of_an_ordinary_equation():
    times = np.array([0, 0.5, 1, 2, 4, 7.0])
    ys = 3 * np.exp(-times / 2) + np.random.default_rng(0).normal(0, 0.1, 6)

    def build(timescale):
        parts = Partial(_towards_zero, timescale), None, dense.itself, kx.Normal(std=0.1)
        return kx.Model.continuous(3.0, *parts, max_step=0.2)

    grid = np.linspace(1.5, 2.5, 2001)
    values = stats.norm(3 * np.exp(-times / grid[:, None]), 0.1).logpdf(ys).sum(1)
    found = kx.fit(kx.EKF(), build, 1.0, ys, times=times).params
    assert found == pytest.approx(grid[values.argmax()], abs=2e-3)
    curvature = np.diff(values, 2)[values.argmax() - 1] / 5e-4**2
    assert kx.uncertainty(kx.EKF(), build, found, ys, times=times).std == pytest.approx((-curvature) ** -0.5, rel=0.01)


def _pendulum(x, t, u):
    return {"angle": x["rate"], "rate": u * jnp.cos(t) - jnp.sin(x["angle"])}


def test_an_ordinary_equation_gets_the_time_and_each_intervals_input():
    start, pushes = {"angle": 1.0, "rate": 0}, np.linspace(-1, 1, 10)
    model = kx.Model.continuous(start, _pendulum, None, lambda x, t, u: t, kx.Normal(std=0.0), max_step=0.05)
    truth, x = kx.simulate(model, times=TIMES, inputs=pushes, key=KEY), np.array([1.0, 0])
    for row in range(1, 10):
        slope = lambda t, x, u=pushes[row]: [x[1], u * np.cos(t) - np.sin(x[0])]
        x = integrate.solve_ivp(slope, TIMES[row - 1 : row + 1], x, rtol=1e-10, atol=1e-12).y[:, -1]
        np.testing.assert_allclose([truth.states["angle"][row], truth.states["rate"][row]], x, atol=1e-5)
    np.testing.assert_allclose(truth.measurements, TIMES)


@pytest.mark.long
@pytest.mark.optimised
def test_a_diffusion_that_depends_on_the_state_is_itos():
    """Both prices have one Brownian motion, and no drift. By Stratonovich's rule their means would grow by a half."""
    parts = lambda x, t, u: 0 * x, lambda x, t, u: (jnp.array([1.0, -1.0]) * x)[:, None], dense.itself
    model = kx.Model.continuous(jnp.ones(2), *parts, kx.Normal(std=[0.0, 0.0]), max_step=0.002)
    logs = np.log(kx.simulate(model, times=[0.0, 1.0], runs=(runs := 10_000), key=KEY).states[:, 1])
    np.testing.assert_allclose(logs.mean(0), -0.5, atol=5 / runs**0.5)
    np.testing.assert_allclose(np.cov(logs.T), [[1, -1], [-1, 1]], atol=5 * (2 / runs) ** 0.5)


@pytest.mark.long
@pytest.mark.optimised
def test_particles_cross_a_double_well_as_a_grid_does():
    grid = np.linspace(-2.5, 2.5, 401)
    slope, step = grid - grid**3, grid[1] - grid[0]
    up, down = 0.7**2 / 2 / step**2 + np.array([[1], [-1]]) * slope / (2 * step)
    rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    density = stats.norm(1, 0.2).pdf(grid) @ linalg.expm(8 * (rates - np.diag(rates.sum(1))))
    density *= stats.norm(grid, 1.0).pdf(-0.5)

    parts = lambda x, t, u: x - x**3, 0.7, dense.itself, kx.Normal(std=1.0)
    model = kx.Model.continuous(kx.Normal(1.0, std=0.2), *parts, max_step=0.1)
    estimate = kx.run(kx.ParticleFilter(2**15), model, [np.nan, -0.5], times=[0.0, 8.0], key=KEY)[1]
    assert abs(estimate.mean - np.average(grid, weights=density)) < 5 * estimate.std / np.sqrt(estimate.ess)


@pytest.mark.long
def test_a_stiff_equation_needs_an_implicit_solver():
    def run(solver):
        parts = lambda x, t, u: jnp.stack([-x[0], 1e5 * (x[0] - x[1])]), None, lambda x, t, u: x[1], kx.Normal(std=1.0)
        model = kx.Model.continuous(jnp.array([1.0, 0.0]), *parts, max_step=0.5, solver=solver)
        return kx.run(kx.ParticleFilter(2), model, [0.0, 0.0, 0.0], times=[0.0, 0.1, 3.0], key=KEY)

    assert not run(None).ok[-1]
    np.testing.assert_allclose(run(diffrax.Kvaerno5()).mean[1:, 1], np.exp([-0.1, -3]), rtol=1e-3)


def test_a_step_too_long_for_the_covariance_is_flagged():
    assert not kx.run(kx.EKF(), relaxing(0.05), YS, times=TIMES).ok[1:].any()


F, B, Q = np.array([[0, 1, 0], [-4, -0.5, 1], [0, 0, -300.0]]), np.array([0, 1.0, 0]), np.diag([0, 0.3, 600])


@pytest.mark.optimised
def test_a_linear_system_is_solved_exactly_over_any_interval():
    intervals = np.geomspace(1e-6, 1e6, 13)
    model = kx.systems.linear(F, Q, [1, 0, 0], 1.0, initial=jnp.array([1.0, 0, 0]), B=B, continuous=True)
    times = np.stack([0 * intervals, intervals], 1)
    found = kx.run_batch(kx.EKF(), model, np.full((13, 2), np.nan), times=times, inputs=np.full(2, 2.0))
    stationary = linalg.solve_continuous_lyapunov(F, -Q)
    for interval, mean, cov in zip(intervals, found.mean[:, 1], found.cov[:, 1], strict=True):
        carry = linalg.expm(F * interval)
        np.testing.assert_allclose(mean, carry[:, 0] + np.linalg.solve(F, (carry - np.eye(3)) @ B * 2), atol=1e-5)
        added = stationary - carry @ stationary @ carry.T
        if interval < 0.01:  # that would cancel
            added = integrate.fixed_quad(_added_at, 0, interval, n=12)[0]
        scale = np.sqrt(np.outer(np.diag(added), np.diag(added)))
        np.testing.assert_allclose(cov / scale, added / scale, atol=1e-4)


def _added_at(lags):
    carry = linalg.expm(F * lags[:, None, None])
    return np.moveaxis(carry @ Q @ carry.mT, 0, -1)


@pytest.mark.long
def test_a_linear_system_has_gradients():
    def likelihood(timescale):
        model = kx.systems.linear(-1 / timescale, 2 / timescale, 1.0, 0.25, initial=kx.Normal(std=1.0), continuous=True)
        return kx.log_likelihood(kx.EKF(), model, YS, times=TIMES)

    assert jax.jit(jax.grad(likelihood))(2.0) == pytest.approx(_slope_of_likelihood()[0], rel=2e-3)


def _by_diffrax(adjoint, rate):
    def move(x, w, when, u):
        term = diffrax.ODETerm(lambda t, x, _: -rate * x)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, when.interval, 0.1, x, adjoint=adjoint).ys[0] + w

    return kx.Model(kx.Normal(std=1.0), move, kx.Normal(std=1.0), dense.itself, kx.Normal(std=1.0), timed=True)


@pytest.mark.long
def test_a_users_own_solve_that_has_no_derivative_names_the_cure():
    with pytest.raises(TypeError, match="forward mode.*DirectAdjoint"):
        kx.run(kx.EKF(), _by_diffrax(diffrax.RecursiveCheckpointAdjoint(), 1.0), YS, times=TIMES)
    with pytest.raises(ValueError, match="reverse mode.*DirectAdjoint"):
        kx.fit(kx.UKF(), Partial(_by_diffrax, diffrax.ForwardMode()), 1.0, YS, times=TIMES)


def _with(drift=dense.itself, diffusion=1.0, times=TIMES, **options):
    parts = drift, diffusion, lambda x, t, u: x[0], kx.Normal(std=1.0)
    kx.run(kx.EKF(), kx.Model.continuous(jnp.zeros(2), *parts, **{"max_step": 0.1} | options), YS, times=times)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": lambda x, t: x}, r"It is called as drift\(x, t, u\)"),
        ({"drift": lambda x, t, u: jnp.ones(3)}, r"drift must return the shape of x, \(2,\)"),
        ({"diffusion": [1.0, 1.0, 1.0]}, "diffusion must be shaped as the state"),
        ({"diffusion": -1.0}, "diffusion must be zero or positive"),
        ({"max_step": 0}, "max_step must be positive"),
        ({"solver": "rk4"}, "solver must be None or one of diffrax's"),
        ({"solver": diffrax.ShARK()}, "ordinary differential equation"),
        ({"time_unit": "days"}, "time_unit must be one of"),
        ({"times": TIMES * 1e9}, "over a billion steps"),
    ],
)
def test_a_bad_equation_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        _with(**options)
