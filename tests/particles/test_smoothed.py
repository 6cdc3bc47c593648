"""Particles that take their moves from the iterated smoother."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from benchmarks import problems
from benchmarks.exact import scalar_grid_filter
from kcqf_jax.noise import AR, Sum

from .. import linear
from ..linear import KEY, assert_mean_is

N, FEW = kx.Normal, kx.ParticleFilter(64, proposal="smoothed")
pytestmark = pytest.mark.optimised


def log_likelihoods(model, ys, seeds=400):
    return np.asarray(
        jax.jit(jax.vmap(lambda key: kx.log_likelihood(FEW, model, ys, key=key)))(jax.random.split(KEY, seeds))
    )


@pytest.mark.long
def test_a_few_particles_give_a_steady_and_unbiased_likelihood_of_stochastic_volatility():
    """The bootstrap filter with 2,000 has a standard deviation of 0.2 or more."""
    model, ys, (_, _, exact) = problems.volatility(750)
    logs = log_likelihoods(model, ys, 200)
    assert logs.std() < 0.2
    assert_mean_is(np.exp(logs - exact), 1)


@pytest.mark.long
def test_the_weights_stay_nearly_equal_on_a_linear_model_with_memory_gaps_and_a_vague_start():
    process, errors = (Sum(AR([kept], N(std=0.1)), N(std=0.05)) for kept in (0.9, 0.95))
    model = kx.Model(N(1000.0, std=300.0), lambda x, w, k, u: x + w, process, lambda x, k, u: x, errors)
    ys = kx.simulate(model, 100, key=KEY).measurements.at[:3].set(jnp.nan).at[40:50].set(jnp.nan)
    misses = log_likelihoods(model, ys) - float(kx.log_likelihood(kx.EKF(), model, ys))
    assert misses.std() < 2 * (0.25 / 64) ** 0.5  # twice what the moves by the model alone can cause
    assert_mean_is(np.exp(misses), 1)


STEPS = {
    "Laplace": (kx.Laplace(0.0, 0.3), stats.laplace(0, 0.3).pdf),
    "Mixture": (
        kx.Mixture([0.8, 0.2], [N(std=0.1), N(std=0.8)]),
        lambda w: 0.8 * stats.norm.pdf(w, 0, 0.1) + 0.2 * stats.norm.pdf(w, 0, 0.8),
    ),
}


def bent(steps):
    return kx.Model(
        N(std=1.0), lambda x, w, k, u: jnp.sin(x) + w, steps, lambda x, k, u: x + x**3 / 2, kx.Laplace(0.0, 0.3)
    )


def on_a_grid(density, ys):
    grid = np.linspace(-6, 6, 1501)
    likelihoods = np.nan_to_num(stats.laplace.pdf(ys[:, None], grid + grid**3 / 2, 0.3), nan=1)
    return scalar_grid_filter(grid, stats.norm.pdf(grid), density(grid[:, None] - np.sin(grid)), likelihoods, True)


YS = np.array([0.4, 1.9, 2.2, np.nan, 0.1, -0.6, -2.5, -1.0])


@pytest.mark.long
@pytest.mark.parametrize("name", STEPS)
def test_the_likelihood_is_unbiased_where_the_smoother_is_wrong(name):
    model, exact = bent(STEPS[name][0]), on_a_grid(STEPS[name][1], YS)[2]
    ratios = np.exp(log_likelihoods(model, YS, 12_000) - exact)
    assert_mean_is(ratios, 1)
    assert ratios.std() / len(ratios) ** 0.5 < 0.015


@pytest.mark.long
def test_the_smoother_and_the_paths_are_exact_in_the_limit():
    (steps, density), method = STEPS["Laplace"], kx.ParticleFilter(4096, proposal="smoothed")
    (mean, std, _), many = on_a_grid(density, YS), np.tile(YS, (16, 1))
    smoothed = kx.smooth(method, bent(steps), many, key=KEY, batched=True)
    assert_mean_is(smoothed.mean, mean, 5.5)
    assert_mean_is(smoothed.cov, std**2, 5.5)
    assert smoothed.ok.all() and np.all(smoothed.mean.std(0) < 0.1 * std)
    assert_mean_is(kx.sample_paths(method, bent(steps), many, n_paths=500, key=KEY, batched=True).mean(1), mean, 5.5)


@pytest.mark.long
def test_the_gradient_is_the_kalman_filters():
    def score(method, params, key=None):
        model = kx.systems.local_level(q=jnp.exp(params[0]), r=jnp.exp(params[1]))
        return kx.log_likelihood(method, model, kx.systems.nile_flow()[1][:20], key=key)

    params, method = jnp.array([8.0, 9.0]), kx.ParticleFilter(512, proposal="smoothed")
    slopes = jax.jit(jax.vmap(lambda key: jax.grad(score, 1)(method, params, key)))(jax.random.split(KEY, 64))
    assert_mean_is(slopes, jax.grad(score, 1)(kx.EKF(), params))
    assert np.all(slopes.std(0) < 0.5)


def test_calls_that_have_no_later_readings_refuse_it_and_so_do_models_that_the_smoother_cannot_take():
    _, model = linear.scalar()
    for call in (
        lambda: kx.run(FEW, model, YS, key=KEY),
        lambda: kx.start(FEW, model, key=KEY),
        lambda: kx.forecast(FEW, model, YS, steps=1, key=KEY),
    ):
        with pytest.raises(ValueError, match=r'uses later readings.*proposal="linearised"'):
            call()
    with pytest.raises(ValueError, match=r'cannot take this model, so use proposal="prior".*variance'):
        kx.smooth(FEW, bent(kx.StudentT(1.0, 0.0, 1.0)), YS, key=KEY)
