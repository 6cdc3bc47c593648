"""No result depends on a channel's units, or loses a small variance beside a large one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import kcqf_jax as kx
from kcqf_jax.noise import AR, Bias, GaussianProcess, KarhunenLoeve, Sum

from ..linear import KEY, Linear, assert_mean_is, autoregressive, everything, white

N = kx.Normal


def drawn(noise, steps=50):
    model = kx.Model(jnp.zeros(noise.shape), lambda x, w, k, u: w, noise, lambda x, k, u: 0.0, N(std=1.0))
    return np.asarray(kx.simulate(model, steps, runs=2000, key=KEY).states, float)


def smooth(i, j):
    return jnp.exp(-(((i - j) / 5) ** 2))


def test_a_gaussian_process_keeps_a_small_channel():
    paths = drawn(GaussianProcess(lambda i, j: smooth(i, j) * jnp.diag(jnp.array([100.0, 0.01]) ** 2), steps=50))
    assert_mean_is((paths[:, [0, 25, 49]] / [100, 0.01]) ** 2, 1)


@pytest.mark.long
def test_a_gaussian_process_keeps_its_quiet_rows():
    paths = drawn(GaussianProcess(lambda i, j: smooth(i, j) * 10.0 ** ((i + j) / 10), steps=50))
    assert_mean_is((paths / 10 ** (np.arange(50) / 10))[:, ::7] ** 2, 1)


@pytest.mark.long
def test_the_leading_modes_do_not_depend_on_the_units():
    def in_units(units):
        def kernel(i, j):
            return jnp.diag(units**2 * jnp.array([smooth(i, j), smooth(i / 2, j / 2)]))

        return drawn(KarhunenLoeve(kernel, steps=50, order=9)) / np.asarray(units)

    np.testing.assert_allclose(in_units(jnp.array([100.0, 0.01])), in_units(jnp.ones(2)), atol=2e-3)


SMOOTH = [1.98, -0.9801]


def known_state(noise):
    return kx.Model(0.0, lambda x, w, k, u: x, N(std=0.0), lambda x, k, u: x, noise)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "method", [pytest.param(kx.KCQF(32, 3), id="KCQF"), pytest.param(kx.CellKCQF(256), id="cells")]
)
def test_a_very_smooth_ar_noise_keeps_its_likelihood(method):
    model, cov = known_state(AR(SMOOTH, N(std=1.0))), autoregressive(SMOOTH, 1.0, 20)
    system = Linear(1.0, 0.0, white(0.0, 20), cov)
    for ys in (np.zeros((20, 1)), linalg.cholesky(cov, lower=True) @ np.random.default_rng(0).normal(size=(20, 1))):
        with pytest.warns() as caught:
            total = kx.log_likelihood(method, model, ys, key=KEY)
            kx.status.warn("none")
        assert total == pytest.approx(system.log_density(ys, everything(ys)[0]), abs=0.02)
        assert not any("COARSE" in str(item.message) for item in caught)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "noise, cov",
    [
        (AR([0.99999], N(std=1.0)), autoregressive([float(np.float32(0.99999))], 1.0, 12)),
        (Sum(Bias(1000.0), N(std=0.5)), 1e6 + white(0.25, 12)),
        ({"a": Sum(AR(SMOOTH, N(std=1.0)), Bias(300.0))}, autoregressive(SMOOTH, 1.0, 12) + 9e4),
    ],
    ids=["near a random walk", "a large bias", "a named sum"],
)
def test_keys_across_gaps_keep_what_is_new_in_each_row(noise, cov):
    system = Linear(1.0, 0.0, white(0.0, 12), cov)
    ys = linalg.cholesky(cov, lower=True) @ np.random.default_rng(0).normal(size=(12, 1))
    ys[[1, 4, 5, 6, 9]] = np.nan
    model = known_state(noise)
    if isinstance(noise, dict):
        model = kx.Model(0.0, model.transition, N(std=0.0), lambda x, k, u: {"a": x}, noise)
    total = kx.log_likelihood(kx.KCQF(32, 7), model, ys, key=KEY)
    assert total == pytest.approx(system.log_density(ys, everything(ys)[0]), abs=0.03)


@pytest.mark.long
def test_the_root_of_a_vector_autoregression_gives_its_covariance():
    matrices = np.array([[[0.5, 0.3], [-0.2, 0.6]], [[0.1, 0.0], [0.2, -0.3]]])
    noise = AR(matrices, N(0.0, cov=[[1.0, 0.5], [0.5, 2.0]])).bind(40)
    rows, channels = jnp.array([7, 3, 7, 38, 4, 0]), jnp.array([1, 0, 0, 1, 1, 0])
    root = jax.jit(type(noise).root_between)(noise, rows, channels)
    np.testing.assert_allclose(root @ root.T, noise.covariance_between(rows, channels), atol=1e-4)
