"""Gradients through discrete draws, against likelihoods that sum over every choice."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from jax.scipy import stats

import kcqf_jax as kx
from kcqf_jax._support import forms

from ..linear import KEY, assert_mean_is
from ..test_forms import in_form

YS, KEEP, NOISE, JUMP = jnp.array([2.1, 3.0, 1.2, 2.9]), 0.5, 0.7, 2.0
METHODS = {
    "particle": kx.ParticleFilter(2048),
    "guided": kx.ParticleFilter(2048, proposal="linearised"),
    "marginalised": kx.ParticleFilter(2048, gaussian=[0]),
    "KCQF": kx.KCQF(2048, 4),
    "KCQF, all": kx.KCQF(2048, "all"),
    "cells": kx.CellKCQF(2048, 64),
}


def move(x, w, k, u):
    return KEEP * x + w


def level(x, k, u):
    return x


def model_with(process_noise, initial=0.0):
    return kx.Model(initial, move, process_noise, level, kx.Normal(std=NOISE))


def summed_over(values, log_chance, spread=0.0, start=0.0):
    """The log-likelihood, where each row's noise is one of `values` plus a Gaussian of that `spread`."""
    paths = np.array(list(itertools.product(values, repeat=4)), float)
    response = np.tril(KEEP ** np.subtract.outer(np.arange(4), np.arange(4)))
    cov = spread**2 * response @ response.T + NOISE**2 * np.eye(4)
    fits = jax.vmap(lambda w: stats.multivariate_normal.logpdf(YS, response @ w + start * KEEP * response[:, 0], cov))
    return jax.nn.logsumexp(fits(paths) + jax.vmap(log_chance)(paths))


def jumps(p, spread=0.3):
    return kx.Mixture(jnp.stack([1 - p, p]), [kx.Normal(std=spread), kx.Normal(JUMP, std=spread)])


def of_jumps(p, spread=0.3):
    return summed_over([0, JUMP], lambda w: jnp.log(jnp.where(w > 0, p, 1 - p)).sum(), spread)


def of_counts(rate):
    return summed_over(range(7), lambda w: stats.poisson.logpmf(w, rate).sum())


def regimes(p):
    return kx.noise.Switching(jnp.array([[1 - p, p], [0.3, 0.7]]), [kx.Normal(std=0.3), kx.Normal(JUMP, std=0.3)])


def of_regimes(p):
    def log_chance(w):
        regime, table = (w > 0).astype(int), jnp.array([[1 - p, p], [0.3, 0.7]])
        return jnp.log(jnp.array([0.3, p])[regime[0]] / (0.3 + p)) + jnp.log(table[regime[:-1], regime[1:]]).sum()

    return summed_over([0, JUMP], log_chance, 0.3)


def of_start(rate):
    each = jax.vmap(lambda start: summed_over([0], lambda w: 0.0, 1.0, start))(jnp.arange(15.0))
    return jax.nn.logsumexp(each + stats.poisson.logpmf(jnp.arange(15), rate))


CASES = {
    "mixture": (lambda p: model_with(jumps(p)), of_jumps),
    "spikes": (lambda p: model_with(jumps(p, 0.0)), lambda p: of_jumps(p, 0.0)),
    "each channel": (lambda p: model_with(kx.Independent(jumps(p), 1), jnp.zeros(1)), of_jumps),
    "Poisson": (lambda rate: model_with(kx.Poisson(3 * rate)), lambda rate: of_counts(3 * rate)),
    "NumPyro": (lambda rate: model_with(numpyro.Poisson(3 * rate)), lambda rate: of_counts(3 * rate)),
    "switching": (lambda p: model_with(regimes(p)), of_regimes),
    "initial": (lambda rate: model_with(kx.Normal(std=1.0), kx.Poisson(3 * rate)), lambda rate: of_start(3 * rate)),
}
PAIRS = [(case, name) for case in CASES for name in ("particle", "KCQF, all", "cells")]
PAIRS += [("mixture", "KCQF"), *itertools.product(["mixture", "switching"], ["guided", "marginalised"])]


def gradients(method, build, count=32):
    gradient = jax.grad(lambda p, key: kx.log_likelihood(method, build(p), YS, key=key))
    return jax.jit(lambda keys: jax.lax.map(lambda key: gradient(0.3, key), keys))(jax.random.split(KEY, count))


@pytest.mark.long_except("mixture-particle")
@pytest.mark.parametrize(("case", "name"), PAIRS)
def test_the_gradient_is_the_exact_one(case, name):
    build, exact = CASES[case]
    found, expected = gradients(METHODS[name], build), jax.grad(exact)(0.3)
    assert abs(expected) > 8 * found.std() / 32**0.5, "too noisy to tell from zero"
    if name == "cells":  # it approximates the likelihood, whatever the samples
        assert found.mean() == pytest.approx(float(expected), rel=0.1)
    else:
        assert_mean_is(found, expected)


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF", "cells"])
def test_an_accelerators_form_has_it_too(name):
    compute = lambda: gradients(METHODS[name], CASES["mixture"][0], 2)
    np.testing.assert_allclose(in_form(forms.GPU, compute), compute(), rtol=0.01)


@pytest.mark.long
def test_the_past_of_an_autoregression_counts_too():
    """Its stationary mean is JUMP p / (1 - 0.8), of which a fifth comes from the first row's own draw."""

    def mean(p, key):
        return kx.run(kx.ParticleFilter(8192), model_with(kx.noise.AR([0.8], jumps(p))), [np.nan], key=key).mean[0]

    found = jax.jit(lambda keys: jax.lax.map(lambda key: jax.grad(mean)(0.3, key), keys))(jax.random.split(KEY, 16))
    assert found.std() < 1
    assert_mean_is(found, JUMP / 0.2)


@pytest.mark.long
def test_fit_finds_a_mixtures_weight_and_names_what_gets_no_gradient():
    ys = kx.simulate(model_with(jumps(0.2)), 50, runs=8, key=KEY).measurements
    build = lambda params: model_with(jumps(jax.nn.sigmoid(params["odds"])))
    result = kx.fit(kx.ParticleFilter(256), build, {"odds": 1.0}, ys, key=KEY, batched=True, steps=80)
    assert jax.nn.sigmoid(result.params["odds"]) == pytest.approx(0.2, abs=4 * (0.2 * 0.8 / 300) ** 0.5)
    with pytest.warns(kx.FilterWarning) as caught:
        kx.fit(kx.EnKF(16), build, {"odds": 1.0}, ys[0], key=KEY, steps=10)
    assert any("no gradient for params['odds']" in str(warning.message) for warning in caught)


def test_a_filter_that_draws_no_choices_carries_nothing_for_them():
    def leaves(noise):
        return len(jax.tree.leaves(eqx.filter_eval_shape(kx.start, METHODS["KCQF"], model_with(noise), key=KEY)))

    assert leaves(jumps(0.3)) == leaves(kx.Laplace(0.0, 1.0)) + 1
