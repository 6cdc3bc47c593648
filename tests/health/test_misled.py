"""A Gaussian filter that a noise's shape has misled says so, and every call passes a filter's flags on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from benchmarks.exact import scalar_grid_filter

from ..linear import KEY

N, MISLED, GRID = kx.Normal, kx.Status.MISLED, np.linspace(-30, 30, 1501)


def walk(x, w, k, u):
    return x + w


def itself(x, k, u):
    return x


def level(noise, step=None):
    return kx.Model(N(std=1.0), walk, N(std=0.3) if step is None else step, itself, noise)


def spike(height):
    return np.where(np.arange(40) == 20, height, 0.0)


GLITCHES = kx.Mixture([0.98, 0.02], [N(std=0.5), N(std=8.0)])
CASES = {
    "StudentT": (kx.StudentT(3.0, 0.0, 1.0), stats.t(3).pdf, 50.0),
    "Mixture": (GLITCHES, lambda v: 0.98 * stats.norm.pdf(v, 0, 0.5) + 0.02 * stats.norm.pdf(v, 0, 8), -5.0),
    "Laplace": (kx.Laplace(0.0, 1.0), stats.laplace.pdf, 9.0),
}


@pytest.mark.long_except("EKF-StudentT")
@pytest.mark.parametrize("name, case", [*(("EKF", case) for case in CASES), ("UKF", "Mixture"), ("PGM", "StudentT")])
def test_an_outlier_that_drags_the_estimate_is_flagged_until_it_has_faded(name, case):
    (noise, density, height), method = CASES[case], {"EKF": kx.EKF(), "UKF": kx.UKF(), "PGM": kx.PGM(2048, 1)}[name]
    ys, moves = spike(height), stats.norm.pdf(GRID[:, None] - GRID, 0, 0.3)
    mean, std, _ = scalar_grid_filter(GRID, stats.norm.pdf(GRID), moves, density(ys[:, None] - GRID))
    with pytest.warns(kx.FilterWarning, match="MISLED at steps 20, .*ParticleFilter"):
        estimate = kx.run(method, level(noise), ys, key=KEY)
    far_off = np.abs(estimate.mean - mean) > std
    assert far_off[20] and not (far_off & estimate.ok).any() and estimate.ok[:20].all()


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        level(kx.noise.Sum(kx.noise.AR([0.5], N(std=0.2)), kx.StudentT(3.0, 0.0, 1.0))),
        level(N(std=1.0), kx.StudentT(3.0, 0.0, 0.2)),
    ],
    ids=["beside memory", "in the process"],
)
def test_a_far_reading_is_flagged_where_only_the_moments_are_known(model):
    status = kx.run(kx.EKF(), model, spike(20.0)).status
    assert not status[:20].any() and status[20] & MISLED and status[21:23].all()


@pytest.mark.long
def test_the_flag_is_the_same_online_and_in_parallel():
    model, ys = level(GLITCHES), spike(-5.0)
    wanted, state = kx.run(kx.EKF(), model, ys).status, kx.start(kx.EKF(), model)
    assert (wanted & MISLED).astype(bool).sum() > 2 and not wanted[-1]
    for y, status in zip(ys, wanted, strict=True):
        state, latest = kx.step(kx.EKF(), model, state, y)
        assert latest.status == status
    np.testing.assert_array_equal(kx.run(kx.EKF(parallel=True), model, ys).status, wanted)
    assert kx.smooth(kx.EKF(), model, ys).status[19] & MISLED


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "noise",
    [
        kx.Uniform(-1.0, 1.0),
        kx.StudentT(30.0, 0.0, 1.0),
        kx.noise.Reading(lambda x, k, u: kx.Poisson(30 * jnp.exp(-x / 9))),
    ],
    ids=["Uniform", "StudentT", "Poisson"],
)
def test_few_steps_that_are_right_are_flagged(noise):
    model = level(noise)
    ys = kx.simulate(model, 50, runs=400, key=KEY).measurements
    estimate, reference = (kx.run_batch(method, model, ys, key=KEY) for method in (kx.EKF(), kx.ParticleFilter(2048)))
    is_right = np.abs(estimate.mean - reference.mean) < 0.2 * reference.std
    assert is_right.mean() > 0.5 and (is_right & ~estimate.ok).mean() < 0.002


@pytest.mark.long
def test_fit_and_uncertainty_pass_on_the_filters_flags():
    def build(params):
        return kx.Model(N(1e6, std=1.0), walk, N(std=jnp.exp(params)), itself, N(std=0.1))

    random = np.random.default_rng(0)
    ys = 1e6 + np.cumsum(0.003 * random.normal(size=300)) + 0.1 * random.normal(size=300)
    with pytest.warns(kx.FilterWarning, match="(?s)at the fitted parameters.*COARSE"):
        params = kx.fit(kx.EKF(), build, -4.0, ys, steps=40).params
    with pytest.warns(kx.FilterWarning, match="COARSE"):
        kx.uncertainty(kx.EKF(), build, params, ys)
    errors = jax.jit(lambda params: kx.uncertainty(kx.EKF(), build, params, ys))(params)
    assert not errors.ok and (errors.status & kx.Status.COARSE).all()


@pytest.mark.long
def test_a_forecast_passes_on_the_flags_of_its_data():
    with pytest.warns(kx.FilterWarning, match="BAD_READING at step 1"):
        assert kx.forecast(kx.EKF(), level(N(std=1.0)), [0.0, np.inf, 0.0], steps=2).ok.all()
    ahead = kx.forecast(kx.ParticleFilter(64), level(N(std=1e-3)), [0.0], steps=2, key=KEY)
    assert (ahead.status & kx.Status.COLLAPSED).all()
