"""Densities, tails and derivatives where formulas cancel, and other libraries' laws as they really are."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from distreqx import distributions as distreqx
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.distributions import as_distribution
from kcqf_jax.noise import Reading

from ..linear import KEY, assert_mean_is

N = kx.Normal
FAMILIES = {
    "Normal": (lambda s: N(3 * s, std=s), lambda s: stats.norm(3 * s, s), [1e-20, 1.0, 1e15]),
    "Laplace": (lambda s: kx.Laplace(3 * s, s), lambda s: stats.laplace(3 * s, s), [1e-20, 1.0, 1e15]),
    "Uniform": (lambda s: kx.Uniform(-s, 3 * s), lambda s: stats.uniform(-s, 4 * s), [1e-20, 1.0, 1e15]),
    "StudentT": (lambda df: kx.StudentT(df, 0.0, 2.0), lambda df: stats.t(df, 0, 2), [0.5, 3.0, 40.0, 1e4, 1e9]),
    "Poisson": (kx.Poisson, stats.poisson, [1e-8, 0.5, 17.0, 300.0, 1e6, 1e7]),
    "NumPyro's Poisson": (lambda rate: as_distribution("law", numpyro.Poisson(rate)), stats.poisson, [2.0, 1e7]),
    "von Mises": (lambda c: as_distribution("law", numpyro.VonMises(0.0, c)), stats.vonmises, [0.1, 100.0, 1e6]),
}


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", FAMILIES)
def test_densities_and_tails_at_extreme_parameters(name):
    ours, theirs, parameters = FAMILIES[name]
    evaluate = jax.jit(lambda p, points: (ours(p).log_prob(points), jax.vmap(ours(p).tails)(points[:, None])))
    for parameter in parameters:
        reference = theirs(parameter)
        points = reference.ppf([1e-4, 0.02, 0.3, 0.5, 0.8, 1 - 1e-4]).astype(np.float32).astype(float)
        log_density, (below, above) = evaluate(parameter, points)
        exact = reference.logpmf(points) if "Poisson" in name else reference.logpdf(points)
        np.testing.assert_allclose(log_density, exact, atol=2e-4, rtol=1e-5)
        np.testing.assert_allclose(above[:, 0], reference.sf(points), atol=1e-2 if "Mises" in name else 5e-3)
        np.testing.assert_allclose(
            below[:, 0], reference.cdf(points - ("Poisson" in name)), atol=1e-2 if "Mises" in name else 5e-3
        )


def test_large_counts_are_drawn_with_their_own_spread():
    draws = (np.asarray(kx.Poisson([1e7, 1e10]).sample(KEY, (20000,)), float) - [1e7, 1e10]) / np.sqrt([1e7, 1e10])
    assert_mean_is(draws, 0)
    assert_mean_is(draws**2, 1)


DENSITIES = {
    "StudentT": lambda p: kx.StudentT(16 + jnp.exp(p[0]) * 16, p[1], 1.5).log_prob(0.0),
    "Poisson": lambda p: kx.Poisson(jnp.array([20.0, 3.0]) * jnp.exp(p)).log_prob([20.0, 0.0]),
    "Normal": lambda p: N(p, cov=jnp.array([[1, p[0]], [p[0], 2 + p[1]]])).log_prob([0.5, 1.0]),
    "Mixture": lambda p: kx.Mixture(jnp.exp(p), [N(p[0], std=1.0), kx.Laplace(p[1], 2.0)]).log_prob(0.7),
    "Wrapped": lambda p: kx.Wrapped(N(p[0], std=3 + p[1])).log_prob(2.0),
    "a singular covariance": lambda p: N(0.0, cov=jnp.array([[p[0] ** 2, p[0]], [p[0], 1 + p[1]]])).cov[0, 1],
}


@pytest.mark.long
@pytest.mark.parametrize("name", DENSITIES)
def test_first_and_second_derivatives_at_zero(name, float64):
    both, zero = jax.jit(jax.value_and_grad(DENSITIES[name])), jnp.zeros(2)
    changes = [jax.tree.map(lambda a, b: (a - b) / 2e-5, both(step), both(-step)) for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(both(zero)[1], [first for first, _ in changes], atol=1e-6)
    if "singular" not in name:
        np.testing.assert_allclose(
            jax.jit(jax.hessian(DENSITIES[name]))(zero), [second for _, second in changes], atol=1e-5
        )


@pytest.mark.long
@pytest.mark.optimised
def test_a_nearly_singular_covariance_is_kept():
    for size, length in ((30, 10), (12, 40), (60, 5)):
        units = np.logspace(-4, 4, size)
        correlation = np.exp(-((np.subtract.outer(np.arange(size), np.arange(size)) / length) ** 2))
        cov = lambda matrix: N(0.0, cov=matrix).cov
        for ours in (cov(correlation * np.outer(units, units)), jax.jit(cov)(correlation * np.outer(units, units))):
            np.testing.assert_allclose(np.asarray(ours) / np.outer(units, units), correlation, atol=2e-5)


def test_a_covariance_of_low_rank_is_kept_whatever_its_rounding():
    factors = np.random.default_rng(0).normal(size=(4000, 7, 4))
    factors[:, :6, 3] = 0  # so that rows with nothing of their own come before one that has
    factors /= np.linalg.norm(factors, axis=-1, keepdims=True)
    lags = np.subtract.outer(np.arange(60), np.arange(60))
    kernels = np.exp(-((lags / np.linspace(2, 30, 200)[:, None, None]) ** 2))
    for correlations in (factors @ factors.mT, kernels):
        ours = jax.jit(jax.vmap(lambda matrix: N(0.0, cov=matrix).cov))(correlations)
        np.testing.assert_allclose(ours, correlations, atol=2e-5)


@pytest.mark.long
def test_a_wrapped_mixture_of_vectors_is_wrapped_component_by_component():
    law = kx.Wrapped(kx.Mixture([0.95, 0.05], [N([0, 0], std=[1, 0.3]), N([0, np.pi], std=[1, 0.3])]), channels=[1])
    exact = np.log(0.05) + stats.norm.logpdf(0) + stats.norm.logpdf(0.3, 0, 0.3)
    np.testing.assert_allclose(law.log_prob([[0, np.pi - 0.3], [0, 0.3 - np.pi]]), exact, atol=1e-4)


@pytest.mark.parametrize("base", [N(1.0, std=10.0), kx.StudentT(1.0, 0.0, 1.0), kx.Uniform(-20.0, 20.0)])
def test_a_wide_law_keeps_its_mass_when_wrapped(base):
    angles = np.linspace(-np.pi, np.pi, 400, endpoint=False)
    assert np.exp(jax.jit(kx.Wrapped.log_prob)(kx.Wrapped(base), angles)).mean() * 2 * np.pi == pytest.approx(
        1, abs=2e-3
    )


def static(prior, read, noise):
    return kx.Model(prior, lambda x, w, k, u: x, N(std=0.0), read, noise)


@pytest.mark.parametrize("wrap", [kx.Wrapped, lambda law: law], ids=["wrapped", "bare"])
def test_von_mises_noise_has_the_angles_variance_and_period(wrap):
    model = static(N(std=1.0), lambda x, k, u: x, wrap(numpyro.VonMises(0.0, 100.0)))
    estimate = kx.run(kx.EKF(), model, [0.5 + 2 * np.pi])
    assert estimate.std[0] == pytest.approx(0.0997, abs=2e-4) and estimate.mean[0] == pytest.approx(0.495, abs=1e-3)


CORRELATED = 0.8 + 0.2 * np.eye(6)


@pytest.mark.long
def test_marginals_in_many_dimensions():
    student = as_distribution("law", numpyro.MultivariateStudentT(5.0, jnp.zeros(6), jnp.linalg.cholesky(CORRELATED)))
    np.testing.assert_allclose(student.cov, 5 / 3 * CORRELATED, atol=1e-5)

    class Unknown:
        sample, log_prob = staticmethod(student.law.sample), staticmethod(student.law.log_prob)

    values, first = np.linspace(-6, 6, 7), jnp.arange(6) == 0
    for law, tolerance in ((student, 1e-4), (as_distribution("law", Unknown()), 0.1)):
        ours = jax.jit(jax.vmap(lambda value, law=law: law.marginal_log_prob(value * first, first)))(values)
        np.testing.assert_allclose(ours, stats.t(5).logpdf(values), atol=tolerance)


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.ParticleFilter(40000), kx.KCQF(40000, 2)], ids=["particle", "KCQF"])
@pytest.mark.parametrize("library", [numpyro, distreqx], ids=["NumPyro", "distreqx"])
def test_categories_as_readings(library, method):
    reading = Reading(lambda p, k, u: library.Categorical(logits=jnp.array([p, 0, -p])))
    estimate, grid = (
        kx.run(method, static(N(std=1.0), lambda x, k, u: x, reading), [0, 7], key=KEY),
        np.linspace(-8, 8, 2001),
    )
    weights = stats.norm.pdf(grid) * np.exp(grid) / (1 + 2 * np.cosh(grid))
    assert estimate.mean[0] == pytest.approx(weights @ grid / weights.sum(), abs=5 / 20000**0.5)
    assert estimate.ok[0] and estimate.status[1] & kx.Status.IMPOSSIBLE


@pytest.mark.long
def test_discrete_laws_laws_with_no_moments_and_bounded_ones():
    counts, gamma = (
        as_distribution("law", law)
        for law in (numpyro.Binomial(10, 0.3), distreqx.Gamma(jnp.array(2.0), jnp.array(1.0)))
    )
    np.testing.assert_allclose(counts.log_prob([-1, 2, 2.5, 11]), stats.binom.logpmf([-1, 2, 2.5, 11], 10, 0.3), 1e-5)
    np.testing.assert_allclose(gamma.log_prob([-1.0, 2.0]), stats.gamma.logpdf([-1, 2], 2), 1e-5)
    categories = as_distribution("law", numpyro.Categorical(jnp.array([0.2, 0.5, 0.3])))
    np.testing.assert_allclose([categories.mean, categories.var], [1.1, 0.49], 1e-5)

    model = lambda scale: static(N(std=1.0), lambda x, k, u: x, kx.Wrapped(numpyro.Cauchy(0.0, scale)))
    with pytest.raises(ValueError, match="finite variance"):
        kx.run(kx.EKF(), model(0.1), [1.0])
    assert not jax.jit(lambda scale: kx.run(kx.EKF(), model(scale), [1.0]).ok)(0.1).any()
    assert kx.run(kx.ParticleFilter(1000), model(0.1), [1.0], key=KEY).ok.all()
