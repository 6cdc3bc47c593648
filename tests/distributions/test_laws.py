import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from distreqx import distributions as distreqx
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.distributions import as_distribution

from ..linear import KEY, R2, assert_mean_is

MIXTURE = kx.Mixture([1, 3], [kx.Normal(-2.0, var=1.0), kx.Laplace(1.0, 0.5)])
PAIRS = [
    (kx.Normal(1.0, var=4.0), stats.norm(1, 2)),
    (kx.Normal(1.0, std=4.0), stats.norm(1, 4)),
    (kx.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    (kx.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (kx.StudentT(7.0, 1.0, 2.0), stats.t(7, 1, 2)),
    (as_distribution("law", numpyro.Exponential(2.0)), stats.expon(scale=0.5)),
    (as_distribution("law", distreqx.Logistic(jnp.array(1.0), jnp.array(2.0))), stats.logistic(1, 2)),
]


@pytest.mark.parametrize("law, reference", PAIRS)
def test_density_moments_and_draws_match_scipy(law, reference):
    points = np.linspace(-4.1, 5, 9)
    np.testing.assert_allclose(law.log_prob(points), reference.logpdf(points), atol=1e-5)
    np.testing.assert_allclose([law.mean, law.var], [reference.mean(), reference.var()], rtol=1e-5)
    assert stats.kstest(np.asarray(law.sample(KEY, (5000,))), reference.cdf).pvalue > 1e-4


@pytest.mark.long
def test_mixture():
    points = np.linspace(-4, 4, 9)
    density = stats.norm.pdf(points, -2) / 4 + 3 * stats.laplace.pdf(points, 1, 0.5) / 4
    np.testing.assert_allclose(MIXTURE.log_prob(points), np.log(density), atol=1e-5)
    draws = MIXTURE.sample(KEY, (20000,))
    assert_mean_is(draws, MIXTURE.mean)
    assert_mean_is((draws - MIXTURE.mean) ** 2, MIXTURE.var)


@pytest.mark.long
def test_poisson():
    np.testing.assert_allclose(
        kx.Poisson(2.5).log_prob([-1, 0, 1.5, 4]), stats.poisson.logpmf([-1, 0, 1.5, 4], 2.5), 1e-5
    )


@pytest.mark.long
def test_wrapped_density_is_periodic_and_integrates_to_one():
    law, angles = kx.Wrapped(kx.Normal(3.0, std=1.5)), np.linspace(-np.pi, np.pi, 400, endpoint=False)
    assert np.exp(law.log_prob(angles)).mean() * 2 * np.pi == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(law.log_prob(angles + 4 * np.pi), law.log_prob(angles), atol=1e-4)


@pytest.mark.long
def test_marginal_of_a_correlated_normal():
    law, value = kx.Normal([1.0, 2.0], cov=R2), jnp.array([0.3, -0.5])
    assert law.log_prob(value) == pytest.approx(stats.multivariate_normal([1, 2], R2).logpdf(value), abs=1e-5)
    second = law.marginal_log_prob(value, jnp.array([False, True]))
    assert second == pytest.approx(stats.norm(2, 2**0.5).logpdf(-0.5), abs=1e-5)


def test_a_foreign_joint_density_is_integrated_over_unread_channels():
    law = as_distribution("law", numpyro.MultivariateStudentT(5.0, jnp.zeros(2), jnp.linalg.cholesky(R2)))
    first = law.marginal_log_prob(jnp.array([1.3, 0.0]), jnp.array([True, False]))
    assert first == pytest.approx(stats.t(5).logpdf(1.3), abs=1e-3)


def test_a_singular_covariance_can_be_drawn():
    draws = kx.Normal(0.0, cov=[[1.0, 2.0], [2.0, 4.0]]).sample(KEY, (100,))
    np.testing.assert_allclose(draws[:, 1], 2 * draws[:, 0], atol=1e-5)


@pytest.mark.parametrize("cov", [[[1.0, 2.0], [2.0, 1.0]], [[1.0, 0.5], [0.0, 1.0]]])
def test_a_traced_invalid_covariance_is_not_silently_repaired(cov):
    assert np.isnan(jax.jit(lambda cov: kx.Normal(0.0, cov=cov).cov)(jnp.array(cov))).all()
