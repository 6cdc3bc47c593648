"""Cells that are too wide are flagged, and awkward ensembles do no harm."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import kcqf_jax as kx
from kcqf_jax import Status

from ..linear import KEY, first, move


def linear_model(matrix, prior, step, sensor):
    return kx.Model(
        kx.Normal(0.0, std=prior), Partial(move, jnp.array(matrix)), kx.Normal(0.0, std=step), first, sensor
    )


def against_kalman(method, model, gaps=0.0):
    """The estimates, and at each step their largest distance from the exact mean in its standard deviations."""
    ys = kx.simulate(model, 60, runs=20, key=KEY).measurements
    ys = np.where(np.random.default_rng(0).random(ys.shape) < gaps, np.nan, ys)
    estimate, exact = kx.run_batch(method, model, ys, key=KEY), kx.run_batch(kx.EKF(), model, ys)
    return estimate, np.abs((estimate.mean - exact.mean) / exact.std).max(-1)


@pytest.mark.long
def test_constant_velocity_is_flagged_with_its_cure_and_an_oscillator_is_not():
    method, sizes = kx.CellKCQF(16384, 256), ([1.0, 1.0], [0.3, 0.3], kx.Normal(std=0.5))
    with pytest.warns(kx.FilterWarning, match="WIDE_CELLS.*more cells.*ParticleFilter"):
        estimate, error = against_kalman(method, linear_model([[1.0, 1.0], [0.0, 1.0]], *sizes))
    assert np.sqrt(np.mean(error**2)) > 1 and estimate.ok[:, 20:].mean() < 0.05 and estimate.ok[:, 0].mean() > 0.9
    estimate, error = against_kalman(method, linear_model([[0.9, 0.3], [-0.3, 0.9]], *sizes))
    assert np.sqrt(np.mean(error**2)) < 0.15 and estimate.ok.mean() > 0.97


@pytest.mark.long
def test_wide_cells_do_no_harm_before_a_sharp_reading_but_do_in_a_gap():
    method, model = kx.CellKCQF(4096, 64), linear_model([[1.0]], [100.0], [1.0], kx.Normal(std=0.1))
    estimate, error = against_kalman(method, model, gaps=0.2)
    read = estimate.log_likelihood != 0
    assert estimate.ok[read].mean() > 0.95 and np.sqrt(np.mean(error[read] ** 2)) < 0.15
    assert estimate.ok[:, 5:][~read[:, 5:]].mean() < 0.1
    with pytest.warns(kx.FilterWarning, match="WIDE_CELLS"):  # the predictions are too vague, so the likelihood is low
        kx.log_likelihood(method, model, [0.0, 1.0, 0.5, 1.0], key=KEY)


def test_a_sensor_that_is_sharper_than_the_cells_is_flagged():
    method = kx.CellKCQF(1024, 16)
    for scale, flagged in ((0.01, True), (1.0, False)):
        estimate = kx.run(method, linear_model([[0.5]], [1.0], [1.0], kx.Laplace(0.0, scale)), [0.5, None], key=KEY)
        assert bool(estimate.status[0] & Status.WIDE_CELLS) == flagged and estimate.ok[1]


def test_ties_leave_cells_empty_and_the_answer_exact():
    """The state is -1 or 1, so 14 of 16 cells stay empty."""
    model = kx.Model(
        kx.Normal(std=1.0), lambda x, w, k, u: jnp.sign(x), kx.Normal(std=0.0), lambda x, k, u: x, kx.Normal(std=2.0)
    )
    ys = np.array([0.5, 1.5, -0.3, 2.0])
    estimate = kx.run(kx.CellKCQF(40000, 16), model, ys, key=KEY)
    assert estimate.ok.all()
    np.testing.assert_allclose(estimate.mean, np.tanh(ys.cumsum() / 4), atol=5 / 40000**0.5)


@pytest.mark.long
@pytest.mark.parametrize("side", ["process_noise", "measurement_noise"])
def test_a_bias_that_the_cells_forget_is_flagged_and_a_slight_one_is_not(side):
    for bias in (0.2, 3.0):
        noises = dict.fromkeys(["process_noise", "measurement_noise"], kx.Normal(std=1.0))
        noises[side] = kx.noise.Sum(kx.noise.Bias(bias), kx.Normal(std=0.5))
        model = kx.Model(kx.Normal(std=1.0), _halving, measurement=_itself, **noises)
        ys = kx.simulate(model, 100, key=KEY).measurements
        exact, ours = kx.run(kx.EKF(), model, ys), kx.run(kx.CellKCQF(8192, 128), model, ys, key=KEY)
        if bias > 1:
            assert (ours.status[20:] & kx.Status.WIDE_CELLS).all()
        else:
            assert ours.ok.mean() > 0.9 and np.sqrt(np.mean(((ours.mean - exact.mean) / exact.std) ** 2)) < 0.3


def _halving(x, w, k, u):
    return x / 2 + w


def _itself(x, k, u):
    return x
