"""Methods that users write: from nothing, or on top of the package's own."""

import dataclasses
import traceback
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax.estimate import Filtered
from kcqf_jax.method import Method, PathSampler, PredictsReadings, Preparable, Smoother, Stepwise
from kcqf_jax.method.abilities import Wrapper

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


class Backwards(Textbook):
    """As a released method would, it has the hook and not the base class."""

    def smooth(self, system, ys, inputs, key):
        return self.filter(system, ys, inputs, key)[::-1]


def test_a_method_shows_what_it_can_do():
    assert isinstance(Backwards(), Smoother) and not isinstance(Backwards(), PathSampler | Preparable)
    assert not isinstance(Textbook(), Smoother) and not isinstance(METHODS["PGM"], Smoother)
    assert_same(kx.smooth(Backwards(), MODEL, YS), kx.run(Textbook(), MODEL, YS)[::-1])
    with pytest.raises(TypeError, match="must be able to draw paths, but Backwards cannot"):
        kx.sample_paths(Backwards(), MODEL, YS, n_paths=2, key=KEY)
    with pytest.raises(TypeError, match="abstract"):
        type("Boastful", (Textbook, Smoother), {})()


@pytest.mark.long
def test_a_users_method_that_is_stepwise_shares_programs_and_ensembles():
    padded = []

    class Promising(Textbook, Stepwise):
        def start(self, system, key, u):
            padded.append(system.data_rows is not None)
            return super().start(system, key, u)

    whole = kx.run(Textbook(), MODEL, YS)
    for length in range(5, 11):
        assert_same(kx.run(Promising(), MODEL, YS[:length]), whole[:length])
    assert padded == [False] * 3 + [True]
    for bases, is_shared in (((kx.KCQF,), False), ((kx.KCQF, Stepwise), True)):
        start = partial(kx.start, type("Own", bases, {})(64), MODEL, key=KEY, runs=3)
        assert jax.eval_shape(start).shared == is_shared


class Following(Wrapper, PredictsReadings):
    def readings_ahead(self, *arguments):
        return self.method.readings_ahead(*arguments)


@pytest.mark.long
def test_a_users_method_can_forecast_readings_under_memory():
    model = SYSTEM.model(MODEL.process_noise, kx.noise.AR([0.5], kx.Normal(jnp.zeros(2), std=1.0)))
    ahead = partial(kx.forecast, model=model, ys=YS, steps=2, readings=True)
    assert_same(ahead(Following(kx.EKF())), ahead(kx.EKF()))
    with pytest.raises(TypeError, match="PredictsReadings"):
        ahead(Wrapper(kx.EKF()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bounds(Filtered):
    lower: jax.Array
    upper: jax.Array
    status: jax.Array

    def in_users_shapes(self, layout, angles):
        return Bounds(layout.unpack(self.lower), layout.unpack(self.upper), self.status)


class Tolerance(Textbook):
    def step(self, system, carry, y, row, u):
        return carry, Bounds(y - 1, y + 1, jnp.int32(0))


def test_a_result_needs_no_moments():
    ys = np.array([[0.0, 1.0], [np.inf, 2.0]])
    batch = kx.run_batch(Tolerance(), MODEL, ys[None])
    for result in (batch[0], kx.advance(Tolerance(), MODEL, kx.start(Tolerance(), MODEL), ys)[1]):
        assert result.upper[0].tolist() == [1, 2] and result.status.tolist() == [0, kx.Status.BAD_READING]


def test_the_way_from_run_to_a_step_is_short():
    package, found = Path(kx.__file__).parent, []

    class Telling(kx.EKF):
        def step(self, *arguments):
            found.extend(frame.name for frame in traceback.extract_stack() if package in Path(frame.filename).parents)
            return super().step(*arguments)

    kx.run(Telling(), MODEL, YS)
    assert found[0] == "run" and len(found) <= 9, found
