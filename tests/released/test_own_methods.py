"""Methods that users write: from nothing, or on top of the package's own."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax.method import Method

from .. import linear
from ..linear import A2, H2, KEY, METHODS, Q2, R2, assert_same
from ..test_diagnostics import standardised_innovations

SYSTEM, MODEL = linear.vector()
YS = SYSTEM.readings(gaps=0.2)


class Textbook(Method):
    """The Kalman filter of `linear.vector`, with no more hooks and no more results than a method must have."""

    random = False

    def start(self, system, key, u):
        return jnp.zeros(2), jnp.eye(2)

    def step(self, system, carry, y, row, u):
        mean, cov, read = A2 @ carry[0], A2 @ carry[1] @ A2.T + Q2, ~jnp.isnan(y)
        sensor, noise = H2 * read[:, None], jnp.where(read[:, None] & read[None], R2, jnp.eye(2))
        gain = cov @ sensor.T @ jnp.linalg.inv(sensor @ cov @ sensor.T + noise)
        mean, cov = mean + gain @ (jnp.nan_to_num(y) - sensor @ mean), cov - gain @ sensor @ cov
        return (mean, cov), kx.Estimate(mean, cov, jnp.int32(0))


def test_start_and_step_are_enough_for_a_likelihood_and_a_diagnosis():
    exact = SYSTEM.log_density(YS, linear.everything(YS)[0])
    assert kx.log_likelihood(Textbook(), MODEL, YS) == pytest.approx(exact, abs=1e-3)
    assert kx.log_likelihood(Textbook(), MODEL, [YS, YS], batched=True)[1] == pytest.approx(exact, abs=1e-3)
    residuals = kx.diagnose(Textbook(), MODEL, YS).residuals
    np.testing.assert_allclose(residuals, standardised_innovations(SYSTEM, YS), atol=1e-4)
    assert kx.run(Textbook(), MODEL, YS).log_likelihood is None


def test_moments_cannot_predict_noise_with_memory():
    model = SYSTEM.model(MODEL.process_noise, kx.noise.AR([0.5], kx.Normal(jnp.zeros(2), std=1.0)))
    for call in (kx.log_likelihood, kx.diagnose):
        with pytest.raises(TypeError, match="Textbook does not.*white measurement_noise"):
            call(Textbook(), model, YS)


class Rebuilt(Method):
    """Keeps only the fields that the manual promises of another method's step."""

    inner: Method

    def start(self, system, key, u):
        return self.inner.start(system, key, u)

    def step(self, system, carry, y, row, u):
        carry, estimate = self.inner.step(system, carry, y, row, u)
        return carry, kx.Estimate(estimate.mean, estimate.cov, estimate.status)


@pytest.mark.parametrize("name", ["KCQF", "cells", "particle"])
def test_a_step_tells_its_own_faults_to_whoever_calls_it(name):
    ys = np.where(np.arange(12)[:, None] == 11, 1e6, YS)
    status = kx.run(Rebuilt(METHODS[name]), MODEL, ys, key=KEY).status
    assert (status & kx.Status.IMPOSSIBLE != 0).tolist() == [False] * 11 + [True]


class Centred(kx.EKF):
    def filter(self, system, ys, inputs, key):
        estimate = super().filter(system, ys, inputs, key)
        return dataclasses.replace(estimate, mean=estimate.mean - estimate.mean.mean(0, keepdims=True))


def test_a_subclass_sees_the_rows_as_they_are_at_any_number_of_lengths():
    for length in range(8, 13):
        plain = kx.run(kx.EKF(), MODEL, YS)[:length]
        expected = dataclasses.replace(plain, mean=plain.mean - plain.mean.mean(0, keepdims=True))
        assert_same(kx.run(Centred(), MODEL, YS[:length]), expected)
