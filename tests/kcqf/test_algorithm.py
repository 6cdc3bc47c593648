"""The KCQF against exact conditioning on the same keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.noise import AR, FractionalGaussian, GaussianProcess, Reading, Sampled, Sum

from .. import linear
from ..linear import A2, H2, KEY, Q2, R2, Linear, assert_within_monte_carlo_error, autoregressive, fractional, white

STEPS, N = 12, 40000
DECAY = 0.7 ** np.abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))
VARIANCES = np.random.default_rng(0).uniform(0.5, 3, (STEPS, 2))
UNIT = kx.Normal(jnp.zeros(2), var=1.0)


def decaying_path(key, steps):
    return jnp.linalg.cholesky(DECAY) @ jax.random.normal(key, (steps, 2))


ERRORS = {
    "independent": (kx.Normal(jnp.zeros(2), var=[1.0, 2.0]), white(np.diag([1.0, 2.0]), STEPS)),
    "across channels": (kx.Normal(0.0, cov=R2), white(R2, STEPS)),
    "AR": (AR([0.9, -0.3], UNIT), np.kron(autoregressive([0.9, -0.3], 1.0, STEPS), np.eye(2))),
    "process": (GaussianProcess(lambda i, j: 0.7 ** jnp.abs(i - j) * R2, steps=STEPS), np.kron(DECAY, R2)),
    "sum": (
        Sum(FractionalGaussian(0.8, std=[1.0, 1.0]), UNIT),
        np.kron(fractional(0.8, 1, STEPS) + np.eye(STEPS), np.eye(2)),
    ),
    "sampled plus white": (Sum(Sampled(decaying_path), UNIT), np.kron(DECAY + np.eye(STEPS), np.eye(2))),
    "sampled": (Sampled(decaying_path), np.kron(DECAY, np.eye(2))),
    "joint density": (kx.Mixture([1, 1], [kx.Normal(0.0, cov=R2)] * 2), white(R2, STEPS)),
    "a variance per reading": (lambda g, k, u: kx.Normal(0.0, var=u), np.diag(VARIANCES.ravel())),
    "a covariance per step": (
        lambda g, k, u: kx.Normal(0.0, cov=k / 4 * R2),
        np.kron(np.diag(np.arange(1, STEPS + 1) / 4), R2),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", ERRORS)
def test_each_kind_of_measurement_noise_with_gaps(name):
    noise, cov = ERRORS[name]
    system = Linear(A2, H2, white(Q2, STEPS), cov)
    model, ys = system.model(kx.Normal(0.0, cov=Q2), noise), system.readings(gaps=0.25)
    estimate = kx.run(kx.KCQF(5 * N if name == "sampled" else N, 3), model, ys, key=KEY, inputs=VARIANCES)
    keys = np.asarray(estimate.keys)
    assert (keys[3:] >= 0).all() and not np.isnan(ys[keys[3:, :, 0], keys[3:, :, 1]]).any()
    assert_within_monte_carlo_error(estimate, *system.condition(ys, keys))


def test_process_noise_with_memory():
    system = Linear(0.5, 1.0, fractional(0.9, 1.0, STEPS), white(1.0, STEPS))
    ys = system.readings()
    estimate = kx.run(kx.KCQF(N, 4), system.model(FractionalGaussian(0.9), kx.Normal(std=1.0)), ys, key=KEY)
    assert_within_monte_carlo_error(estimate, *system.condition(ys, estimate.keys))


@pytest.mark.long
@pytest.mark.parametrize("name", ["across channels", "AR", "a variance per reading"])
def test_all_keys_filter_smooth_and_score(name):
    noise, cov = ERRORS[name]
    system = Linear(A2, H2, white(Q2, 4), cov[:8, :8])
    model, ys = system.model(kx.Normal(0.0, cov=Q2), noise), system.readings(gaps=0.25)
    arguments, options = (kx.KCQF(2 * N, "all"), model, ys), {"key": KEY, "inputs": VARIANCES[:4]}
    filtered = kx.run(*arguments, **options)
    assert_within_monte_carlo_error(filtered, *system.condition(ys, linear.everything_so_far(ys)))
    assert_within_monte_carlo_error(kx.smooth(*arguments, **options), *system.condition(ys, linear.everything(ys)))
    exact = system.log_density(ys, linear.everything(ys)[0])
    assert kx.log_likelihood(*arguments, **options) == pytest.approx(exact, abs=5 / float(filtered.ess[-1]) ** 0.5)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("n_keys", [4, "auto"])
def test_smoothing_takes_keys_from_both_sides(n_keys):
    system, model = linear.scalar()
    ys = system.readings(gaps=0.2)
    estimate = kx.smooth(kx.KCQF(8000, n_keys, window=2), model, ys, key=KEY)
    rows = np.asarray(estimate.keys)[..., 0]
    assert (rows[:8] > np.arange(8)[:, None]).any(1).all()
    assert_within_monte_carlo_error(estimate, *system.condition(ys, estimate.keys))


@pytest.mark.long
def test_forecast():
    system, model = linear.vector()
    ys = system.readings()
    estimate = kx.forecast(kx.KCQF(N, 3), model, ys[:8], steps=4, key=KEY)
    assert estimate.mean.shape == (4, 2) and 0 <= estimate.keys[..., 0].min() <= estimate.keys[..., 0].max() == 7
    mean, cov = system.condition(ys, [[]] * 8 + list(estimate.keys))
    assert_within_monte_carlo_error(estimate, mean[8:], cov[8:])


@pytest.mark.long
def test_log_likelihood_is_the_sum_over_steps_given_earlier_keys():
    system, model = linear.vector()
    ys, method = system.readings(gaps=0.2), kx.KCQF(N, 3)
    estimate = kx.run(method, model, ys, key=KEY)
    exact = 0
    for step, keys in enumerate(np.asarray(estimate.keys)):
        earlier = [key for key in keys if 0 <= key[0] < step]
        new = [(step, channel) for channel in np.flatnonzero(~np.isnan(ys[step]))]
        exact += system.log_density(ys, earlier + new) - system.log_density(ys, earlier)
    error = np.sqrt(np.sum(2 / estimate.ess))  # each term is a quotient of two means
    assert kx.log_likelihood(method, model, ys, key=KEY) == pytest.approx(exact, abs=5 * float(error))


@pytest.mark.long
def test_error_falls_as_the_root_of_the_sample_size():
    system, model = linear.scalar()
    ys, sizes = system.readings(), [100, 6400]
    errors = []
    for size in sizes:
        runs = jax.vmap(lambda key, size=size: kx.run(kx.KCQF(size, 2), model, ys, key=key))(jax.random.split(KEY, 100))
        errors.append(np.sqrt(np.mean((np.asarray(runs.mean) - system.condition(ys, runs.keys[0])[0]) ** 2)))
    # Each error rests on over 400 independent values, so its log is good to 0.035 and the slope to 0.012.
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)


def static_model(noise, measurement=lambda x, k, u: x):
    return kx.Model(kx.Normal(0.0, var=1.0), lambda x, w, k, u: x, kx.Normal(std=0.0), measurement, noise)


def quadrature(likelihoods):
    grid = np.linspace(-7, 7, 14001)
    weights = np.array([stats.norm.pdf(grid) * likelihood(grid) for likelihood in likelihoods])
    weights /= weights.sum(1, keepdims=True)
    mean = weights @ grid
    return mean[:, None], (weights @ grid**2 - mean**2)[:, None, None]


@pytest.mark.long
@pytest.mark.parametrize(
    "model, ys, density",
    [
        (static_model(kx.Laplace(0.2, 0.7)), [0.5, 1.5], lambda y, x: stats.laplace.pdf(y - x, 0.2, 0.7)),
        (static_model(kx.StudentT(2.0, 0.0, 0.5)), [0.5, 9.0], lambda y, x: stats.t.pdf(y - x, 2, 0, 0.5)),
        (static_model(kx.Uniform(-1.0, 1.0)), [0.5, 1.5], lambda y, x: stats.uniform.pdf(y - x, -1, 2)),
        (
            static_model(Reading(lambda g, k, u: kx.Poisson(g)), lambda x, k, u: jnp.exp(x)),
            [3, 0],
            lambda y, x: stats.poisson.pmf(y, np.exp(x)),
        ),
        (
            static_model(lambda g, k, u: kx.Normal(0.0, var=0.5 + g**2)),
            [0.5, 1.5],
            lambda y, x: stats.norm.pdf(y, x, np.sqrt(0.5 + x**2)),
        ),
        (
            static_model(kx.Wrapped(kx.Normal(std=0.5)), lambda x, k, u: x + 3),
            [-3.0, 3.0],
            lambda y, x: sum(stats.norm.pdf(y - x - 3 + 2 * np.pi * n, 0, 0.5) for n in range(-3, 4)),
        ),
    ],
    ids=["Laplace", "Student", "uniform", "counts", "dependent", "angle"],
)
@pytest.mark.parametrize("method", [kx.KCQF(N, 2), kx.ParticleFilter(N, ess_threshold=0.0)], ids=["KCQF", "particle"])
def test_white_noise_of_any_law_against_quadrature(method, model, ys, density):
    exact = quadrature([lambda x: density(ys[0], x), lambda x: density(ys[0], x) * density(ys[1], x)])
    assert_within_monte_carlo_error(kx.run(method, model, ys, key=KEY), *exact)


def test_monte_carlo_density_sees_the_shape_of_a_non_gaussian_noise():
    offset = lambda key, steps: jnp.full(steps, jax.random.rademacher(key, ()))
    model, ys = static_model(Sum(Sampled(offset), kx.Normal(std=0.3))), np.array([1.2, 1.5])
    likelihood = lambda seen: lambda x: sum(stats.norm.pdf(seen[:, None] - x - b, 0, 0.3).prod(0) for b in (-1, 1))
    estimate = kx.run(kx.KCQF(N, 2), model, ys, key=KEY)
    mean, cov = quadrature([likelihood(ys[:1]), likelihood(ys)])
    np.testing.assert_array_less(abs(estimate.mean - mean[:, 0]), 5 * np.sqrt(cov[:, 0, 0] / estimate.ess))


@pytest.mark.long
def test_the_conditional_distribution():
    system, model = linear.vector()
    ys = system.readings()
    estimate = kx.run(kx.KCQF(N, 2, keep_samples=True), model, ys, key=KEY)
    mean, cov = system.condition(ys, estimate.keys)
    std, posterior = np.sqrt(np.einsum("kii->ki", cov)), estimate.posterior
    error = 5 * std / np.sqrt(estimate.ess)[:, None]
    np.testing.assert_allclose(posterior.expectation(lambda x: x), estimate.mean, atol=1e-4)
    quantile_error = np.sqrt(0.9 * 0.1) / stats.norm.pdf(stats.norm.ppf(0.9))
    np.testing.assert_array_less(
        abs(posterior.quantile([0.5, 0.9])[:, 1] - stats.norm.ppf(0.9, mean, std)), quantile_error * error
    )
    points = np.linspace(-6, 6, 121)
    distance = (
        abs(estimate[-1].posterior.density(points) - stats.norm.pdf(points[:, None], mean[-1], std[-1])).sum(0) * 0.1
    )
    np.testing.assert_array_less(distance, 3 * estimate.ess[-1] ** -0.4)  # the rate of a kernel estimate


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("per_component", [False, True])
@pytest.mark.parametrize("offset, prior_std", [(1e5, 1.0), (0.0, 2000.0)], ids=["far from zero", "wide prior"])
def test_float32_covariance(offset, prior_std, per_component):
    initial = kx.Normal([offset, -offset], std=[prior_std, 1.0])
    model = kx.Model(initial, lambda x, w, k, u: x, UNIT, lambda x, k, u: x, UNIT)
    method = kx.KCQF(400000, 2, per_component=per_component, block_size=2**17)
    estimate = kx.run(method, model, [[offset + prior_std, -offset]], key=KEY)
    share = prior_std**2 / (1 + prior_std**2)
    mean = np.array([[offset + share * prior_std, -offset]])
    assert abs(estimate.mean - mean).max() < 5 / estimate.ess[0] ** 0.5 + 0.01  # float32's spacing at 1e5
    assert abs(estimate.cov[0] - np.diag([share, 0.5])).max() < 5 * (2 / estimate.ess[0]) ** 0.5
    assert np.linalg.eigvalsh(estimate.cov).min() > 0


@pytest.mark.long
def test_the_order_of_a_sum_does_not_matter():
    smooth = GaussianProcess(lambda i, j: jnp.exp(-(((i - j) / 15) ** 2)), steps=20)
    rough, sharp = kx.Laplace(0.0, 0.5), kx.Laplace(0.0, 0.003)
    for terms in ((rough, smooth), (smooth, rough), (sharp, AR([0.5], kx.Normal(std=1.0)))):
        model = kx.Model(
            kx.Normal(std=1.0), lambda x, w, k, u: x / 2 + w, kx.Normal(std=1.0), lambda x, k, u: x, Sum(*terms)
        )
        estimate = kx.run(kx.KCQF(4096, 4), model, kx.simulate(model, 20, key=KEY).measurements, key=KEY)
        assert np.median(estimate.ess) > 40
