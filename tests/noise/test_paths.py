import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import kcqf_jax as kx
from kcqf_jax.noise import AR, FractionalGaussian, GaussianProcess, KarhunenLoeve, Sampled, Sum

from ..linear import KEY, assert_mean_is, autoregressive, fractional

STEPS = 10
LAGS = np.subtract.outer(np.arange(STEPS), np.arange(STEPS))
SMOOTH = np.exp(-((LAGS / 15) ** 2))  # numerically singular


def smooth_kernel(i, j):
    return jnp.exp(-(((i - j) / 15) ** 2))


def truncated(matrix, order):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values)[:, -order:] @ vectors[:, -order:].T


def paths(noise, size=(), forget=False, runs=10000):
    model = kx.Model(
        kx.Normal(jnp.zeros(size), var=1.0), lambda x, w, k, u: w, noise, lambda x, k, u: x.sum(), kx.Normal(std=1.0)
    )
    return np.asarray(
        kx.simulate(kx.forget_memory(model) if forget else model, STEPS, runs=runs, key=KEY).states, float
    )


NOISES = {
    "AR": (AR([1.2, -0.5], kx.Normal(0.0, var=2.0)), autoregressive([1.2, -0.5], 2.0, STEPS)),
    "Laplace AR": (AR([0.9], kx.Laplace(0.0, 1.0)), autoregressive([0.9], 2.0, STEPS)),
    "process": (GaussianProcess(smooth_kernel, steps=STEPS), SMOOTH),
    "fractional": (FractionalGaussian(0.85, std=2.0), fractional(0.85, 2.0, STEPS)),
    "antipersistent": (FractionalGaussian(0.2, std=1.0, steps=30), fractional(0.2, 1.0, STEPS)),
    "modes": (
        KarhunenLoeve(smooth_kernel, steps=STEPS, order=2, coefficient=kx.Uniform(-3.0, 3.0)),
        3 * truncated(SMOOTH, 2),
    ),
    "sampled": (
        Sampled(lambda key, steps: jax.random.normal(key, (steps,)).cumsum()),
        1.0 + np.minimum(*np.indices(LAGS.shape)),
    ),
    "sum": (
        Sum(AR([0.5], kx.Normal(std=1.0)), kx.Uniform(-3.0, 3.0)),
        autoregressive([0.5], 1.0, STEPS) + 3 * np.eye(STEPS),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", NOISES)
def test_paths_have_the_stated_covariance_from_the_first_row(name):
    noise, cov = NOISES[name]
    drawn = paths(noise)
    assert_mean_is(drawn[:, :, None] * drawn[:, None], cov)
    if name != "sampled":
        np.testing.assert_allclose(noise.bind(STEPS).covariance_matrix(jnp.arange(STEPS)), cov, atol=2e-4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["AR", "modes", "sampled", "sum"])
def test_forgetting_keeps_each_rows_law_and_nothing_else(name):
    noise, cov = NOISES[name]
    drawn, original = paths(noise, forget=True), paths(noise)
    assert_mean_is(drawn[:, :, None] * drawn[:, None], np.diag(np.diag(cov)))
    assert_mean_is(drawn**4 - original**4, 0)


def test_a_non_gaussian_ar_starts_with_its_stationary_shape_and_mean():
    first = paths(AR([0.5], kx.Uniform(0.0, 2.0)))[:, 0]
    variance, cumulant = (1 / 3) / (1 - 0.5**2), (-2 / 15) / (1 - 0.5**4)
    assert_mean_is(first, 2.0)
    assert_mean_is((first - 2) ** 4, 3 * variance**2 + cumulant)


def test_vector_autoregression():
    matrix = np.array([[0.5, 0.4], [-0.3, 0.6]])
    noise = AR(matrix[None], kx.Normal(jnp.zeros(2), var=1.0))
    lagged = matrix @ linalg.solve_discrete_lyapunov(matrix, np.eye(2))
    drawn = paths(noise, (2,))
    assert_mean_is(drawn[:, 1, :, None] * drawn[:, 0, None], lagged)
    np.testing.assert_allclose(noise.bind(2).covariance(jnp.array(3), jnp.array(4)), lagged.T, atol=1e-5)


def test_fractional_covariance_keeps_its_digits_at_long_lags():
    lags = np.array([5, 6, 100, 20000])
    exact = ((lags + 1.0) ** 1.6 + (lags - 1.0) ** 1.6) / 2 - lags**1.6
    ours = [FractionalGaussian(0.8).covariance(jnp.array(lag), jnp.array(0))[0, 0] for lag in lags]
    np.testing.assert_allclose(ours, exact, rtol=2e-5)


def test_example_b_has_the_papers_noise_variance():
    cov = kx.systems.example_b().process_noise.bind(52).covariance_matrix(jnp.arange(52))
    assert np.diag(cov).mean() == pytest.approx(9.98, abs=0.01)


def test_time_convention_and_inputs():
    still = kx.Normal(0.0, var=0.0)
    model = kx.Model(still, lambda x, w, k, u: 10 * k + u["a"], still, lambda x, k, u: 100 * k + u["a"], still)
    truth = kx.simulate(model, 3, key=KEY, inputs={"a": [1, 2, 3]})
    assert truth.states.tolist() == [1, 12, 23]
    assert truth.measurements.tolist() == [101, 202, 303]


def test_a_simulation_that_blows_up_warns():
    model = kx.Model(
        kx.Normal(9.0, std=1.0), lambda x, w, k, u: x**3, kx.Normal(std=1.0), lambda x, k, u: x, kx.Normal(std=1.0)
    )
    with pytest.warns(kx.FilterWarning, match="blew up"):
        assert np.isnan(kx.simulate(model, 6, key=KEY).states[-1])
