"""The paper's two examples, against figures from an independent prototype and against the exact filter."""

import functools

import jax
import numpy as np
import pytest

import kcqf_jax as kx
from benchmarks.exact import grid_filter

from ..linear import KEY, assert_mean_is

MODELS = {"A": kx.systems.example_a(), "B": kx.systems.example_b()}
REPEATS = 24


@functools.cache
def experiments(example):
    truth = kx.simulate(MODELS[example], 52, runs=REPEATS * 50, key=KEY)
    return truth.states.reshape(REPEATS, 50, 52), truth.measurements.reshape(REPEATS, 50, 52)


def assert_reproduces(method, example, expected, repeats_behind_it=100, white=False):
    model = kx.forget_memory(MODELS[example]) if white else MODELS[example]
    errors = np.array(
        [
            kx.metrics.mean_rms_error(kx.run_batch(method, model, ys, key=key), states)
            for key, states, ys in zip(jax.random.split(KEY, REPEATS), *experiments(example), strict=True)
        ]
    )
    standard_error = errors.std(ddof=1) * np.sqrt(1 / REPEATS + 1 / repeats_behind_it)
    assert errors.mean() == pytest.approx(expected, abs=4 * standard_error)


@pytest.mark.long_except("A-50-2-None-5.09")
@pytest.mark.parametrize(
    "example, n_samples, n_keys, window, expected",
    [
        ("A", 50, 2, None, 5.09),
        pytest.param("A", 2000, 3, None, 4.37, marks=pytest.mark.optimised),
        ("B", 50, 3, None, 2.12),
        ("B", 50, 2, 10, 3.10),
        pytest.param("B", 2000, 5, None, 1.43, marks=pytest.mark.optimised),
    ],
)
def test_kcqf(example, n_samples, n_keys, window, expected):
    method = kx.KCQF(n_samples, n_keys, window, same_gaps=True)
    assert_reproduces(method, example, expected, 100 if n_samples == 50 else 40)


@pytest.mark.long
@pytest.mark.parametrize(
    "method, example, expected",
    [
        (kx.EKF(), "A", 19.7),
        (kx.CKF(), "A", 12.8),
        (kx.UKF(1.0, 2.0, 2.0), "A", 9.09),
        (kx.UKF(), "B", 8.01),
        (kx.ParticleFilter(50, ess_threshold=1.0), "A", 5.19),
        (kx.ParticleFilter(50, ess_threshold=1.0), "B", 4.30),
    ],
)
def test_comparison_filters(method, example, expected):
    assert_reproduces(method, example, expected, white=True)


@pytest.fixture(scope="module")
def runs():
    truth = kx.simulate(MODELS["A"], 52, runs=500, key=KEY)
    return truth, *grid_filter(truth.measurements, 901)


@pytest.mark.long
@pytest.mark.optimised
def test_the_kcqf_comes_within_two_percent_of_the_exact_filter(runs):
    truth, means, _ = runs
    estimate = kx.run_batch(kx.KCQF(16384, 3, same_gaps=True), MODELS["A"], truth.measurements, key=KEY)
    assert kx.metrics.mean_rms_error(estimate, truth) < 1.02 * np.sqrt(((means - truth.states) ** 2).mean(0)).mean()


@pytest.mark.long
@pytest.mark.optimised
def test_the_particle_filter_converges_to_the_exact_filter(runs):
    truth, means, _ = runs
    distance = lambda n: np.abs(
        kx.run_batch(kx.ParticleFilter(n), MODELS["A"], truth.measurements[:16], key=KEY).mean - means[:16]
    ).mean()
    assert distance(16000) < distance(250) / 6  # 8 in the limit


@pytest.mark.long
@pytest.mark.parametrize("threshold", [0.2, 1.0])
def test_the_particle_likelihood_is_unbiased_whether_or_not_it_resamples(runs, threshold):
    ys = np.asarray(runs[0].measurements[:1, :10])
    method = kx.ParticleFilter(1000, ess_threshold=threshold)
    values = kx.log_likelihood(method, MODELS["A"], np.repeat(ys, 400, 0), key=KEY, batched=True)
    assert_mean_is(np.exp(values - grid_filter(ys, 901)[1]), 1.0)
