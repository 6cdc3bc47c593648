"""The array code under the particle filter, against NumPy and JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from kcqf_jax._support.forms import CPU, GPU
from kcqf_jax._support.normals import standard_normal
from kcqf_jax.kernels import resampling
from kcqf_jax.particles.least_squares import GivenReadings

from ..linear import KEY


@pytest.mark.parametrize("shape", [(), (33, 3)])
def test_normal_draws_are_those_of_jax(shape):
    np.testing.assert_allclose(standard_normal(KEY, shape), jax.random.normal(KEY, shape), rtol=1e-6)


@pytest.mark.parametrize(
    "samples, form, most_as_floats", [(1, CPU, 9999), (32, CPU, 9999), (1100, CPU, 9999), (70, CPU, 9), (70, GPU, 9999)]
)
def test_systematic_resampling_is_a_search_of_the_running_sum(samples, form, most_as_floats, monkeypatch):
    monkeypatch.setattr(resampling, "_MOST_COUNTED_AS_FLOATS", most_as_floats)
    weights = np.random.default_rng(0).integers(4, size=samples) + (np.arange(samples) == samples // 2)
    points = (np.arange(samples) + float(jax.random.uniform(KEY))) * weights.sum() / samples
    found = jax.jit(lambda weights: resampling.systematic(KEY, weights, form))(jnp.asarray(weights, float))
    np.testing.assert_array_equal(found, np.searchsorted(np.cumsum(weights), points, side="right"))


@pytest.mark.long_except("2-4-5")
@pytest.mark.parametrize("channels, size, matrices", [(2, 4, 5), (2, 4, 1), (10, 9, 5), (10, 9, 1)])
def test_the_posterior_of_the_normals_is_the_kalman_update(channels, size, matrices):
    random = np.random.default_rng(0)
    slopes, readings = 30 * random.normal(size=(channels, size, matrices)), 30 * random.normal(size=(channels, 5))

    @jax.jit
    def found(slopes, readings):
        posterior = GivenReadings.of(slopes, readings)
        return posterior.at(0.0), posterior.standardised(posterior.at(1.0)), posterior.factor

    means, ones, factors = found(slopes, readings)
    precision = np.eye(size) + slopes[..., -1].T @ slopes[..., -1]
    np.testing.assert_allclose(means[:, -1], np.linalg.solve(precision, slopes[..., -1].T @ readings[:, -1]), atol=1e-4)
    np.testing.assert_allclose(factors[..., -1], np.linalg.cholesky(precision).T, atol=1e-3)
    np.testing.assert_allclose(ones, 1, atol=1e-3)
