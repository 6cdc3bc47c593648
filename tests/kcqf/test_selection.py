"""Which keys are chosen."""

import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax.kcqf.selection.auto import effort_for

from .. import linear
from ..linear import KEY, Linear, assert_same, assert_within_monte_carlo_error, white


def rows_of(estimate, step):
    return sorted(estimate.keys[step, :, 0].tolist())


def test_keys_have_the_highest_correlation_noise_included():
    system = Linear(0.9, [[1.0], [1.0]], white(0.5, 12), white(np.diag([0.5, 20.0]), 12))
    model = system.model(kx.Normal(0.0, var=0.5), kx.Normal(0.0, var=[0.5, 20.0]))
    estimate = kx.run(kx.KCQF(20000, 3, window=5), model, system.readings(), key=KEY)
    best = np.argsort(-abs(system.xy[-1]) / np.sqrt(np.diag(system.yy)))[:3]
    assert estimate.keys[-1].tolist() == [list(divmod(i, 2)) for i in best.tolist()] == [[11, 0], [10, 0], [9, 0]]


def test_a_channel_without_variance_scores_zero():
    noise = lambda g, k, u: kx.Normal(0.0, var=jnp.array([0.0, 1.0]))
    model = kx.Model(
        kx.Normal(std=1.0), lambda x, w, k, u: x + w, kx.Normal(std=1.0), lambda x, k, u: jnp.array([7.0, x]), noise
    )
    estimate = kx.run(kx.KCQF(2000, 1), model, [[7.0, 0.5]] * 3, key=KEY)
    assert (estimate.keys[..., 1] == 1).all() and estimate.ok.all()


def test_joint_keys_serve_every_component_whatever_its_units():
    scale = jnp.array([1e4, 1e-3])
    model = kx.Model(
        kx.Normal(0.0, std=scale),
        lambda x, w, k, u: jnp.array([0.99, 0.5]) * x + w,
        kx.Normal(0.0, std=scale * jnp.array([0.1, 1.0])),
        lambda x, k, u: x / scale,
        kx.Normal(0.0, std=[0.2, 1.0]),
    )
    estimate = kx.run(kx.KCQF(5000, 2, window=4), model, np.zeros((8, 2)), key=KEY)
    assert (np.sort(estimate.keys[..., 1]) == np.array([0, 1])).all()


def test_the_window_counts_readings_and_not_steps():
    system, model = linear.scalar(200)
    ys = np.where(np.arange(200)[:, None] % 90 == 0, system.readings(), np.nan)
    assert rows_of(kx.run(kx.KCQF(256, 3), model, ys, key=KEY), 199) == [0, 90, 180]


@pytest.mark.long
def test_named_keys():
    system, model = linear.vector()
    ys = system.readings()
    ys[9, 1] = np.nan
    estimate = kx.run(kx.KCQF(20000, lags=[(0, 0), (2, 1)]), model, ys, key=KEY)
    assert estimate.keys[10].tolist() == [[10, 0], [8, 1]] and estimate.keys[11].tolist() == [[11, 0], [-1, -1]]
    assert_within_monte_carlo_error(estimate, *system.condition(ys, estimate.keys))
    assert_same(kx.run(kx.KCQF(20000, keys=estimate.keys), model, ys, key=KEY), estimate)


@pytest.mark.long
def test_each_component_is_conditioned_on_its_own_keys():
    system, model = linear.vector()
    ys = system.readings(gaps=0.2)
    estimate = kx.run(kx.KCQF(40000, 2, per_component=True, keep_samples=True), model, ys, key=KEY)
    assert (estimate.keys[:, 0] != estimate.keys[:, 1]).any()
    for i in range(2):
        mean, cov = system.condition(ys, estimate.keys[:, i])
        own = kx.Estimate(estimate.mean[:, i], estimate.cov[:, i, i], estimate.status, estimate.ess)
        assert_within_monte_carlo_error(own, mean[:, i, None], cov[:, i, i, None, None])
    np.testing.assert_allclose(estimate.posterior.expectation(lambda x: x), estimate.mean, atol=1e-4)


