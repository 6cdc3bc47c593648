"""Noise with memory in the Gaussian, particle and mixture filters, against dense conditioning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from benchmarks.exact import power_law_covariance
from kcqf_jax.noise import AR, Bias, FractionalGaussian, KarhunenLoeve, PowerLaw, Sampled, Sum

from .. import linear
from ..linear import A2, H2, KEY, Q2, R2, Linear, assert_mean_is, autoregressive, fractional, white
from ..particles.test_sampling import assert_repeats_agree

STEPS, N = 12, kx.Normal
ONES = np.ones((STEPS, STEPS))


def kernel(i, j):
    return jnp.cos(0.3 * (i - j)) + 0.5


KERNEL = np.cos(0.3 * np.subtract.outer(np.arange(STEPS), np.arange(STEPS))) + 0.5  # of rank 3


def vector_without_a_white_floor():
    process = np.kron(autoregressive([0.9, -0.4], 1, STEPS), Q2)
    errors = np.kron(autoregressive([0.6], 1, STEPS), R2) + np.kron(ONES, np.diag([0.25, 1.0]))
    system = Linear(A2, H2, process, errors)
    return system, system.model(AR([0.9, -0.4], N(0.0, cov=Q2)), Sum(AR([0.6], N(0.0, cov=R2)), Bias([0.5, 1.0])))


def power_law_and_modes():
    system = Linear(0.7, 1.0, KERNEL + white(0.25, STEPS), power_law_covariance(1.3, 0.8, STEPS))
    return system, system.model(Sum(KarhunenLoeve(kernel, steps=STEPS, order=3), N(std=0.5)), PowerLaw(1.3, std=0.8))


def keyed():
    system = Linear(0.7, 1.0, fractional(0.8, 1.0, STEPS), fractional(0.3, 1.0, STEPS))
    return system, system.model(FractionalGaussian(0.8, steps=STEPS), FractionalGaussian(0.3, steps=STEPS))


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize(
    "method, problem",
    [
        (kx.EKF(), vector_without_a_white_floor),
        (kx.UKF(), power_law_and_modes),
        (kx.CKF(n_keys=STEPS), keyed),
    ],
    ids=["EKF", "UKF", "CKF"],
)
def test_the_gaussian_filters_are_exact(method, problem):
    system, model = problem()
    ys = system.readings(gaps=0.25)
    ys[-2:] = np.nan
    filtered, smoothed = kx.run(method, model, ys), kx.smooth(method, model, ys)
    for estimate, keys in ((filtered, linear.everything_so_far(ys)), (smoothed, linear.everything(ys))):
        mean, cov = system.condition(ys, keys)
        assert estimate.ok.all() and estimate.mean.shape == mean.shape
        np.testing.assert_allclose(estimate.mean, mean, atol=3e-3)
        np.testing.assert_allclose(estimate.cov, cov, atol=3e-3, rtol=2e-3)
    assert filtered.log_likelihood.sum() == pytest.approx(system.log_density(ys, linear.everything(ys)[0]), abs=5e-3)


@pytest.mark.long
def test_online_steps_and_forecasts_are_those_of_a_run():
    system, model = vector_without_a_white_floor()
    ys = system.readings(gaps=0.25)
    ys[-2:] = np.nan
    whole, state = kx.run(kx.EKF(), model, ys), kx.start(kx.EKF(), model)
    for y in ys:
        state, latest = kx.step(kx.EKF(), model, state, y)
    linear.assert_same(latest, whole[-1])
    linear.assert_same(kx.forecast(kx.EKF(), model, ys[:-2], steps=2), whole[-2:])


@pytest.mark.long
def test_the_gradient_to_the_index_and_to_a_coefficient():
    def system(index, a):
        return Linear(0.7, 1.0, autoregressive([a], 1, STEPS), power_law_covariance(index, 0.8, STEPS))

    ys = system(1.3, 0.5).readings(gaps=0.25)

    def ours(p):
        model = system(1.3, 0.5).model(AR(p[1:], N(std=1.0)), PowerLaw(p[0], std=0.8))
        return kx.log_likelihood(kx.EKF(), model, ys)

    exact = lambda p: system(*p).log_density(ys, linear.everything(ys)[0])
    gradient = jax.jit(jax.grad(ours))
    for point in np.array([[1.3, 0.5], [0.0, 0.0], [2.0, -0.5]]):
        slopes = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(gradient(jnp.asarray(point)), slopes, atol=0.01, rtol=0.01)


def test_a_bias_alone_makes_later_readings_exact():
    model = kx.Model(N(std=1.0), lambda x, w, k, u: x, N(std=0.0), lambda x, k, u: x, Bias(1.0))
    estimate = kx.run(kx.EKF(), model, [1.0, 1.0, 2.0])
    np.testing.assert_allclose([estimate.mean, estimate.cov], 0.5, atol=1e-5)
    assert estimate.status.tolist() == [0, 0, kx.Status.IMPOSSIBLE]


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("method", [kx.ParticleFilter(4000), kx.PGM(4000, 1)], ids=["particle", "PGM"])
def test_the_sampling_filters_need_no_keys_for_a_finite_state(method):
    errors = autoregressive([0.6], 1, STEPS) + 4 * ONES
    system = Linear(0.7, 1.0, power_law_covariance(0.8, 0.5, STEPS), errors)
    model = system.model(PowerLaw(0.8, std=0.5), Sum(AR([0.6], N(std=1.0)), Bias(2.0)))
    assert_repeats_agree(method, system, model, system.readings(gaps=0.25))


def test_gaussian_measurement_noise_is_integrated_out():
    """With a known state, even a handful of particles give the exact likelihood."""
    system = Linear(0.0, 1.0, white(0.0, STEPS), autoregressive([0.6], 1, STEPS) + 4 * ONES)
    ys, model = system.readings(gaps=0.3), system.model(N(std=0.0), Sum(AR([0.6], N(std=1.0)), Bias(2.0)))
    ours = kx.log_likelihood(kx.ParticleFilter(4), model, ys, key=KEY)
    assert ours == pytest.approx(system.log_density(ys, linear.everything(ys)[0]), abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("make", [kx.ParticleFilter, kx.PGM])
def test_other_noises_go_by_their_moments_and_say_so(make):
    draw = lambda key, steps: jnp.cumsum(jax.random.uniform(key, (steps,), minval=-1)) * 0.5
    walk = np.minimum.outer(np.arange(1, STEPS + 1), np.arange(1, STEPS + 1)) / 12
    system = Linear(0.5, 1.0, walk, autoregressive([0.6], 1, STEPS) + white(0.5, STEPS))
    model, ys = system.model(Sampled(draw), Sum(kx.Laplace(0.0, 0.5), AR([0.6], N(std=1.0)))), system.readings()
    with pytest.raises(ValueError, match="approximation"):
        kx.run(make(100), model, ys, key=KEY)
    mean, cov = system.condition(ys, linear.everything_so_far(ys))
    # The moments of a Sampled noise come from 2,048 paths, so they are 3% off.
    assert np.abs((kx.run(make(8000, n_keys=2), model, ys, key=KEY).mean - mean) / cov[:, 0] ** 0.5).max() < 0.15


@pytest.mark.long
def test_particles_draw_the_terms_of_a_sum_that_are_not_gaussian():
    noise = Sum(kx.Uniform(-3.0, 3.0), AR([0.6], N(std=0.8)))
    model = kx.Model(N(std=1.0), lambda x, w, k, u: w, noise, lambda x, k, u: x, N(std=1.0))
    samples = kx.run(kx.ParticleFilter(20000, keep_samples=True), model, [None] * 3, key=KEY).posterior.samples
    assert_mean_is(samples[2] ** 4, 81 / 5 + 6 * 3 + 3)
    assert_mean_is(samples[1] * samples[2], 0.6)


@pytest.mark.long
def test_the_particle_filter_takes_example_b_as_it_is():
    model = kx.systems.example_b()
    truth = kx.simulate(model, 52, runs=100, key=KEY)
    estimates = kx.run_batch(kx.ParticleFilter(2000, n_keys=3), model, truth.measurements, key=KEY)
    assert kx.metrics.mean_rms_error(estimates, truth) < 2  # 8.5 with the six coefficients in the state
