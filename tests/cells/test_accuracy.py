"""The KCQF on cells against exact answers that use every reading."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from benchmarks import problems
from benchmarks.exact import distance, scalar_grid_filter
from kcqf_jax.noise import AR, Reading, Sampled, Sum

from .. import linear
from ..linear import KEY, Linear, autoregressive, white

STEPS, METHOD = 30, kx.CellKCQF(32768, 128)
UNIT, HALF = kx.Normal(std=1.0), kx.Normal(var=0.5)
DECAY = 0.7 ** np.abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))


def exact_filter(system, ys):
    mean, cov = system.condition(ys, linear.everything_so_far(ys))
    return mean, np.sqrt(np.einsum("kii->ki", cov))


def assert_close(estimate, mean, std, width=0.05):
    """Within the Monte Carlo error, and `width` standard deviations more for the cells' width.

    A mean's standard error is std / sqrt(ESS) at each row, and the rows before add about as much again.
    """
    tolerance = 3 * np.sqrt(np.mean(2 / estimate.ess)) + width
    assert estimate.ok.all() and distance(estimate, mean, std) < tolerance < width + 0.1
    assert np.sqrt(np.mean((np.asarray(estimate.std).reshape(std.shape) / std - 1) ** 2)) < tolerance


NOISES = {
    "white": (HALF, white(0.5, STEPS), UNIT, white(1.0, STEPS)),
    "AR process": (AR([0.8], HALF), autoregressive([0.8], 0.5, STEPS), UNIT, white(1.0, STEPS)),
    "AR errors": (HALF, white(0.5, STEPS), AR([0.7], HALF), autoregressive([0.7], 0.5, STEPS)),
    "drawn and white": (
        HALF,
        white(0.5, STEPS),
        Sum(Sampled(lambda key, steps: np.linalg.cholesky(DECAY) @ jax.random.normal(key, (steps,))), HALF),
        DECAY + white(0.5, STEPS),
    ),
    "a variance per reading": (
        HALF,
        white(0.5, STEPS),
        lambda g, k, u: kx.Normal(var=u),
        np.diag(np.linspace(0.2, 3, STEPS)),
    ),
}


@pytest.mark.long_except("AR errors")
@pytest.mark.parametrize("name", NOISES)
def test_gaussian_noise_of_each_kind_with_gaps(name):
    process, process_cov, errors, error_cov = NOISES[name]
    system = Linear(0.8, 1.0, process_cov, error_cov)
    ys = system.readings(gaps=0.15)
    estimate = kx.run(METHOD, system.model(process, errors), ys, key=KEY, inputs=np.linspace(0.2, 3, STEPS))
    assert_close(estimate, *exact_filter(system, ys))
    exact = system.log_density(ys, linear.everything(ys)[0])
    assert estimate.log_likelihood.sum() == pytest.approx(exact, abs=0.4)


@pytest.mark.long
def test_noise_with_no_density_gets_a_kernel():
    system = Linear(0.8, 1.0, white(0.5, STEPS), DECAY)
    path = Sampled(lambda key, steps: np.linalg.cholesky(DECAY) @ jax.random.normal(key, (steps,)))
    ys = system.readings()
    estimate = kx.run(METHOD, system.model(HALF, path), ys, key=KEY)
    forgetful = kx.run(kx.EKF(), system.model(HALF, UNIT), ys)
    mean, std = exact_filter(system, ys)
    assert distance(estimate, mean, std) < 0.6 * distance(forgetful, mean, std)


@pytest.mark.long
def test_vectors_in_any_units_filtered_smoothed_and_forecast():
    system, _ = linear.vector()
    unit, scale, offset = np.array([1e4, 1e-3]), np.array([1e-5, 1e3]), np.array([1e6, 0])
    model = kx.Model(
        kx.Normal(offset, std=unit),
        lambda x, w, k, u: offset + unit * (linear.A2 @ ((x - offset) / unit) + w),
        kx.Normal(0.0, cov=linear.Q2),
        lambda x, k, u: scale * (linear.H2 @ ((x - offset) / unit)),
        kx.Normal(0.0, cov=np.outer(scale, scale) * linear.R2),
    )
    ys, method = system.readings(gaps=0.25), kx.CellKCQF(32768, 256, keep_samples=True)
    ys[-3:] = np.nan
    for driver, given in ((kx.smooth, linear.everything(ys)), (kx.run, linear.everything_so_far(ys))):
        estimate, (mean, cov) = driver(method, model, scale * ys, key=KEY), system.condition(ys, given)
        std = unit * np.sqrt(np.einsum("kii->ki", cov))
        assert_close(estimate, offset + unit * mean, std)
        tail = np.asarray(estimate.posterior.quantile(0.9))
        assert np.abs((tail - offset - unit * mean) / std - stats.norm.ppf(0.9)).max() < 0.2
    ahead = kx.forecast(kx.CellKCQF(32768, 256), model, scale * ys[:-3], steps=3, key=KEY)
    assert_close(ahead, (offset + unit * mean)[-3:], std[-3:])


@pytest.mark.long
def test_one_cell_with_many_keys_is_the_best_linear_filter():
    system = Linear(0.5, 1.0, linear.fractional(0.9, 1.0, 12), white(0.1, 12))
    model, ys = system.model(kx.noise.FractionalGaussian(0.9), kx.Normal(var=0.1)), system.readings(gaps=0.2)
    estimate = kx.run(kx.CellKCQF(20000, 1, n_keys=12, keep_samples=True), model, ys, key=KEY)
    mean, std = exact_filter(system, ys)
    assert distance(estimate, mean, std) < 3 * np.sqrt(13 / 20000)  # a regression with 13 coefficients
    np.testing.assert_allclose(estimate.posterior.expectation(lambda x: x), estimate.mean, atol=1e-4)
    spread = estimate.posterior.expectation(lambda x: x**2) - estimate.mean**2
    np.testing.assert_allclose(spread, std**2, rtol=5 * np.sqrt(2 / 20000))


LAWS = {
    "Student": (lambda x: x, kx.StudentT(3.0, 0.0, 0.5), lambda y, x: stats.t.pdf(y, 3, x, 0.5)),
    "counts": (jnp.exp, Reading(lambda g, k, u: kx.Poisson(g)), lambda y, x: stats.poisson.pmf(y, np.exp(x))),
    "angle": (
        lambda x: jnp.arctan2(jnp.sin(x + 3), jnp.cos(x + 3)),
        kx.Wrapped(kx.Normal(std=0.3)),
        lambda y, x: sum(stats.norm.pdf(y + 2 * np.pi * turn, x + 3, 0.3) for turn in range(-2, 3)),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LAWS)
def test_other_laws_against_a_grid(name):
    read, noise, density = LAWS[name]
    model = kx.Model(UNIT, lambda x, w, k, u: 0.9 * x + w, kx.Normal(std=0.4), lambda x, k, u: read(x), noise)
    ys, grid = np.asarray(kx.simulate(model, STEPS, key=KEY).measurements), np.linspace(-7, 7, 701)
    transition = stats.norm.pdf(grid[:, None], 0.9 * grid, 0.4)
    mean, std, exact = scalar_grid_filter(grid, stats.norm.pdf(grid), transition, density(ys[:, None], grid))
    estimate = kx.run(METHOD, model, ys, key=KEY)
    assert_close(estimate, mean, std, width=0.01)
    assert estimate.log_likelihood.sum() == pytest.approx(exact, abs=4 * float(np.sum(2 / estimate.ess)) ** 0.5)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "problem, method, most",
    [(problems.nile, kx.CellKCQF(8192, 128), 0.05), (problems.volatility, kx.CellKCQF(32768, 64), 0.06)],
    ids=["Nile", "volatility"],
)
def test_long_records(problem, method, most):
    model, ys, (mean, std, log_likelihood) = problem()
    estimate = kx.run(method, model, ys, key=KEY)
    assert estimate.ok.mean() > 0.995 and distance(estimate, mean, std) < most
    assert estimate.log_likelihood.sum() == pytest.approx(log_likelihood, abs=0.5)


@pytest.mark.long
def test_a_summary_of_ones_own():
    """The default draws the cells on the noise too. Without it they forget what the noise remembers."""
    model = kx.systems.example_b()
    truth = kx.simulate(model, 52, runs=400, key=KEY)
    default, state_only = (
        kx.metrics.mean_rms_error(kx.run_batch(method, model, truth.measurements, key=KEY), truth)
        for method in (kx.CellKCQF(4096, 128), kx.CellKCQF(4096, 128, summary=lambda past: [1e6 * past.states[0]]))
    )
    assert default < 1.56 < state_only
