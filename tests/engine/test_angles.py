"""Angles in the state, beside a grid filter on the circle."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx

from ..linear import KEY, mesh_of

N, GRID = kx.Normal, np.linspace(-np.pi, np.pi, 720, endpoint=False)


def wrap(angle):
    return (np.asarray(angle, float) + np.pi) % (2 * np.pi) - np.pi


def turn(x, w, k, u):
    return x + w


def compass(x, k, u):
    return x


def model_of(rate=0.0, step=0.05, prior=None):
    prior = prior or kx.Uniform(-np.pi, np.pi)
    return kx.Model(prior, turn, N(rate, std=step), compass, kx.Wrapped(N(std=0.2)), angles=[0])


def on_the_grid(ys, rate=0.0, step=0.05, smoothed=False):
    """The mean direction of each row, and the standard deviation about it."""
    moves = stats.norm.pdf(wrap(GRID[:, None] - GRID - rate), 0, step)
    fits = np.nan_to_num(stats.norm.pdf(wrap(ys[:, None] - GRID), 0, 0.2), nan=1.0)
    beliefs, later = [np.ones_like(GRID)], np.ones_like(GRID)
    for fit in fits:
        beliefs.append((belief := moves @ beliefs[-1] * fit) / belief.sum())
    beliefs = np.array(beliefs[1:])
    for row in reversed(range(len(ys) - 1 if smoothed else 0)):
        later = moves.T @ (fits[row + 1] * later / later.max())
        beliefs[row] *= later / (beliefs[row] @ later)
    mean = np.angle(beliefs @ np.exp(1j * GRID))
    return mean, np.sqrt(np.sum(beliefs * wrap(GRID - mean[:, None]) ** 2, 1))


ROUND_PI = wrap(np.pi + 0.2 * np.random.default_rng(0).normal(size=30))
SPINNING = wrap(2 + 0.9 * np.arange(1, 31) + 0.2 * np.random.default_rng(1).normal(size=30))
SPINNING[10:13] = np.nan
METHODS = {
    "EKF": kx.EKF(),
    "UKF": kx.UKF(),
    "parallel": kx.EKF(parallel=True),
    "particle": kx.ParticleFilter(8192),
    "PGM": kx.PGM(4096, 2),
    "cells": kx.CellKCQF(32768, 192),
    "KCQF": kx.KCQF(32768, "all"),
}


def assert_near(estimate, mean, std, tolerance=0.3):
    """Samples that have been resampled many times leave about a twentieth of a standard deviation."""
    assert np.abs(estimate.mean).max() <= np.float32(np.pi)
    np.testing.assert_array_less(np.abs(wrap(estimate.mean - mean)), tolerance * std)
    np.testing.assert_allclose(estimate.std, std, rtol=tolerance)
    assert estimate.ok.all()


@pytest.mark.optimised
@pytest.mark.long_except("EKF", "particle")
@pytest.mark.parametrize("name", METHODS)
def test_a_heading_near_pi_and_one_that_spins(name):
    for ys, rate in ((ROUND_PI, 0.0), (SPINNING, 0.9)):
        assert_near(kx.run(METHODS[name], model_of(rate), ys, key=KEY), *on_the_grid(ys, rate))


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["UKF", "parallel", "particle", "cells", "KCQF"])
def test_smoothers_work_round_the_circle(name):
    estimate = kx.smooth(METHODS[name], model_of(), ROUND_PI, key=KEY)
    estimate = dataclasses.replace(estimate, status=estimate.status & ~int(kx.Status.DEGENERATE))  # a long memory
    assert_near(estimate, *on_the_grid(ROUND_PI, smoothed=True), tolerance=0.4)


@pytest.mark.long
@pytest.mark.parametrize("name", ["EKF", "particle", "cells"])
def test_paths_and_simulations_stay_on_the_circle(name):
    paths = kx.sample_paths(METHODS[name], model_of(), ROUND_PI, n_paths=400, key=KEY)
    mean, std = on_the_grid(ROUND_PI, smoothed=True)
    assert np.abs(paths).max() <= np.float32(np.pi) and paths.min() < -3 and paths.max() > 3
    np.testing.assert_allclose(np.sqrt(np.mean(wrap(np.asarray(paths) - mean) ** 2, 0)), std, rtol=0.3)
    assert np.abs(kx.simulate(model_of(0.9), 30, key=KEY).states).max() <= np.float32(np.pi)


def drive(x, w, k, u):
    return {"heading": x["heading"] + w[0], "place": 0.8 * x["place"] + jnp.sin(x["heading"]) + w[1]}


def robot(heading):
    return kx.Model(
        {"heading": N(heading, std=0.3), "place": N(std=1.0)},
        lambda x, w, k, u: drive(x | {"heading": x["heading"] - heading}, w, k, u) | {"heading": x["heading"] + w[0]},
        N(0.0, std=[0.1, 0.3]),
        lambda x, k, u: jnp.array([jnp.sin(x["heading"] - heading), x["place"]]),
        N(0.0, std=[0.3, 0.5]),
        angles=["heading"] if heading else None,
    )


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [kx.CKF(), kx.ParticleFilter(512, ess_threshold=0), kx.CellKCQF(512, 16), kx.PGM(256, 1)]
    + [kx.KCQF(512, 2, window=1, per_component=True), kx.KCQF(512, 4, window=2, keep_samples=True)],
    ids=["CKF", "particle", "cells", "PGM", "per component", "KCQF"],
)
def test_a_narrow_posterior_across_the_cut_is_the_one_on_a_line(method):
    ys = np.random.default_rng(2).normal(size=(5, 2)) * [0.3, 0.5]
    across, plain = (kx.run(method, robot(heading), ys, key=KEY) for heading in (np.pi, 0.0))
    np.testing.assert_allclose(wrap(across.mean["heading"] - np.pi), plain.mean["heading"], atol=5e-3)
    np.testing.assert_allclose(across.cov, plain.cov, atol=2e-3)
    np.testing.assert_array_equal(across.status, plain.status)
    if across.posterior is not None:
        ours, theirs = (estimate.posterior.quantile([0.1, 0.9])["heading"] for estimate in (across, plain))
        np.testing.assert_allclose(wrap(ours - np.pi), theirs, atol=5e-3)
        assert (ours[:, 0] < ours[:, 1]).all()


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "method",
    [kx.KCQF(1024, 2, window=3), kx.KCQF(1024, "auto", 2), kx.CellKCQF(1024, 32)],
    ids=["KCQF", "auto", "cells"],
)
def test_samples_that_a_mesh_splits_share_one_cut(method):
    ys, mesh = np.stack([ROUND_PI[:5], np.full(5, np.nan)]), mesh_of((2,), ("samples",))
    whole, split = (kx.run_batch(method, model_of(), ys, key=KEY, mesh=mesh) for mesh in (None, mesh))
    np.testing.assert_allclose(wrap(split.mean - whole.mean), 0, atol=1e-3)
    np.testing.assert_allclose(split.std, whole.std, rtol=1e-3)
    assert (np.abs(wrap(whole.mean[0] - np.pi)) < 0.4).all() and (whole.std[0] < 0.3).all()
    np.testing.assert_allclose(whole.std[1], np.pi / 3**0.5, rtol=0.15)  # with no reading, all headings are alike


@pytest.mark.long
def test_the_gradient_does_not_feel_the_cut():
    def score(step, start):
        model = model_of(step=step, prior=N(start, std=0.3))
        return kx.log_likelihood(kx.UKF(), model, wrap(ROUND_PI - np.pi) + start)

    slope = jax.jit(jax.grad(score))
    np.testing.assert_allclose(slope(0.05, np.pi), slope(0.05, 0.0), rtol=1e-3)


def test_metrics_and_plots_take_the_short_way():
    estimate = kx.Estimate(jnp.array([3.1, -3.1]), jnp.full(2, 0.01), jnp.zeros(2, int), angles=(0,))
    truth, error = np.array([-3.1, 3.1]), 2 * np.pi - 6.2
    assert kx.metrics.mean_rms_error(estimate, truth) == pytest.approx(error, abs=1e-5)
    np.testing.assert_allclose(kx.metrics.nees(estimate, truth), error**2 / 0.01, rtol=1e-3)
    assert kx.metrics.coverage(jax.jit(lambda same: same)(estimate)[:], truth) == 1
    assert all(np.ptp(line.get_ydata()) < 0.1 for line in kx.plot.estimate(estimate, truth).lines)


def test_angles_are_named_or_numbered_and_add_no_leaf():
    def angles(names):
        initial = {"pose": N(jnp.zeros(3), std=1.0), "arm": {"joints": jnp.zeros(2)}}
        return kx.Model(initial, turn, N(std=1.0), compass, N(std=1.0), angles=names)

    assert angles(["arm.joints", "pose_2"]).angles == (0, 1, 4) and angles([-1, 0]).angles == (0, 4)
    assert len(jax.tree.leaves(angles("pose"))) == len(jax.tree.leaves(angles(None)))
    for wrong in (["heading"], [5], [0.5]):
        with pytest.raises(ValueError, match="angles must hold indices below 5, or names among"):
            angles(wrong)
