"""Many independent channels: the answers of dense algebra, with no matrix of channels by channels."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest

import kcqf_jax as kx

from ..linear import A2, KEY, Q2, Linear, everything, everything_so_far, model_of, white

N, CHANNELS, STEPS = kx.Normal, 24, 5
RANDOM = np.random.default_rng(0)
SENSORS, STDS = RANDOM.normal(size=(CHANNELS, 2)), RANDOM.uniform(1.5, 4, CHANNELS)


def problem(stds=STDS, gaps=0.3):
    system = Linear(A2, SENSORS, white(Q2, STEPS), white(np.diag(stds**2), STEPS))
    ys = system.readings(gaps)
    ys[2] = np.nan
    return system, system.model(N(jnp.zeros(2), cov=Q2), N(0.0, std=stds)), ys


def assert_within(estimate, mean, cov, tolerance):
    std = np.sqrt(np.einsum("kii->ki", cov))
    np.testing.assert_array_less(np.abs(estimate.mean - mean) / std, tolerance)
    np.testing.assert_array_less(np.abs(estimate.cov - cov) / (std[:, None] * std[:, :, None]), tolerance)
    assert estimate.ok.all()


@pytest.mark.optimised
@pytest.mark.long_except("EKF")
@pytest.mark.parametrize(
    "method, tolerance",
    [
        pytest.param(kx.EKF(), 1e-3, id="EKF"),
        pytest.param(kx.UKF(), 1e-3, id="UKF"),
        pytest.param(kx.EKF(parallel=True), 1e-3, id="parallel"),
        pytest.param(kx.PGM(8192, 1), 0.1, id="PGM"),  # five standard errors, and what the rows before left
        pytest.param(kx.CellKCQF(32768, 256), 0.2, id="cells"),
    ],
)
def test_the_answer_is_that_of_dense_algebra(method, tolerance):
    system, model, ys = problem()
    estimate = kx.run(method, model, ys, key=KEY)
    assert_within(estimate, *system.condition(ys, everything_so_far(ys)), tolerance)
    assert estimate.log_likelihood.sum() == pytest.approx(system.log_density(ys, everything(ys)[0]), abs=3 * tolerance)


@pytest.mark.long
@pytest.mark.optimised
def test_sensors_of_very_different_precision_and_the_smoother():
    for stds in (STDS * np.logspace(-4, 2, CHANNELS), np.r_[2e-4, STDS[1:]]):
        system, model, ys = problem(stds, gaps=0.1)
        assert_within(kx.run(kx.EKF(), model, ys), *system.condition(ys, everything_so_far(ys)), 0.03)
        assert_within(kx.smooth(kx.EKF(), model, ys), *system.condition(ys, everything(ys)), 0.03)
    system, model, ys = problem(np.r_[0, STDS[1:]], gaps=0)
    assert_within(kx.run(kx.EKF(), model, ys), *system.condition(ys, everything_so_far(ys)), 0.03)


@pytest.mark.long
def test_the_gradient_is_that_of_the_dense_update():
    ys = problem()[2]

    def score(sensors, stds, dense):
        noise = N(0.0, cov=jnp.diag(stds**2)) if dense else N(0.0, std=stds)
        return kx.log_likelihood(kx.EKF(), model_of_traced(sensors, noise), ys)

    def model_of_traced(sensors, noise):
        move = model_of(A2, SENSORS, N(jnp.zeros(2), cov=Q2), noise)
        return kx.Model(move.initial, move.transition, move.process_noise, lambda x, k, u: sensors @ x, noise)

    slopes = jax.jit(jax.grad(score, (0, 1)), static_argnums=2)
    for sensors in (SENSORS, SENSORS * [1, 0]):
        for ours, dense in zip(slopes(sensors, STDS, False), slopes(sensors, STDS, True), strict=True):
            np.testing.assert_allclose(ours, dense, atol=2e-3)


@pytest.mark.long
@pytest.mark.optimised
def test_many_keys_are_all_different_and_give_the_conditional():
    system, model, ys = problem()
    estimate = kx.run(kx.KCQF(32768, 20), model, ys, key=KEY)
    assert all(len({tuple(key) for key in keys if key[0] >= 0}) == 20 for keys in np.asarray(estimate.keys[1:]))
    assert_within(estimate, *system.condition(ys, estimate.keys), 5 / np.sqrt(estimate.ess.min()))


MANY = 3001
ONES = np.ones(MANY)
NOISES = {
    "Normal": lambda: N(0.0, std=ONES),
    "StudentT": lambda: kx.StudentT(4.0, 0.0, ONES),
    "Sum": lambda: kx.noise.Sum(N(0.0, std=ONES), N(0.0, std=ONES)),
    "Wrapped": lambda: kx.Wrapped(N(0.0, std=ONES)),
    "NumPyro": lambda: numpyro.Logistic(0.0, jnp.asarray(ONES)),
    "Poisson": lambda: kx.noise.Reading(lambda predicted, k, u: kx.Poisson(jnp.exp(predicted))),
    "scaled": lambda: lambda predicted, k, u: N(0.0, var=1 + predicted**2),
}
METHODS = {
    "EKF": kx.EKF(),
    "UKF": kx.UKF(),
    "parallel": kx.EKF(parallel=True),
    "particle": kx.ParticleFilter(16),
    "PGM": kx.PGM(16, 1),
    "cells": kx.CellKCQF(16, 4),
    "KCQF": kx.KCQF(16, MANY),
    "every key": kx.KCQF(16, "all"),
}
ONLY = {"KCQF": ["Normal", "StudentT", "Sum"], "parallel": ["Normal", "Poisson"]}
CASES = [(method, noise) for method in METHODS for noise in ONLY.get(method, NOISES)]


@pytest.mark.long
@pytest.mark.parametrize("method, noise", CASES)
def test_no_array_has_an_entry_for_each_pair_of_channels(method, noise):
    model = model_of(A2, np.ones((MANY, 2)), N(jnp.zeros(2), cov=Q2), NOISES[noise]())
    lowered = jax.jit(lambda ys: kx.run(METHODS[method], model, ys, key=KEY)).lower(jnp.ones((6, MANY)))
    # What a `while` loop computes and never uses is dropped only by the compiler.
    program = lowered.compile().as_text() if method == "parallel" else lowered.as_text()
    assert not re.search(rf"{MANY}[x,]{MANY}\D|{MANY**2}", program)
