"""A filter that has lost the data says so, and one that has not stays quiet."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax import Status
from kcqf_jax.noise import Reading

from ..linear import KEY, METHODS

NEW_FLAGS = Status.SURPRISED | Status.DEGENERATE | Status.UNUSED_READING
N = kx.Normal


def decay(x, w, k, u):
    return 0.8 * x + w


def walk(x, w, k, u):
    return x + w


def level(x, k, u):
    return x


def has(estimate, bit):
    return np.asarray(estimate.status & bit) != 0


MODEL = kx.Model(N(std=1.0), decay, N(std=0.6), level, N(std=1.0))
CLEAN = np.asarray(kx.simulate(MODEL, 120, runs=300, key=KEY).measurements)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", METHODS)
def test_wild_and_odd_readings_are_flagged_until_the_filter_recovers_and_sound_ones_are_not(name):
    ys = CLEAN.copy()
    ys[:2, 20] += 14
    ys[1, 21:80] = np.nan
    ys[2, 20:50] *= 4
    ys[3, 20:50] += 7
    surprised = has(kx.run_batch(METHODS[name], MODEL, ys, key=KEY), NEW_FLAGS)
    assert not surprised[:4, :20].any() and not surprised[:4, -10:].any()
    assert surprised[0, 20:24].all() and surprised[1, 20:82].all() and surprised[2:4, 45:50].all()
    assert surprised[4:].mean() < 0.001


HEAVY = {
    "Student": kx.Model(N(std=1.0), decay, kx.Laplace(0.0, 0.4), level, kx.StudentT(3.0, 0.0, 0.5)),
    "counts": kx.Model(
        N(std=0.5), decay, N(std=0.3), lambda x, k, u: jnp.exp(x - 1), Reading(lambda g, k, u: kx.Poisson(g))
    ),
}


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["KCQF", "cells", "UKF", "particle"])
@pytest.mark.parametrize("law", HEAVY)
def test_heavy_tails_and_counts_are_no_surprise_but_a_lost_filter_is(law, name):
    ys = np.array(kx.simulate(HEAVY[law], 120, runs=300, key=KEY).measurements)
    ys[0, 60:] += 40
    estimate = kx.run_batch(METHODS[name], HEAVY[law], ys, key=KEY)
    assert has(estimate, NEW_FLAGS)[1:].mean() < 0.001 and has(estimate, Status.SURPRISED)[0, 60:70].any()


@pytest.mark.long
def test_online_steps_and_smoothing_flag_too():
    ys = np.where(np.arange(120) == 60, 50, CLEAN[0])
    filtered = kx.run(kx.EKF(), MODEL, ys)
    stepped = jax.lax.scan(lambda state, y: kx.step(kx.EKF(), MODEL, state, y), kx.start(kx.EKF(), MODEL), ys)[1]
    np.testing.assert_array_equal(stepped.status, filtered.status)
    for driver in (kx.run, kx.smooth):
        estimate, clean = driver(kx.EKF(), MODEL, ys), driver(kx.EKF(), MODEL, CLEAN[0])
        error = np.abs(estimate.mean - clean.mean) / clean.std
        assert error.max() > 10 and error[estimate.ok].max() < 0.5 and estimate.ok.mean() > 0.6


@pytest.mark.parametrize("method", [kx.ParticleFilter(1000), kx.EKF()], ids=["particle", "EKF"])
def test_a_filter_that_cannot_keep_up(method):
    estimate = kx.run(
        method, kx.Model(N(std=1.0), walk, N(std=0.01), level, N(std=0.5)), 0.05 * np.arange(300), key=KEY
    )
    assert has(estimate, Status.SURPRISED)[80:].all() and estimate.ok[:15].all()


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("resampling", ["systematic", "multinomial"])
def test_particles_that_are_copies_of_a_few(resampling):
    model = kx.Model(N(std=100.0), walk, N(std=0.0), level, N(std=1.0))
    ys = np.tile(3 + np.random.default_rng(0).normal(size=2000), (8, 1))
    estimate = kx.run_batch(kx.ParticleFilter(2000, resampling), model, ys, key=KEY)
    count = np.arange(1, 2001)
    error = np.abs(estimate.mean - (ys.cumsum(1) / count[None])) * np.sqrt(count)[None]
    assert has(estimate, Status.DEGENERATE)[:, -1].all() and error.max() > 3 and error[estimate.ok].max() < 1.5


@pytest.mark.long
def test_too_few_samples_to_span_the_state():
    unit = N(jnp.zeros(12), std=1.0)
    model = kx.Model(unit, decay, unit, lambda x, k, u: x[0], N(std=30.0))
    for make in (kx.KCQF, kx.ParticleFilter):
        assert has(kx.run(make(10), model, [0.0, 1.0], key=KEY), Status.DEGENERATE).all()


@pytest.mark.long
@pytest.mark.parametrize("name", ["EKF", "UKF", "PGM"])
def test_exact_readings_that_contradict_each_other(name):
    model = kx.Model(N(std=1.0), walk, N(std=0.0), level, N(std=0.0))
    estimate = kx.run(METHODS[name], model, [1.0, 5.0, 9.0], key=KEY)
    assert estimate.ok.tolist() == [True, False, False] and estimate.log_likelihood.sum() == -np.inf
    assert kx.run(METHODS[name], model, [1.0, 1.0, 1.0], key=KEY).ok.all()


@pytest.mark.long
@pytest.mark.parametrize("name", ["EKF", "UKF", "PGM"])
def test_readings_whose_mean_does_not_depend_on_the_state(name):
    model = kx.Model(N(std=1.0), decay, N(std=1.0), lambda x, k, u: jnp.exp(x / 2), Reading(lambda p, k, u: N(std=p)))
    with pytest.warns(kx.FilterWarning, match="cannot use readings whose mean does not depend on the state"):
        estimate = kx.run(METHODS[name], model, [4.0, None, 4.5], key=KEY)
    assert has(estimate, Status.UNUSED_READING).tolist() == [True, False, True]


@pytest.mark.long
@pytest.mark.parametrize("per_component", [False, True])
def test_the_likelihood_of_a_kcqf_with_keys_warns_of_a_surprise(per_component):
    unit = N(jnp.zeros(2), std=1.0)
    model, method = kx.Model(unit, decay, unit, level, unit), kx.KCQF(512, 2, per_component=per_component, min_ess=0)
    ys = np.array(kx.simulate(model, 30, key=KEY).measurements)
    with warnings.catch_warnings(action="error"):
        kx.log_likelihood(method, model, ys, key=KEY)
    ys[20] += 14
    with pytest.warns(kx.FilterWarning, match="SURPRISED at steps 20, "):
        kx.log_likelihood(method, model, ys, key=KEY)
