import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from benchmarks.exact import power_law_covariance
from kcqf_jax.noise import Bias, PowerLaw, Sum

from .. import linear
from ..linear import KEY, Linear, assert_mean_is


@jax.jit
def impulse_response(index):
    space = PowerLaw(index).state_space(jnp.int32(0), None)
    return jax.lax.scan(lambda m, _: (space.carry @ m, space.output[0] @ m), space.drive[:, 0], length=99_999)[1]


@pytest.mark.optimised
@pytest.mark.parametrize("index", [0.0, 0.05, 0.4, 1.0, 1.35, 1.9, 1.999, 2.0])
def test_the_impulse_response_is_within_its_stated_accuracy(index):
    exact = np.cumprod((np.arange(99_999) + index / 2) / np.arange(1, 100_000))
    np.testing.assert_allclose(impulse_response(index), exact, rtol=3e-3, atol=1e-12)


@pytest.mark.long
def test_paths_and_covariance_are_those_of_the_filtered_white_noise():
    noise, exact = Sum(PowerLaw(1.4, std=0.5), Bias(0.7)), power_law_covariance(1.4, 0.5, 9) + 0.49
    np.testing.assert_allclose(noise.covariance_matrix(jnp.arange(9)), exact, rtol=2e-3)
    model = kx.Model(kx.Normal(std=0.0), lambda x, w, k, u: w, noise, lambda x, k, u: x, kx.Normal(std=1.0))
    paths = np.asarray(kx.simulate(model, 9, runs=20000, key=KEY).states)
    assert_mean_is(paths[:, :, None] * paths[:, None], exact)


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.KCQF(65536, 4), kx.CellKCQF(65536, 256, n_keys=4)], ids=["KCQF", "cells"])
def test_both_kcqfs_take_it_on_either_side(method):
    system = Linear(0.5, 1.0, power_law_covariance(1.0, 0.5, 4), power_law_covariance(0.6, 1.0, 4))
    ys, model = system.readings(), system.model(PowerLaw(1.0, std=0.5), PowerLaw(0.6))
    mean, cov = system.condition(ys, linear.everything_so_far(ys))
    assert np.abs((kx.run(method, model, ys, key=KEY).mean - mean) / cov[:, 0] ** 0.5).max() < 0.1


def test_a_step_beyond_the_span_is_flagged():
    model = kx.Model(
        kx.Normal(std=0.0), lambda x, w, k, u: x + w, kx.Normal(std=1.0), lambda x, k, u: x, PowerLaw(1.0, span=3)
    )
    assert kx.run(kx.EKF(), model, np.zeros(5)).status.tolist() == [0] * 3 + [kx.Status.BEYOND_SPAN] * 2


def test_the_allan_plot_shows_white_noise_falling_as_a_root():
    series = 2 * np.random.default_rng(0).normal(size=4000)
    series[::7] = np.nan
    ours, of_noise = kx.plot.allan(series, kx.Normal(std=2.0), dt=0.5).lines
    times = ours.get_xdata()
    exact, long = 2 / np.sqrt(times / 0.5 * 6 / 7), times > 10
    np.testing.assert_allclose(of_noise.get_ydata()[long], exact[long], rtol=0.07)
    assert ours.get_ydata()[0] == pytest.approx(2, rel=0.06)
    np.testing.assert_allclose(ours.get_ydata()[:12], of_noise.get_ydata()[:12], rtol=0.25)
