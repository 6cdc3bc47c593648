"""The loss on the true state, and training on it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.metrics import negative_log_density

from .. import linear
from ..linear import KEY

SYSTEM, MODEL = linear.vector()


def test_from_the_moments_it_is_the_gaussians_and_skips_what_is_not_known():
    estimate, states = kx.run(kx.EKF(), MODEL, SYSTEM.readings()), np.random.default_rng(0).normal(size=(12, 2))
    states[2], states[5, 0] = np.nan, np.nan
    expected = [
        -stats.multivariate_normal(mean[known], cov[known][:, known]).logpdf(x[known]) if known.any() else 0
        for mean, cov, x, known in zip(
            np.array(estimate.mean), np.array(estimate.cov), states, ~np.isnan(states), strict=True
        )
    ]
    np.testing.assert_allclose(negative_log_density(estimate, states, per_step=True), expected, rtol=1e-4)
    assert negative_log_density(estimate, states) == pytest.approx(sum(expected) / 11, rel=1e-4)
    gradient = jax.grad(negative_log_density, allow_int=True)(estimate, states)
    assert (
        np.isfinite(gradient.cov).all()
        and not gradient.mean[2].any()
        and gradient.mean[5, 1] != 0 == gradient.mean[5, 0]
    )


def test_angles_exact_states_and_failures():
    ok = jnp.zeros(1, jnp.int32)
    heading = kx.Estimate(jnp.array([3.1]), jnp.array([0.01]), ok, angles=(0,))
    assert negative_log_density(heading, [-3.1]) == pytest.approx(-stats.norm.logpdf(2 * np.pi - 6.2, 0, 0.1), rel=1e-3)
    certain = kx.Estimate(jnp.ones((1, 2)), jnp.zeros((1, 2, 2)), ok)
    assert negative_log_density(certain, [[1, 1]]) < 0 < 1e6 < negative_log_density(certain, [[1, 2]]) < np.inf
    assert negative_log_density(kx.Estimate(jnp.array([np.nan]), jnp.ones(1), ok), [0.0]) == np.inf
    with pytest.warns(kx.FilterWarning, match="states is NaN throughout"):
        assert negative_log_density(heading, [np.nan]) == 0
    with pytest.raises(ValueError, match="holds no samples"):
        negative_log_density(heading, [0.0], from_samples=True)
    with pytest.raises(ValueError, match=r"states must have the estimate's shape, \(1, 2\)"):
        negative_log_density(certain, [0.0])


def test_from_the_samples_it_is_a_density_with_both_peaks():
    """The sign is never read, so the exact posterior is known on a grid."""
    model = kx.Model(0.0, lambda x, w, k, u: w, kx.Normal(std=2.0), lambda x, k, u: abs(x), kx.Normal(std=0.5))
    estimate = kx.run(kx.ParticleFilter(8192, keep_samples=True), model, [2.0], key=KEY)
    grid, spacing = np.linspace(-12, 12, 481, retstep=True)
    found = np.exp(-jax.vmap(lambda x: negative_log_density(estimate, x[None]))(jnp.asarray(grid)))
    exact = stats.norm.pdf(grid, 0, 2) * stats.norm.pdf(2, abs(grid), 0.5)
    assert found.sum() * spacing == pytest.approx(1, abs=1e-3)
    assert abs(found - exact / exact.sum() / spacing).sum() * spacing < 0.15  # the Gaussian's distance is 0.9
    assert negative_log_density(estimate, [0.0], from_samples=False) < negative_log_density(estimate, [0.0]) - 2


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"per_component": True}, {"per_component": True, "keep_cov": False}])
def test_samples_of_a_gaussian_give_about_its_loss(options):
    estimate = kx.run(kx.KCQF(16384, 2, keep_samples=True, **options), MODEL, SYSTEM.readings(), key=KEY)
    states = np.array(estimate.mean + estimate.std)
    states[3, 0] = np.nan
    losses = [negative_log_density(estimate, states, from_samples=choice) for choice in (True, False)]
    assert losses[0] == pytest.approx(float(losses[1]), abs=0.15)


def walk(r):
    return kx.systems.linear(0.9, 0.5, 1.0, r, initial=kx.Normal(var=1.0))


@pytest.mark.long
@pytest.mark.optimised
def test_fit_minimises_the_loss_on_the_states():
    truth = kx.simulate(walk(2.0), 50, runs=16, key=KEY)
    states = np.where(np.arange(50) % 3, np.nan, truth.states)
    result = kx.fit(kx.EKF(), walk, 0.3, truth.measurements, batched=True, states=states)
    grid = np.linspace(1, 4, 61)
    loss = lambda r: negative_log_density(kx.run_batch(kx.EKF(), walk(r), truth.measurements), states)
    losses = jax.jit(jax.vmap(loss))(grid)
    assert result.params == pytest.approx(grid[losses.argmin()], abs=0.05)
    assert result.losses[-1] == pytest.approx(float(losses.min()), abs=1e-4)
    with pytest.raises(ValueError, match=r"states must have the estimate's shape, \(16, 50\)"):
        kx.fit(kx.EKF(), walk, 0.3, truth.measurements, batched=True, states=states[0])


@pytest.mark.long
@pytest.mark.optimised
def test_fit_trains_a_sensor_that_is_not_normalised():
    truth = kx.simulate(walk(0.5), 30, runs=64, key=KEY)

    def build(params):
        closeness = lambda predicted, y, k, u: -((y - predicted) ** 2) / (2 * jnp.exp(params["log_r"]))
        return walk(kx.noise.LogDensity(closeness, encoder=lambda y: params["gain"] * y["volts"]))

    ys, start = {"volts": truth.measurements / 3}, {"gain": 1.0, "log_r": 1.0}
    found = kx.fit(kx.ParticleFilter(256), build, start, ys, key=KEY, batched=True, batch_size=16, states=truth).params
    assert found["gain"] == pytest.approx(3, rel=0.1) and np.exp(found["log_r"]) == pytest.approx(0.5, rel=0.3)
