"""Particles that are guided by the readings, or that each hold a Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from benchmarks import drifting
from benchmarks.exact import scalar_grid_filter
from kcqf_jax.noise import AR, Bias, Reading, Sum

from .. import linear
from ..linear import KEY, assert_same, assert_within_monte_carlo_error

GUIDED = kx.ParticleFilter(4000, proposal="linearised")
UNIT = kx.Normal(std=1.0)


@pytest.mark.optimised
def test_guided_particles_match_the_kalman_filter_under_sharp_sensors():
    model = drifting.sharply_read()
    truth = kx.simulate(model, 50, key=KEY)
    ours = kx.run(kx.ParticleFilter(500, proposal="linearised"), model, truth.measurements, key=KEY)
    exact = kx.run(kx.EKF(), model, truth.measurements)
    assert ours.ok.all() and np.std(ours.mean - truth.states) < 1.05 * np.std(exact.mean - truth.states)
    assert abs(ours.log_likelihood.sum() - exact.log_likelihood.sum()) < 5 * np.sqrt(np.sum(1 / ours.ess - 1 / 500))


def bent(x):
    return x + 0.5 * x**3


NONLINEAR = {
    "Laplace steps": (kx.Laplace(0.0, 0.4), stats.laplace(0, 0.4), kx.Normal(std=0.05), stats.norm(0, 0.05)),
    "uniform steps": (kx.Uniform(-1.0, 1.0), stats.uniform(-1, 2), kx.Normal(std=0.1), stats.norm(0, 0.1)),
    "outliers": (kx.Normal(std=0.5), stats.norm(0, 0.5), kx.StudentT(2.0, 0.0, 0.1), stats.t(2, 0, 0.1)),
}


@pytest.mark.long
@pytest.mark.parametrize("name", NONLINEAR)
def test_the_weights_are_exact_where_the_linearisation_is_not(name):
    steps, of_steps, errors, of_errors = NONLINEAR[name]
    model = kx.Model(kx.Uniform(-2.0, 2.0), lambda x, w, k, u: jnp.sin(x) + w, steps, lambda x, k, u: bent(x), errors)
    ys, grid = np.array(kx.simulate(model, 15, key=KEY).measurements), np.linspace(-4, 4, 4001)
    ys[7] = np.nan
    likelihoods = np.nan_to_num(of_errors.pdf(ys[:, None] - bent(grid)), nan=1)
    mean, std, total = scalar_grid_filter(
        grid, 1.0 * (abs(grid) < 2), of_steps.pdf(grid[:, None] - np.sin(grid)), likelihoods
    )
    estimate = kx.run(GUIDED, model, ys, key=KEY)
    np.testing.assert_array_less(abs(estimate.mean - mean) / std, 5 * np.sqrt(2 / estimate.ess))
    assert abs(estimate.log_likelihood.sum() - total) < 5 * np.sqrt(np.sum(1 / estimate.ess))
    assert np.median(estimate.ess) > 2 * np.median(kx.run(kx.ParticleFilter(4000), model, ys, key=KEY).ess)
    assert estimate.ok[
        8:
    ].all()  # at the first row the initial state is steered too, along a curve that a Gaussian may miss


def with_memory():
    pair = kx.Normal(jnp.zeros(2), std=0.5)
    steps, errors = (np.kron(linear.autoregressive([kept], 0.25, 12), np.eye(2)) for kept in (0.6, 0.3))
    system = linear.Linear(linear.A2, linear.H2, steps, errors + np.kron(np.full((12, 12), 0.16), np.eye(2)))
    return system, system.model(AR([0.6], pair), Sum(AR([0.3], pair), Bias(jnp.full(2, 0.4))))


METHODS = {"guided": GUIDED, "one part": kx.ParticleFilter(4000, gaussian=[1])}


@pytest.mark.long_except("vector-one part")
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("make", [linear.vector, with_memory])
def test_every_call_on_a_linear_model(make, name):
    (system, model), method = make(), METHODS[name]
    ys = system.readings(gaps=0.2)
    estimate = kx.run(method, model, ys, key=KEY)
    assert_within_monte_carlo_error(estimate, *system.condition(ys, linear.everything_so_far(ys)), inflation=1.5)
    error = 5 * np.sqrt(np.sum(1 / estimate.ess))
    assert abs(estimate.log_likelihood.sum() - system.log_density(ys, linear.everything(ys)[0])) < error
    smoothed, (mean, cov) = kx.smooth(method, model, ys, key=KEY), system.condition(ys, linear.everything(ys))
    std = np.sqrt(np.einsum("kii->ki", cov))
    np.testing.assert_array_less(
        np.abs([smoothed.mean - mean, smoothed.std - std]).max(0), 6 * std / smoothed.ess[:, None] ** 0.5
    )


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_steps_batches_residuals_and_gradients(name):
    (system, model), method = linear.vector(), METHODS[name]
    ys = system.readings(gaps=0.2)
    diagnosis, state = kx.diagnose(method, model, ys, key=KEY), kx.start(method, model, key=KEY)
    np.testing.assert_allclose(
        diagnosis.residuals, kx.diagnose(kx.ParticleFilter(40_000), model, ys, key=KEY).residuals, atol=0.15
    )
    assert_same(kx.run_batch(method, model, [ys, ys], key=jnp.stack([KEY, KEY]))[1][:2], diagnosis.estimate[:2])
    assert_same(kx.step(method, model, state, ys[0])[1], diagnosis.estimate[0])

    def gradient(method, key):
        build = lambda s: system.model(kx.Normal(jnp.zeros(2), std=s[0]), kx.Normal(jnp.zeros(2), std=s[1]))
        return jax.grad(lambda s: kx.log_likelihood(method, build(s), ys, key=key))(jnp.array([0.7, 0.8]))

    draws = jax.jit(lambda keys: jax.lax.map(lambda key: gradient(method, key), keys))(jax.random.split(KEY, 12))
    linear.assert_mean_is(draws, gradient(kx.EKF(), None), sigmas=5)


@pytest.mark.long
def test_with_every_part_gaussian_a_few_particles_are_the_kalman_filter():
    system, model = with_memory()
    ys, method = system.readings(gaps=0.2), kx.ParticleFilter(32, gaussian=[0, 1])
    for call in (kx.run, kx.smooth):
        ours, exact = call(method, model, ys, key=KEY), call(kx.EKF(), model, ys)
        for name in ("mean", "cov", "log_likelihood", "status"):
            np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), atol=1e-3)
    offsets = np.asarray(kx.sample_paths(method, model, ys, n_paths=4000, key=KEY)) - np.asarray(exact.mean)
    linear.assert_mean_is(offsets, 0)
    linear.assert_mean_is(offsets**2, np.asarray(exact.std) ** 2)


@pytest.mark.optimised
@pytest.mark.long
def test_a_manoeuvring_target_is_tracked_as_well_as_by_filterpys_imm():
    model = drifting.manoeuvring()
    truth = kx.simulate(model, 100, runs=30, key=KEY)
    ours = kx.run_batch(kx.ParticleFilter(128, gaussian=["target"]), model, truth.measurements, key=KEY)
    imm = np.array([drifting.interacting_models(ys) for ys in truth.measurements])
    errors = [np.sqrt(np.mean((mean - truth.states["target"])[..., :2] ** 2)) for mean in (ours.mean["target"], imm)]
    assert errors[0] < 1.03 * errors[1] and ours.ok.mean() > 0.98


def regimes(switch, errors=UNIT):
    def move(x, w, k, u):
        high = switch(x, w)
        return {"high": high, "level": 0.8 * x["level"] + 2.0 * high + w[0]}

    steps = kx.Normal(jnp.zeros(2), std=0.5)
    return kx.Model({"high": False, "level": UNIT}, move, steps, lambda x, k, u: x["level"], errors)


@pytest.mark.long
@pytest.mark.parametrize(
    "errors", [UNIT, Reading(lambda x, k, u: kx.Poisson(jnp.exp(x / 3)))], ids=["Gaussian", "counts"]
)
def test_a_regime_that_a_gaussian_noise_picks(errors):
    """Under counts each particle's update is the density's, which adds its own small error."""
    model = regimes(lambda x, w: x["high"] ^ (w[1] > 0.5), errors)
    ys = kx.simulate(model, 12, key=KEY).measurements
    ours = kx.run(kx.ParticleFilter(2000, gaussian=["level"], keep_samples=True), model, ys, key=KEY)
    many = kx.run(kx.ParticleFilter(200_000), model, ys, key=KEY)
    tolerance = 0.02 + 5 / ours.ess**0.5
    np.testing.assert_array_less(abs(ours.mean["high"] - many.mean["high"]), tolerance / 2)
    np.testing.assert_array_less(abs(ours.mean["level"] - many.mean["level"]), tolerance * many.std["level"])
    variance = ours.posterior.expectation(lambda x: x["level"] ** 2) - ours.mean["level"] ** 2
    assert float(variance.mean()) == pytest.approx(float(np.mean(many.std["level"] ** 2)), rel=0.2) and ours.ok.all()


def test_a_regime_that_depends_on_a_gaussian_part_is_flagged():
    estimate = kx.run(kx.ParticleFilter(64, gaussian=["level"]), regimes(lambda x, w: x["level"] > 0), [0.1], key=KEY)
    assert estimate.status[0] & kx.Status.ENTANGLED


def test_bad_settings_are_named():
    model = regimes(lambda x, w: w[1] > 0)
    with pytest.raises(ValueError, match="proposal must be one of .* but got 'optimal'"):
        kx.ParticleFilter(10, proposal="optimal")
    with pytest.raises(ValueError, match='proposal must be "prior" with gaussian='):
        kx.ParticleFilter(10, proposal="linearised", gaussian=[0])
    with pytest.raises(TypeError, match="gaussian must be a list of names or indices"):
        kx.ParticleFilter(10, gaussian=True)
    for parts, message in ((["speed"], "names among .* but got 'speed'"), (["high"], "high is an integer or a bool")):
        with pytest.raises(ValueError, match=message):
            kx.run(kx.ParticleFilter(10, gaussian=parts), model, [0.0], key=KEY)


@pytest.mark.long
@pytest.mark.parametrize("jitter", [0.0, 0.1])
def test_a_regime_that_is_a_float_is_watched_too(jitter):
    def move(x, w, k, u):
        z = jnp.where(x["x"] > u, 1.0, -1.0) + jitter * w[1]
        return {"x": x["x"] + 3 * z + w[0], "z": z}

    unit, steps = kx.Normal(std=1.0), kx.Normal(std=[0.1, 1.0])
    model = kx.Model({"x": unit, "z": 0.0}, move, steps, lambda x, k, u: x["x"], unit)
    near, far = (
        kx.run(kx.ParticleFilter(2000, gaussian=["x"]), model, [np.nan], key=KEY, inputs=[edge]) for edge in (0.0, 9.0)
    )
    assert near.status[0] & kx.Status.ENTANGLED and far.ok.all()
    np.testing.assert_allclose([far.mean["x"][0], far.std["x"][0]], [-3, (1.01 + 9 * jitter**2) ** 0.5], atol=0.03)


@pytest.mark.long
def test_the_next_readings_quantiles_under_a_kalman_filter_in_each_particle():
    model, ys = linear.model_of(0.8, 1.0, kx.Normal(std=[2.0]), kx.Normal(std=[0.1])), [0.3, 1.0, 2.0]
    ahead = kx.forecast(kx.ParticleFilter(1024, gaussian=[0]), model, ys, steps=1, key=KEY, readings=True)
    # The 2.5% quantile of 8,192 draws has a standard error of 0.03 standard deviations, which are 2 here.
    np.testing.assert_allclose(np.ravel(ahead.posterior.quantile([0.025, 0.5, 0.975])), [-2.33, 1.6, 5.53], atol=0.25)
