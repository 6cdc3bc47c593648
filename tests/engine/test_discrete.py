"""Counts, regimes, and transitions that draw for themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from distreqx import distributions as distreqx
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.noise import AR, Key, Reading

from ..linear import KEY, assert_mean_is

MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.2, 0.2, 0.6]])
LEVELS, YS = np.array([0.0, 3.0, 1.0]), np.array([0.2, 2.5, np.nan, 1.4, 0.9, -0.3])


def switch(x, key, k, u):
    regime = jax.random.categorical(key, jnp.log(MOVES)[x["regime"]])
    return {"regime": regime, "high": regime == 1}


REGIMES = kx.Model(
    {"regime": numpyro.Categorical(jnp.array([0.5, 0.3, 0.2])), "high": False},
    switch,
    Key(),
    lambda x, k, u: jnp.asarray(LEVELS)[x["regime"]],
    kx.Normal(std=1.0),
)
SAMPLING = {
    "KCQF": kx.KCQF(20_000, 6, keep_samples=True),
    "cells": kx.CellKCQF(20_000, 8, keep_samples=True),
    "particle": kx.ParticleFilter(10_000, keep_samples=True),
    "PGM": kx.PGM(4000, keep_samples=True),
}


def forward_algorithm():
    belief, beliefs = np.array([0.5, 0.3, 0.2]), []
    for y in YS:
        belief = belief @ MOVES * (1 if np.isnan(y) else stats.norm.pdf(y, LEVELS))
        beliefs.append(belief := belief / belief.sum())
    return np.array(beliefs)


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLING)
def test_the_sampling_methods_give_a_regimes_probabilities(name):
    estimate, exact = kx.run(SAMPLING[name], REGIMES, YS, key=KEY), forward_algorithm()
    bound = np.asarray(5 * 0.5 / np.sqrt(estimate.ess))
    assert bound.max() < 0.2 and estimate.ok.all()
    np.testing.assert_array_less(abs(estimate.posterior.probabilities([0, 1, 2])["regime"] - exact).max(1), bound)
    np.testing.assert_array_less(abs(estimate.mean["high"] - exact[:, 1]), bound)
    assert estimate.posterior.samples["high"].dtype == bool and estimate.posterior.samples["regime"].dtype == np.int32


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLING)
def test_every_driver_takes_a_simulator(name):
    """Traced only. The drivers are held to each other elsewhere."""
    method = SAMPLING[name]

    def every_driver():
        results = [
            kx.run_batch(method, REGIMES, [YS, YS], key=KEY)[0],
            kx.forecast(method, REGIMES, YS, steps=6, key=KEY),
            jax.lax.scan(lambda state, y: kx.step(method, REGIMES, state, y), kx.start(method, REGIMES, key=KEY), YS)[
                1
            ],
        ]
        results += [kx.smooth(method, REGIMES, YS, key=KEY)] if name != "PGM" else []
        return results + ([kx.prepare(method, REGIMES, steps=6, key=KEY)(YS)] if method.shares_samples else [])

    assert all(result.mean["regime"].shape == (6,) for result in jax.eval_shape(every_driver))


def test_the_gaussian_filters_name_a_method_that_can():
    drawn = kx.Model(**{**vars(REGIMES), "transition": lambda x, w, k, u: x, "process_noise": kx.Normal(std=1.0)})
    for driver in (kx.run, kx.smooth):
        with pytest.raises(ValueError, match=r"x\['high'\], x\['regime'\] is discrete.*kx.ParticleFilter"):
            driver(kx.UKF(), drawn, YS)
    with pytest.raises(ValueError, match="holds a Key.*kx.ParticleFilter"):
        kx.run(kx.EKF(), REGIMES, YS)


def in_a_scan(x, w, k, u):
    def half(x, _):
        return {"n": x["n"] - jnp.array([0.125, 0.25])[x["regime"]], "regime": x["regime"]}, None

    return jax.lax.scan(half, x, length=2)[0]


@pytest.mark.parametrize(
    "initial, transition, first",
    [
        ({"n": 762}, lambda x, w, k, u: {"n": x["n"] - 0.5}, lambda x: x["n"]),
        ([762, 1], lambda x, w, k, u: x.at[0].add(-0.5), lambda x: x[:, 0]),
        ({"n": 762, "regime": 1}, in_a_scan, lambda x: x["n"]),
        (
            {"n": 762, "rate": 1},
            lambda x, w, k, u: {"n": x["n"] - x["rate"] * x["rate"] // 2 - 0.5, "rate": 1.0},
            lambda x: x["n"],
        ),
    ],
    ids=["a leaf", "in place", "in a scan", "through another"],
)
def test_a_count_that_is_updated_with_floats_is_a_float(initial, transition, first):
    model = kx.Model(initial, transition, kx.Normal(std=1.0), lambda x, k, u: 0.0, kx.Normal(std=1.0))
    assert first(kx.simulate(model, 2, key=KEY).states).tolist() == [761.5, 761.0]


def test_a_single_discrete_law_still_gives_floats():
    model = kx.Model(kx.Poisson(4.0), lambda x, w, k, u: x + w, kx.Poisson(1.0), lambda x, k, u: x, kx.Normal(std=1.0))
    assert kx.run(kx.EKF(), model, [np.nan]).mean[0] == 5


def test_a_count_beyond_the_floats_is_flagged():
    def status(count):
        model = kx.Model(count, lambda x, w, k, u: x - 1, Key(), lambda x, k, u: 0.0, kx.Normal(std=1.0))
        return kx.run(kx.ParticleFilter(8), model, [0.0], key=KEY).status[0]

    assert status(16_000_000) == 0 and status(67_000_000) == kx.Status.COARSE


@pytest.mark.long
def test_keys_are_fresh_beside_noise_with_memory_and_pass_gradients():
    def model(scale):
        def move(x, w, k, u):
            return scale * jax.random.normal(w["key"]) + w["drift"]

        noise = {"key": Key(), "drift": AR([0.5], kx.Normal(var=0.75))}
        return kx.Model(0.0, move, noise, lambda x, k, u: x, kx.Normal(std=1.0))

    x = kx.simulate(model(2.0), 2, runs=20_000, key=KEY).states
    assert_mean_is(np.stack([x[:, 0] ** 2, x[:, 0] * x[:, 1]], 1), [5, 0.5])
    slope = jax.grad(lambda scale, key: kx.log_likelihood(kx.ParticleFilter(2000), model(scale), [4.0], key=key))
    assert_mean_is(jax.vmap(slope, (None, 0))(2.0, jax.random.split(KEY, 20)), 2 * (16 / 36 - 1 / 6))


@pytest.mark.long
@pytest.mark.parametrize(
    "law, log_density, y",
    [
        (lambda n: numpyro.Binomial(n, 0.6), lambda n: stats.binom.logpmf(2, n, 0.6), 2),
        (lambda n: numpyro.Binomial(n, 0.6), lambda n: stats.binom.logpmf(0, n, 0.6), 0),
        (lambda n: numpyro.NegativeBinomial2(1.0 * n, 10.0), lambda n: stats.nbinom.logpmf(0, 10, 10 / (10 + n)), 0),
        (lambda n: numpyro.Gamma(n + 1.0, 2.0), lambda n: stats.gamma.logpdf(1.5, n + 1, scale=0.5), 1.5),
        (lambda n: distreqx.Gamma(n + 1.0, jnp.array(2.0)), lambda n: stats.gamma.logpdf(1.5, n + 1, scale=0.5), 1.5),
        (lambda n: distreqx.Categorical(logits=n * jnp.arange(2.0)), lambda n: -np.log1p(np.exp(-n)), 1),
    ],
)
def test_other_libraries_laws_as_a_count_and_as_its_reading(law, log_density, y):
    reading = Reading(lambda x, k, u: law(x["n"]))
    model = kx.Model({"n": numpyro.Binomial(5, 0.3)}, lambda x, w, k, u: x, Key(), lambda x, k, u: x, reading)
    counts = np.arange(6)
    chances, densities = stats.binom.pmf(counts, 5, 0.3), np.exp(log_density(counts))
    mean = chances @ densities
    error = np.sqrt(chances @ (densities - mean) ** 2 / 4000)
    assert abs(np.exp(kx.log_likelihood(kx.ParticleFilter(4000), model, [y], key=KEY)) - mean) < 4.5 * error
