"""Priors on the real line, against SciPy, and `fit` with one."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from distreqx import bijectors
from distreqx import distributions as distreqx
from scipy import optimize, stats

import kcqf_jax as kx
from kcqf_jax.learning.priors import Prior

from ..linear import KEY

ONE, TWO = jnp.array(1.0), jnp.array(2.0)
LAWS = {
    "Uniform": (lambda: kx.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    "StudentT": (lambda: kx.StudentT(9.0, 1.0, 0.5), stats.t(9, 1, 0.5)),
    "Mixture": (lambda: kx.Mixture([1, 2], [kx.Uniform(0.0, 1.0), kx.Uniform(1.0, 3.0)]), stats.uniform(0, 3)),
    "Wrapped": (lambda: kx.Wrapped(kx.Uniform(-2.0, 2.0), period=4.0), stats.uniform(-2, 4)),
    "Gamma": (lambda: numpyro.Gamma(2.0, 3.0), stats.gamma(2, scale=1 / 3)),
    "Pareto": (lambda: numpyro.Pareto(2.0, 5.0), stats.pareto(5, scale=2)),
    "negative": (lambda: numpyro.TruncatedNormal(high=-1.0), stats.truncnorm(-np.inf, -1)),
    "distreqx Beta": (lambda: distreqx.Beta(TWO, 2 * TWO), stats.beta(2, 4)),
    "distreqx Gamma": (lambda: distreqx.Gamma(TWO, ONE), stats.gamma(2)),
    "distreqx Transformed": (
        lambda: distreqx.Transformed(distreqx.Gamma(TWO, ONE), bijectors.ScalarAffine(ONE, TWO)),
        stats.gamma(2, loc=1, scale=2),
    ),
}


@pytest.mark.long_except("Uniform", "Gamma")
@pytest.mark.parametrize("name", LAWS)
def test_the_coordinates_cover_the_support_and_carry_the_whole_law(name):
    prior, exact, line = Prior.of(LAWS[name][0]()), LAWS[name][1], np.linspace(-12, 12, 4801)

    def at(z):
        return prior.values(z), prior.log_density_of_coordinates(z), prior.coordinates(prior.values(z))

    values, logs, back = map(np.asarray, jax.jit(jax.vmap(at))(line))
    assert exact.support()[0] <= values.min() and values.max() <= exact.support()[1]
    order = np.argsort(values)
    np.testing.assert_allclose(np.cumsum(np.exp(logs[order])) * 0.005, exact.cdf(values[order]), atol=0.004)
    np.testing.assert_allclose(back[abs(line) < 5], line[abs(line) < 5], atol=1e-3)


@pytest.mark.long
def test_a_simplex_has_one_coordinate_fewer_and_a_vector_one_for_each_entry():
    prior = Prior.of([numpyro.Dirichlet(jnp.array([2.0, 3.0, 4.0])), kx.Independent(numpyro.Exponential(1.0), 2)])
    assert [z.shape for z in prior.coordinates(prior.sample(KEY))] == [(2,), (2,)]
    line = np.linspace(-8, 8, 161)
    plane = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    at = lambda z: (prior.values([z, jnp.zeros(2)])[0], prior.log_density_of_coordinates([z, jnp.zeros(2)]))
    shares, logs = jax.jit(jax.vmap(at))(plane)
    np.testing.assert_allclose(np.exp(np.asarray(logs) + 2) @ shares / 100, np.array([2, 3, 4]) / 9, atol=1e-3)


def level(params):
    return kx.systems.local_level(q=params["q"], r=params["r"], initial=kx.Normal(std=1.0))


def log_likelihood(q, r, ys):
    steps = np.arange(1, len(ys) + 1)
    return stats.multivariate_normal(cov=1 + q * np.minimum.outer(steps, steps) + r * np.eye(len(ys))).logpdf(ys)


# The readings swing to and fro, so a random walk can only make them less likely.
SWINGING = np.resize([1.0, -1.0], 40) + 0.3 * np.random.default_rng(0).normal(size=40)
START = {"q": 1.0, "r": 5.0}


@pytest.mark.long_except("open")
@pytest.mark.parametrize(
    "law",
    [numpyro.ImproperUniform(numpyro.constraints.positive, (), ()), kx.Uniform(0.0, 1e4)],
    ids=["open", "between ends"],
)
def test_a_variance_whose_best_value_is_zero_gets_there(law):
    with warnings.catch_warnings(action="error"):
        found = kx.fit(kx.EKF(), level, START, SWINGING, prior={"q": law, "r": law})
    best = optimize.minimize_scalar(lambda r: -log_likelihood(0, r, SWINGING), bounds=(0.1, 9))
    assert 0 <= found.params["q"] < 1e-5 and found.skipped == 0
    assert log_likelihood(float(found.params["q"]), float(found.params["r"]), SWINGING) > -best.fun - 0.002


@pytest.mark.long
def test_a_variance_that_first_heads_for_zero_comes_back():
    ys, flat = 5 * np.random.default_rng(0).normal(size=40).cumsum() + 5 * SWINGING, kx.Uniform(0.0, 1e9)
    best = optimize.minimize(lambda p: -log_likelihood(*p, ys), [20, 20], bounds=[(1e-3, 1e3)] * 2)
    for q, r in itertools.product([0.01, 10.0, 1e5, 1e8], repeat=2):
        found = kx.fit(kx.EKF(), level, {"q": q, "r": r}, ys, prior={"q": flat, "r": flat}).params
        np.testing.assert_allclose([found["q"], found["r"]], best.x, rtol=0.02)


@pytest.mark.long
@pytest.mark.parametrize("gradient", [True, False])
def test_the_result_is_the_mode_of_the_parameters_and_not_of_their_coordinates(gradient):
    prior = {"q": numpyro.Gamma(3.0, 2.0), "r": None}
    found = kx.fit(kx.EKF(), level, START, SWINGING, prior=prior, gradient=gradient).params
    loss = lambda p: -log_likelihood(*p, SWINGING) - stats.gamma.logpdf(p[0], 3, scale=0.5)
    best = optimize.minimize(loss, [0.1, 1], bounds=[(1e-3, 9)] * 2)
    np.testing.assert_allclose([found["q"], found["r"]], best.x, rtol=0.01 if gradient else 0.1)


@pytest.mark.parametrize(
    "prior, message",
    [
        ({"q": kx.Uniform(0.0, 9.0)}, r"lacks prior\['r'\]"),
        ({"q": None, "r": None, "s": kx.Uniform(0.0, 9.0)}, r"has prior\['s'\]"),
        ({"q": kx.Uniform([0.0, 0.0], 9.0), "r": None}, r"prior\['q'\] must have the shape \(\)"),
        ({"q": None, "r": kx.Uniform(0.0, 2.0)}, r"params\['r'\] must start inside"),
        ({"q": kx.Uniform(1.0, 2.0), "r": None}, r"params\['q'\] must start inside"),
        ({"q": kx.Uniform(0.0, 1.0), "r": None}, r"params\['q'\] must start inside"),
    ],
)
def test_a_prior_that_does_not_match_names_the_leaf(prior, message):
    with pytest.raises(ValueError, match=message):
        kx.fit(kx.EKF(), level, START, SWINGING, prior=prior)
