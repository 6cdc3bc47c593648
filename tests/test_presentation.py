"""Metrics, tables and plots."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import kcqf_jax as kx

from . import linear
from .linear import KEY, assert_mean_is

SYSTEM, MODEL = linear.vector()
FRAME = pd.DataFrame(SYSTEM.readings(), index=pd.date_range("2020-01-01", periods=12, name="day"))


def test_the_papers_error_measure():
    estimate = kx.Estimate(jnp.array([[3.0, 0.0], [4.0, 0.0]]), jnp.ones((2, 2)), jnp.zeros((2, 2), int))
    np.testing.assert_allclose(kx.metrics.rms_error(estimate, np.zeros((2, 2))), [12.5**0.5, 0])
    assert kx.metrics.mean_rms_error(estimate, np.zeros((2, 2))) == pytest.approx(12.5**0.5 / 2)
    with pytest.raises(ValueError, match="truth must have the estimate's shape"):
        kx.metrics.rms_error(estimate, np.zeros((2, 2, 1)))


@pytest.mark.long
def test_the_kalman_filter_is_calibrated_and_heads_the_table():
    truth = kx.simulate(MODEL, 12, runs=2000, key=KEY)
    estimate = kx.run_batch(kx.EKF(), MODEL, truth.measurements)
    assert_mean_is(kx.metrics.nees(estimate, truth).mean(1), 2.0)
    assert_mean_is(jax.vmap(lambda *run: kx.metrics.coverage(*run, level=0.8))(estimate, truth.states), 0.8)
    table = kx.metrics.compare({"Kalman": kx.EKF(), "few": (kx.KCQF(10, 1), MODEL)}, MODEL, truth=truth, key=KEY)
    assert table.rms_error["Kalman"] == pytest.approx(kx.metrics.mean_rms_error(estimate, truth))
    assert table.rms_error.idxmin() == "Kalman" and table.ok["few"] < 1
    assert [bar.get_width() for bar in kx.plot.comparison(table).patches] == table.rms_error.tolist()


@pytest.fixture(scope="module")
def estimate():
    ys = FRAME.copy()
    ys.iloc[5, 0] = np.inf
    yield kx.run(kx.KCQF(2000, 3, keep_samples=True), MODEL, ys, key=KEY)
    plt.close("all")


@pytest.mark.long
def test_an_estimate_becomes_a_frame_and_prints_briefly(estimate):
    frame = estimate.to_frame(names=pd.Index(["x", "v"]))
    assert frame.index.equals(FRAME.index) and frame.status.iloc[5] == "BAD_READING"
    np.testing.assert_array_equal(frame[["mean_x", "mean_v"]], estimate.mean)
    assert estimate[-3:].to_frame().index.equals(FRAME.index[-3:])
    assert repr(estimate).startswith("Estimate: 12 steps, 2 components") and len(repr(estimate)) < 250
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), estimate)
    assert batch.to_frame(FRAME.index).loc[1].equals(estimate.to_frame())


def test_plots_draw_the_estimate_on_the_axes_they_are_given(estimate):
    axes = plt.subplots(4)[1]
    assert kx.plot.estimate(estimate, np.zeros((12, 2)), component=1, ax=axes[0]) is axes[0]
    np.testing.assert_array_equal(axes[0].lines[0].get_ydata(), estimate.mean[:, 1])
    assert list(kx.plot.ess(estimate, ax=axes[1]).lines[1].get_xdata()) == [FRAME.index[5]]
    assert (
        sum(len(line.get_xdata()) for line in kx.plot.keys(estimate, ax=axes[2]).lines)
        == (estimate.keys[..., 0] >= 0).sum()
    )
    x, density = kx.plot.density(estimate, 3, ax=axes[3]).lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.01)


def test_a_plot_pairs_the_truth_with_the_steps_by_label(estimate):
    dots = kx.plot.estimate(estimate, FRAME[::-1], component=1).lines[1]
    np.testing.assert_array_equal(dots.get_ydata(), FRAME[1])
