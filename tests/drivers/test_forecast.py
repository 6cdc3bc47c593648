"""The readings to come, against exact conditioning and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.noise import Reading, Sum, Switching

from .. import linear
from ..linear import KEY
from ..particles.test_proposals import with_memory

METHODS = linear.METHODS | {
    "KCQF": kx.KCQF(16384, "all"),
    "cells": kx.CellKCQF(8192, 128),
    "particle": kx.ParticleFilter(8192),
    "PGM": kx.PGM(4096, 1),
    "guided": kx.ParticleFilter(8192, proposal="linearised"),
    "Kalman in each": kx.ParticleFilter(2048, gaussian=[0]),
    "density": kx.UKF(update="density"),
}


@pytest.mark.long_except("with_memory-EKF", "vector-particle")
@pytest.mark.parametrize(
    "make, name",
    [(linear.vector, name) for name in METHODS if name != "density"]  # which is the UKF under Gaussian noise
    + [(with_memory, name) for name in METHODS],
)
def test_the_moments_and_quantiles_of_a_linear_model(make, name):
    (system, model), method = make(), METHODS[name]
    ys = system.readings()[:2]
    gain = np.linalg.solve(system.yy[:4, :4], system.yy[:4, 4:8]).T
    mean, cov = (gain @ ys.ravel()).reshape(2, 2), system.yy[4:8, 4:8] - gain @ system.yy[:4, 4:8]
    std, ahead = np.sqrt(np.diag(cov)).reshape(2, 2), kx.forecast(method, model, ys, steps=2, key=KEY, readings=True)
    if name == "cells" and make is with_memory:  # two components and three memories are too much for so few cells
        assert (ahead.status & kx.Status.WIDE_CELLS).all()
        return
    error = 1e-4 if ahead.ess is None else float(ahead.ess.min()) ** -0.5
    np.testing.assert_array_less(abs(ahead.mean - mean), 5 * error * std)
    np.testing.assert_allclose(ahead.cov, [cov[:2, :2], cov[2:, 2:]], atol=5 * 2**0.5 * error * cov.max())
    # The standard error of the 90% quantile is 1.7 of the mean's.
    np.testing.assert_array_less(abs(ahead.posterior.quantile(0.9) - mean - 1.2816 * std), 8.5 * (error + 0.011) * std)
    assert ahead.ok.all()


def still(errors, read=lambda x, k, u: x):
    return kx.Model(kx.Normal(1.0, std=0.5), lambda x, w, k, u: x + w, kx.Normal(std=0.0), read, errors)


@pytest.mark.long_except("density")
@pytest.mark.parametrize("name", ["density", "EKF", "particle", "cells"])
def test_counts_by_name(name):
    model = still(Reading(lambda x, k, u: {"cases": kx.Poisson(jnp.exp(x))}))
    ahead = kx.forecast(METHODS[name], model, {"cases": [np.nan]}, steps=1, key=KEY, readings=True)
    mean, rates = np.exp(1.125), np.exp(stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000, 1, 0.5))
    np.testing.assert_allclose(ahead.mean["cases"], mean, rtol=0.03)
    np.testing.assert_allclose(ahead.std["cases"] ** 2, mean + mean**2 * np.expm1(0.25), rtol=0.06)
    below = stats.poisson.cdf(np.arange(6)[:, None], rates).mean(1)
    np.testing.assert_array_equal(ahead.posterior.quantile((below[1:] + below[:-1]) / 2)["cases"][0], np.arange(1, 6))


@pytest.mark.long
@pytest.mark.parametrize("name", ["density", "particle", "Kalman in each"])
def test_a_reflection_is_expected_to_last(name):
    errors = Switching([[0.95, 0.05], [0.2, 0.8]], [kx.Normal(std=1.0), kx.Normal(100.0, std=1.0)])
    ahead = kx.forecast(METHODS[name], still(Sum(errors, kx.Normal(std=0.1))), [101.0], steps=2, key=KEY, readings=True)
    np.testing.assert_allclose(ahead.mean, 1 + 100 * np.array([0.8, 0.8**2 + 0.2 * 0.05]), atol=0.05)
    np.testing.assert_allclose(ahead.posterior.quantile([0.1, 0.6])[0], [1, 101], atol=0.25)


@pytest.mark.long
def test_a_noise_with_no_variance_still_has_quantiles():
    ahead = kx.forecast(METHODS["density"], still(kx.StudentT(1.0, 0.0, 30.0)), [np.nan], steps=1, readings=True)
    assert ahead.cov[0] == np.inf and ahead.posterior.quantile(0.75)[0] == pytest.approx(31, abs=4.5)


class MyKCQF(kx.KCQF):
    pass


class MyCells(kx.CellKCQF):
    pass


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [MyKCQF(2048, 1), MyCells(2048, 16), kx.KCQF(2048, 1, per_component=True)],
    ids=["a subclass", "a subclass of the cells", "per component"],
)
def test_the_readings_ahead_keep_two_peaks(method):
    peaks = kx.Mixture([1, 1], [kx.Normal([-3.0, 0.0], std=0.3), kx.Normal([3.0, 0.0], std=0.3)])
    model = kx.Model(np.zeros(2), lambda x, w, k, u: w, peaks, lambda x, k, u: x[0], kx.Normal(std=0.3))
    posterior = kx.forecast(method, model, [3.0], steps=1, key=KEY, readings=True).posterior
    assert posterior.expectation(lambda y: abs(y) < 1) < 0.005  # one Gaussian would put 26% there
