import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from benchmarks.particle_filters import on_lorenz63

from .. import linear
from ..linear import KEY, Linear, assert_mean_is, autoregressive, white


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="jitter must be a share"):
        kx.ParticleFilter(10, jitter=1.5)
    with pytest.raises(ValueError, match='jitter must be 0 with proposal="smoothed"'):
        kx.ParticleFilter(10, proposal="smoothed", jitter=0.4)
    counts = kx.Model(
        {"n": 0}, lambda x, w, k, u: x, kx.Normal(std=1.0), lambda x, k, u: 1.0 * x["n"], kx.Normal(std=1.0)
    )
    with pytest.raises(ValueError, match="only integers and bools"):
        kx.run(kx.ParticleFilter(10, jitter=0.4), counts, [1.0], key=KEY)


@pytest.mark.long
def test_the_cloud_keeps_its_moments_its_counts_and_its_angles():
    """The first row ties the level to the count and to the angle. The second only shows the jittered cloud."""

    def move(x, w, k, u):
        return x | {"level": x["level"] + (k == 0) * (2 * x["count"] - 5 * jnp.sin(x["angle"]))}

    start = {"angle": kx.Normal(3.1, std=0.2), "count": kx.Poisson(3.0), "level": kx.Normal(std=1.0)}
    model = kx.Model(start, move, kx.Normal(std=0.0), lambda x, k, u: x["level"], kx.Normal(std=4.0), angles="angle")
    method = kx.ParticleFilter(2000, ess_threshold=1, jitter=0.8, keep_samples=True)
    found = kx.run_batch(method, model, np.tile([8.0, np.nan], (40, 1)), key=KEY)
    samples = jax.tree.map(lambda leaf: np.asarray(leaf[0, 1]), found.posterior.samples)
    assert len(np.unique(samples["level"])) > 1990 and (samples["count"] % 1 == 0).all()
    assert_mean_is(found.cov[:, 1] - found.cov[:, 0], 0)
    assert_mean_is(found.mean["level"][:, 1] - found.mean["level"][:, 0], 0)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize(
    "settings, lasting", [({}, False), ({}, True), ({"proposal": "linearised"}, True), ({"gaussian": [1]}, True)]
)
def test_a_constant_is_not_lost(settings, lasting):
    """Jitter keeps two moments but not the cloud's shape, so the Kalman filter's answer holds only roughly."""
    steps, moves, sensors = 40, np.diag([1.0, 0.5]), np.eye(2)
    errors = np.kron(autoregressive([0.9], 0.1, steps), np.eye(2)) if lasting else white(0.1 * np.eye(2), steps)
    system, fresh = Linear(moves, sensors, white(np.diag([0, 0.1]), steps), errors), kx.Normal(jnp.zeros(2), var=0.1)
    model = system.model(kx.Normal(0.0, var=jnp.array([0, 0.1])), kx.noise.AR([0.9], fresh) if lasting else fresh)
    ys = system.readings()
    method = kx.ParticleFilter(2000, jitter=0.4, keep_samples=True, **settings)
    found = kx.run_batch(method, model, np.tile(ys, (20, 1, 1)), key=KEY)
    mean, cov = system.condition(ys, linear.everything_so_far(ys))
    assert len(np.unique(found.posterior.samples[0, -1, :, 0])) > 1900
    stds = np.sqrt(np.diag(cov[-1]))
    np.testing.assert_allclose((found.mean[:, -1].mean(0) - mean[-1]) / stds, 0, atol=0.2)
    np.testing.assert_allclose(found.std[:, -1].mean(0), stds, rtol=0.15)


@pytest.mark.long
@pytest.mark.optimised
def test_lorenz63_is_followed_and_the_warning_names_the_cure():
    assert on_lorenz63(0.4, runs=2, rows=400)[0].max() < 0.4
    with pytest.warns(kx.FilterWarning, match="DEGENERATE.*jitter="):
        assert on_lorenz63(0.0, runs=2, rows=400)[0].min() > 1
