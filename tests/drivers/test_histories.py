"""Whole paths, and the particle filter's smoother, against exact answers."""

import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from benchmarks import problems
from benchmarks.exact import distance
from kcqf_jax.noise import AR

from .. import linear
from ..linear import KEY

STEPS = 6
SYSTEM = linear.Linear(0.9, 1.0, linear.autoregressive([0.6], 0.2, STEPS), linear.white(2.0, STEPS))
MODEL = SYSTEM.model(AR([0.6], kx.Normal(var=0.2)), kx.Normal(var=2.0))
YS = np.array([0.5, np.nan, 1.5, 2.0, 0.3, -0.8])[:, None]


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [kx.UKF(), kx.ParticleFilter(50_000), kx.KCQF(100_000, 2), kx.CellKCQF(50_000, 512)],
    ids=lambda m: type(m).__name__,
)
def test_paths_have_the_exact_covariance_between_steps(method):
    paths, status = kx.sample_paths(method, MODEL, YS, n_paths=3000, key=KEY, with_status=True)
    read = ~np.isnan(YS[:, 0])
    gain = np.linalg.solve(SYSTEM.yy[np.ix_(read, read)], SYSTEM.xy[:, read].T).T
    deviations, cov = paths[..., 0] - (gain @ YS[read, 0])[None], SYSTEM.xx - gain @ SYSTEM.xy[:, read].T
    linear.assert_mean_is(deviations, 0, sigmas=5)
    linear.assert_mean_is(deviations[:, :, None] * deviations[:, None], cov, sigmas=5)
    assert paths.shape == (3000, STEPS, 1) and not status.any()


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.KCQF(500), kx.ParticleFilter(500)], ids=["KCQF", "particle"])
def test_paths_that_rest_on_few_trajectories_are_flagged(method):
    with pytest.warns(kx.FilterWarning, match="(COLLAPSED|DEGENERATE) at steps 0, 1, 2"):
        kx.sample_paths(method, kx.systems.local_level(), kx.systems.nile_flow()[1], n_paths=10, key=KEY)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("problem", [problems.nile, problems.volatility])
def test_the_particle_smoother_is_near_the_exact_one(problem):
    model, ys, (mean, std, _) = problem(smoothed=True)
    estimate = kx.smooth(kx.ParticleFilter(8192), model, ys, key=KEY)
    assert distance(estimate, mean, std) < 0.12 and estimate.ok.mean() > 0.97
    assert np.sqrt(np.mean(np.log(estimate.std / std) ** 2)) < 0.1


@pytest.mark.long
def test_the_particle_smoother_takes_memory_and_keeps_its_samples():
    estimate = kx.smooth(kx.ParticleFilter(20_000, keep_samples=True), MODEL, YS, key=KEY)
    linear.assert_within_monte_carlo_error(estimate, *SYSTEM.condition(YS, linear.everything(YS)), inflation=1.5)
    np.testing.assert_allclose(estimate.posterior.expectation(lambda x: x), estimate.mean, atol=1e-5)


@pytest.mark.long
def test_a_smoothed_step_is_right_or_flagged_where_ancestry_collapses():
    """The state hardly moves, so the late, sharp readings matter to every step."""
    sensor = lambda predicted, k, u: kx.Normal(std=jnp.where(k > 150, 0.01, 3.0))
    model = kx.Model(kx.Normal(std=1.0), lambda x, w, k, u: x + w, kx.Normal(std=0.01), lambda x, k, u: x, sensor)
    ys = kx.simulate(model, 200, key=KEY).measurements
    exact, ours = kx.smooth(kx.EKF(), model, ys), kx.smooth(kx.ParticleFilter(500), model, ys, key=KEY)
    wrong = (abs(ours.mean - exact.mean) > exact.std) | (abs(np.log(ours.std / exact.std)) > 0.7)
    assert (ours.status[:100] & kx.Status.DEGENERATE).all() and not (wrong & ours.ok).any()