@pytest.mark.long
def test_components_with_the_same_keys_keep_their_covariance():
    system, model = linear.vector()
    joint, apart = (
        kx.run(kx.KCQF(2000, 2, 1, per_component=p), model, system.readings(), key=KEY) for p in (False, True)
    )
    np.testing.assert_allclose(apart.cov, joint.cov, atol=1e-4)


@pytest.mark.long
def test_per_component_likelihood_of_independent_copies():
    system = Linear(0.8 * np.eye(6), np.eye(6), white(0.5 * np.eye(6), 6), white(np.eye(6), 6))
    model, ys = system.model(kx.Normal(jnp.zeros(6), var=0.5), kx.Normal(jnp.zeros(6), var=1.0)), system.readings()
    pairs = [([(k - 1, c)] if k else [], (k, c)) for k in range(6) for c in range(6)]
    exact = sum(system.log_density(ys, [*given, new]) - system.log_density(ys, given) for given, new in pairs)
    method = kx.KCQF(40000, 2, per_component=True)
    error = np.sqrt(np.sum(12 / kx.run(method, model, ys, key=KEY).ess))
    assert kx.log_likelihood(method, model, ys, key=KEY) == pytest.approx(exact, abs=5 * float(error))


@pytest.mark.long
def test_twenty_dimensions_beat_the_readings_themselves():
    zero = jnp.zeros(20)
    model = kx.Model(
        kx.Normal(zero, var=2.0),
        kx.systems.example_a().transition,
        kx.Normal(zero, var=10.0),
        lambda x, k, u: x,
        kx.Normal(zero, var=9.0),
    )
    truth = kx.simulate(model, 25, runs=4, key=KEY)
    ours = kx.run_batch(kx.KCQF(2048, 3, per_component=True, same_gaps=True), model, truth.measurements, key=KEY)
    assert kx.metrics.mean_rms_error(ours, truth) < 0.85 * (20 * 9) ** 0.5
    assert np.linalg.eigvalsh(np.asarray(ours.cov, float)).min() > -1e-4


@pytest.mark.long
def test_auto_sees_a_dependence_that_correlation_misses():
    """|x| is told by channel 0 with no correlation; channel 1 only gives a noisy sign."""
    read = lambda x, k, u: jnp.array([jnp.abs(x), jnp.sign(x), jnp.sign(x)])
    model = kx.Model(
        kx.Normal(std=1.0), lambda x, w, k, u: w, kx.Normal(std=1.0), read, kx.Normal(0.0, std=[0.1, 0.2, 0.2])
    )
    truth = kx.simulate(model, 3, key=KEY)
    channels = lambda n_keys: kx.run(kx.KCQF(500, n_keys, window=1), model, truth.measurements, key=KEY).keys[..., 1]
    assert not (channels(2) == 0).any() and (channels("auto") == 0).any(1).all()


@pytest.mark.long
def test_auto_beats_the_best_fixed_number_with_few_samples_and_ignores_the_values():
    model = kx.systems.example_b()
    truth = kx.simulate(model, 20, runs=1000, key=KEY)
    auto, fixed = (kx.run_batch(kx.KCQF(50, d), model, truth.measurements, key=KEY) for d in ("auto", 3))
    assert kx.metrics.mean_rms_error(auto, truth) < kx.metrics.mean_rms_error(fixed, truth)
    assert (auto.keys == auto.keys[:1]).all()


@pytest.mark.long
@pytest.mark.optimised
def test_auto_searches_a_large_ensemble_on_its_first_trajectories():
    model = kx.systems.example_b()
    truth = kx.simulate(model, 6, runs=300, key=KEY)
    auto, single = (
        kx.run_batch(kx.KCQF(16384, d, same_gaps=True), model, truth.measurements, key=KEY) for d in ("auto", 1)
    )
    assert kx.metrics.mean_rms_error(auto, truth) < 0.8 * kx.metrics.mean_rms_error(single, truth)
    trials, samples = effort_for(16384, candidates=10, n_keys=10)
    assert 55 * trials * samples < 20 * 1000 * 16384  # the search tries at most 10 + 9 + ... + 1 sets of keys
