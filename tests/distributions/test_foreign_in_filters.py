"""Other libraries' laws, and plain objects, give a filter the right answer."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from distreqx import distributions as dd
from numpyro.distributions.transforms import AffineTransform
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.distributions import as_distribution
from kcqf_jax.noise import Reading

from ..linear import KEY, assert_mean_is

N, PARTICLES, DOUBLED = kx.Normal, kx.ParticleFilter(8192), AffineTransform(0.0, 2.0)


def stay(x, w, k, u):
    return x + w


def itself(x, k, u):
    return x


def static(noise, prior=None):
    return kx.Model(N(std=1.0) if prior is None else prior, stay, N(std=0.0), itself, noise)


@pytest.mark.long_except("Exponential")
@pytest.mark.parametrize(
    "law, exact",
    [
        pytest.param(nd.Exponential(1.0), stats.truncnorm(-np.inf, -1, 1, 1), id="Exponential"),
        pytest.param(nd.Uniform(0.0, 1.0), stats.truncnorm(-1, 0), id="Uniform"),
    ],
)
def test_a_transformed_law_keeps_its_support(law, exact):
    estimate = kx.run(PARTICLES, static(nd.TransformedDistribution(law, AffineTransform(-1.0, 1.0))), [-1.0], key=KEY)
    error = 5 * exact.std() / np.sqrt(estimate.ess[0])
    np.testing.assert_allclose([estimate.mean[0], estimate.std[0]], [exact.mean(), exact.std()], atol=error)


@pytest.mark.parametrize("law", [dd.Logistic(0.0, jnp.ones(2)), dd.Gamma(2.0, jnp.ones(2))], ids=["Logistic", "Gamma"])
def test_each_channel_gets_a_draw_of_its_own(law):
    draws = np.asarray(jax.jit(lambda law: as_distribution("law", law).sample(KEY, (4000,)))(law), float)
    assert_mean_is(np.prod(draws - draws.mean(0), 1), 0)


LARGE = {
    "Binomial": (lambda: nd.Binomial(10**6, 0.3), stats.binom(10**6, float(np.float32(0.3)))),
    "NegativeBinomial2": (lambda: nd.NegativeBinomial2(2.0**20, 2.0**18), stats.nbinom(2**18, 0.2)),
    "BetaBinomial": (lambda: nd.BetaBinomial(3e4, 7e4, 10**5), stats.betabinom(10**5, 3e4, 7e4)),
    "Gamma": (lambda: dd.Gamma(1e6, 2.0), stats.gamma(1e6, scale=0.5)),
    "Beta": (lambda: nd.Beta(3e5, 7e5), stats.beta(3e5, 7e5)),
    "ZeroInflatedPoisson": (lambda: nd.ZeroInflatedPoisson(1e-9, 1e6), stats.poisson(1e6)),
}


@pytest.mark.optimised
@pytest.mark.long_except("Binomial")
@pytest.mark.parametrize("name", LARGE)
def test_large_counts_keep_their_digits(name):
    ours, exact = LARGE[name]
    points, is_count = exact.mean() + exact.std() * np.linspace(-3, 3, 7), hasattr(exact.dist, "pmf")
    points = points.round() if is_count else points.astype(np.float32).astype(float)
    log_density = jax.jit(lambda points: as_distribution("law", ours()).log_prob(points))(points)
    np.testing.assert_allclose(log_density, (exact.logpmf if is_count else exact.logpdf)(points), atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("family", [lambda n: nd.Binomial(n, 0.5), lambda n: nd.BetaBinomial(1e4, 1e4, n)])
def test_a_number_of_trials_may_be_a_float(family):
    model = static(Reading(lambda trials, k, u: family(trials)), kx.Poisson(20.0))
    estimate = kx.run(PARTICLES, model, [13.0], key=KEY)  # those that were not seen are Poisson(10)
    assert abs(estimate.mean[0] - 23) < 5 * np.sqrt(10 / estimate.ess[0])


@pytest.mark.long
@pytest.mark.parametrize(
    "family, gaps",
    [
        (lambda a, p: dd.Gamma(a, a / p), [1, np.nan, 1]),
        (lambda a, p: dd.Beta(a, p * jnp.ones(2)), [[0.5, np.nan], [np.nan, np.nan], [0.3, 0.6]]),
        (lambda a, p: nd.TransformedDistribution(nd.Weibull(p * jnp.ones(2), a), DOUBLED), [[1, np.nan]]),
    ],
    ids=["Gamma", "Beta", "Weibull"],
)
def test_an_unread_value_never_reaches_a_density(family, gaps):
    def score(a):
        model = static(Reading(lambda p, k, u: family(a, p)), 1.5)
        return kx.log_likelihood(kx.ParticleFilter(8), model, np.array(gaps), key=KEY)

    both = jax.jit(jax.value_and_grad(score))
    assert both(2.0)[1] == pytest.approx(float(both(2.01)[0] - both(1.99)[0]) / 0.02, abs=5e-3)


class OwnExponential(nd.Distribution):
    support = nd.constraints.positive

    def sample(self, key, sample_shape=()):
        return jax.random.exponential(key, sample_shape)

    def log_prob(self, value):
        return -value


def test_a_users_own_numpyro_law_keeps_its_support():
    assert as_distribution("law", OwnExponential()).log_prob([2.0, -1.0]).tolist() == [-2, -np.inf]


class Plain:
    def __init__(self, std):
        self.settings = {"std": np.array([std])}

    def sample(self, key):
        return self.settings["std"][0] * jax.random.normal(key)

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, 0, self.settings["std"][0])


@dataclasses.dataclass
class Gain:
    gain: float

    def __call__(self, x, k, u):
        return self.gain * x


@pytest.mark.long
def test_a_plain_object_that_is_changed_gives_a_new_model(compilations):
    law, sensor = Plain(1.0), Gain(1.0)

    def variance(read=sensor):
        return float(kx.run(kx.EKF(), kx.Model(N(std=1.0), stay, N(std=0.0), read, law), [0.0]).cov[0])

    assert variance() == pytest.approx(1 / 2, rel=0.04)  # the law's moments come from draws
    law.settings["std"][0] = 3.0
    assert variance() == pytest.approx(9 / 10, rel=0.04)
    assert variance(sensor.__call__) == pytest.approx(9 / 10, rel=0.04)
    sensor.gain = 3.0
    assert variance() == pytest.approx(1 / 2, rel=0.04) == variance(sensor.__call__)
    compilations.clear()
    variance()
    assert not compilations


def test_a_parameter_that_is_known_to_be_invalid_is_refused():
    with pytest.raises(ValueError, match="measurement_noise must have valid parameters, but this Gamma"):
        static(dd.Gamma(2.0, -1.0))


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("side", [1, -1], ids=["right", "left"])
def test_censored_readings_are_diagnosed_cleanly_and_flag_a_gaussian_filter(side):
    family = nd.RightCensoredDistribution if side > 0 else nd.LeftCensoredDistribution
    parts = N(std=1.0), lambda x, w, k, u: 0.8 * x + w, N(std=0.6), itself
    truth = kx.simulate(kx.Model(*parts, N(std=0.5)), 400, key=KEY)
    censored = side * np.asarray(truth.measurements) > 0
    ys = np.where(censored, 0, truth.measurements)
    model = kx.Model(*parts, Reading(lambda p, k, u: family(nd.Normal(p, 0.5), u)))
    assert kx.diagnose(kx.ParticleFilter(2048), model, ys, key=KEY, inputs=censored).findings == []
    estimate = kx.run(kx.EKF(), model, ys, inputs=censored)
    assert (estimate.status[censored] & kx.Status.MISLED).all()
    assert kx.metrics.coverage(estimate, np.where(estimate.ok, truth.states, np.nan)) > 0.9
