"""Sensors that are any function of the prediction and the reading, and readings of any shape."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx

from .. import linear
from ..linear import KEY, METHODS, assert_same, assert_within_monte_carlo_error

SYSTEM, GAUSSIAN = linear.vector()
YS = SYSTEM.readings()
YS[[3, 4, 9]] = np.nan
READ = ~np.isnan(YS[:, 0])
CONSTANT = 7.0  # that the sensor adds to each reading's log density
NEVER_RESAMPLING = kx.ParticleFilter(512, ess_threshold=0)  # rounding could change an ancestor
SAMPLING = {"particle": kx.ParticleFilter(4096), "cells": kx.CellKCQF(16384, 128), "KCQF": kx.KCQF(16384, 2)}


def gaussian(predicted, y, k, u):
    return jax.scipy.stats.multivariate_normal.logpdf(y, predicted, jnp.asarray(linear.R2)) + CONSTANT


def scored(f=gaussian, **options):
    return SYSTEM.model(GAUSSIAN.process_noise, kx.noise.LogDensity(f, **options))


def latest(count, row):
    return [(r, c) for r in np.flatnonzero(READ[: row + 1])[-count:] for c in range(2)]


@pytest.mark.parametrize("name", SAMPLING)
def test_a_gaussian_sensor_gives_the_kalman_filter(name):
    keys = [latest(2, row) for row in range(12)] if name == "KCQF" else linear.everything_so_far(YS)
    estimate = kx.run(SAMPLING[name], scored(), YS, key=KEY)
    assert_within_monte_carlo_error(estimate, *SYSTEM.condition(YS, keys), inflation=1 if name == "KCQF" else 1.5)
    assert estimate.ok.all()
    older = [[key for key in own if key[0] < row] for row, own in enumerate(keys)]
    exact = [SYSTEM.log_density(YS, a) - SYSTEM.log_density(YS, b) for a, b in zip(keys, older, strict=True)]
    error = estimate.log_likelihood - np.where(READ, np.array(exact) + CONSTANT, 0)
    np.testing.assert_array_less(abs(error), 6 / estimate.ess**0.5)


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLING)
def test_the_other_calls(name):
    method, model = METHODS[name], scored()
    whole = kx.run(method, model, YS, key=KEY)
    state, steps = kx.start(method, model, key=KEY), []
    for y, read in zip(YS, READ, strict=True):
        state, estimate = kx.step(method, model, state, y if read else None)
        steps.append(estimate)
    assert_same(jax.tree.map(lambda *rows: jnp.stack(rows), *steps), whole)
    assert jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, kx.start(method, model, key=KEY))
    assert_same(kx.run_batch(method, model, np.stack([YS[::-1], YS]), key=jnp.stack([KEY, KEY]))[1], whole)
    np.testing.assert_allclose(kx.log_likelihood(method, model, YS, key=KEY), whole.log_likelihood.sum(), rtol=1e-4)
    np.testing.assert_allclose(kx.forecast(method, model, YS[:3], steps=2, key=KEY).mean, whole.mean[3:5], atol=1e-4)
    assert kx.sample_paths(method, model, YS, n_paths=5, key=KEY).shape == (5, 12, 2)
    if name != "particle":
        assert_same(kx.run_batch(method, model, np.stack([YS[::-1], YS]), key=KEY)[1], whole)
        assert_same(kx.prepare(method, model, steps=12, key=KEY)(YS), whole)


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLING)
def test_smoothing(name):
    keys = linear.everything(YS)
    if name == "KCQF":  # the latest reading and the next
        rows = np.flatnonzero(READ)
        keys = [latest(2, rows[min(np.sum(rows <= row), len(rows) - 1)]) for row in range(12)]
    estimate = kx.smooth(kx.ParticleFilter(65536) if name == "particle" else SAMPLING[name], scored(), YS, key=KEY)
    assert_within_monte_carlo_error(estimate, *SYSTEM.condition(YS, keys), inflation=1 if name == "KCQF" else 1.5)


def as_images(ys):
    return ys[..., None, None] + np.linspace(-1, 1, 6).reshape(2, 3)


class Encoder(eqx.Module):
    gain: jax.Array

    def __call__(self, image):
        return self.gain * image.mean((1, 2))


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLING)
def test_an_encoder_runs_once_for_each_reading_and_gets_its_gradient(name):
    method, seen = NEVER_RESAMPLING if name == "particle" else METHODS[name], []

    def inside(gain):
        return kx.log_likelihood(method, scored(encoder=Encoder(gain)), as_images(YS), key=KEY)

    def outside(gain):
        ys = jnp.where(READ[:, None], gain * np.nan_to_num(YS), jnp.nan)
        return kx.log_likelihood(method, scored(), ys, key=KEY)

    found, expected = (jax.jit(jax.value_and_grad(loss))(jnp.asarray(1.1)) for loss in (inside, outside))
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert expected[1] < -1

    def counting(image):
        jax.debug.callback(seen.append, image)
        return image.mean((1, 2))

    kx.run(method, scored(encoder=counting), as_images(YS), key=KEY).mean.block_until_ready()
    jax.effects_barrier()
    assert len(seen) == len(YS)


@pytest.mark.long
@pytest.mark.parametrize("name", ["particle", "cells"])
def test_the_gradient_of_the_readings_is_the_exact_one(name):
    exact = jax.grad(lambda ys: kx.log_likelihood(kx.EKF(), GAUSSIAN, ys))(jnp.asarray(YS))
    gradient = jax.jit(jax.grad(lambda ys, key: kx.log_likelihood(SAMPLING[name], scored(), ys, key=key)))
    found = np.array([gradient(jnp.asarray(YS), key) for key in jax.random.split(KEY, 8)])
    assert not found[:, ~READ].any()
    np.testing.assert_allclose(found.mean(0), exact, atol=0.02 + 4.5 * found.std(0).max() / 8**0.5)


def test_named_readings_and_partial_gaps():
    def by_name(predicted, y, k, u):
        return -jnp.nansum((jnp.stack([y["a"], y["b"].mean()]) - predicted) ** 2) / 2

    ys, method = SYSTEM.readings(gaps=0.3), NEVER_RESAMPLING
    plain = kx.run(method, SYSTEM.model(GAUSSIAN.process_noise, kx.Normal(jnp.zeros(2), var=1.0)), ys, key=KEY)
    named = kx.run(method, scored(by_name), {"a": ys[:, 0], "b": as_images(ys[:, 1])}, key=KEY)
    np.testing.assert_allclose(named.mean, plain.mean, atol=1e-3)
    unhandled = kx.run(method, scored(), ys, key=KEY)
    np.testing.assert_array_equal(unhandled.status & kx.Status.IMPOSSIBLE > 0, np.isnan(ys).sum(1) == 1)


def test_what_an_encoder_cannot_read_is_flagged():
    images = as_images(SYSTEM.readings())
    images[2, 0, 0, 0], images[5, 1, 1, 1], images[7] = np.inf, np.nan, np.nan
    estimate = kx.run(METHODS["particle"], scored(encoder=Encoder(jnp.ones(()))), images, key=KEY)
    assert np.flatnonzero(estimate.status).tolist() == [2, 5] and estimate.status[2] == kx.Status.BAD_READING


@pytest.mark.long
def test_cells_that_are_too_wide_for_the_sensor_are_flagged():
    def sharp(predicted, y, k, u):
        return -jnp.sum((y - predicted) ** 2) / (2 * 0.01**2)

    system, model = linear.scalar()
    estimate = kx.run(
        METHODS["cells"], system.model(model.process_noise, kx.noise.LogDensity(sharp)), YS[:, :1], key=KEY
    )
    assert (estimate.status[READ] & kx.Status.WIDE_CELLS).all()


def test_what_needs_a_distribution_says_so():
    model, particles = scored(), METHODS["particle"]
    others = kx.EKF(), kx.UKF(update="density"), kx.PGM(64, 2), kx.EnKF(8), kx.ParticleFilter(8, gaussian=[0])
    calls = [lambda method=method: kx.run(method, model, YS, key=KEY) for method in others]
    calls += [
        lambda: kx.run(kx.ParticleFilter(8, proposal="linearised"), model, YS, key=KEY),
        lambda: kx.simulate(model, 5, key=KEY),
        lambda: kx.diagnose(particles, model, YS, key=KEY),
        lambda: kx.forecast(particles, model, YS, steps=1, key=KEY, readings=True),
    ]
    for call in calls:
        with pytest.raises(TypeError, match="needs the distribution of a reading, but .* kx.noise.LogDensity"):
            call()
    with pytest.raises(ValueError, match="key readings are the latest whole ones"):
        kx.run(kx.KCQF(64, "auto"), model, YS, key=KEY)
    with pytest.raises(ValueError, match=r"must return a scalar, but returned shape \(2,\)"):
        kx.run(particles, scored(lambda predicted, y, k, u: y - predicted), YS, key=KEY)
    with pytest.raises(
        ValueError, match=r"encoder must turn one reading into arrays, but failed for y of shape \(2,\)"
    ):
        kx.run(particles, scored(encoder=Encoder(jnp.ones(()))), YS, key=KEY)


PIXELS = np.arange(6.0).reshape(2, 3) / 5


def picture(x, k, u):
    return x * PIXELS


def flat_picture(x, k, u):
    return x * PIXELS.ravel()


def camera(measurement, noise):
    return kx.Model(kx.Normal(2.0, var=0.1), lambda x, w, k, u: x + w, kx.Normal(var=0.01), measurement, noise)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", [*METHODS, "EnKF"])
def test_an_image_is_filtered_as_its_pixels_are(name):
    method = METHODS.get(name, kx.EnKF(16))
    model = camera(picture, kx.Normal(jnp.zeros((2, 3)), std=1 + PIXELS))
    ys = np.array(kx.simulate(model, 6, runs=2, key=KEY).measurements)
    ys[:, 2, 0] = np.nan
    flat = camera(flat_picture, kx.Normal(jnp.zeros(6), std=1 + PIXELS.ravel()))
    assert_same(kx.run_batch(method, model, ys, key=KEY), kx.run_batch(method, flat, ys.reshape(2, 6, 6), key=KEY))


@pytest.mark.long
def test_the_calls_keep_an_images_shape():
    model = camera(picture, kx.Independent(kx.Normal(var=1.0), 6))
    ys = kx.simulate(model, 20, key=KEY).measurements
    assert kx.diagnose(kx.EKF(), model, ys).residuals.shape == ys.shape == (20, 2, 3)
    assert kx.forecast(kx.EKF(), model, ys, steps=4, readings=True).mean.shape == (4, 2, 3)
    assert_same(kx.step(kx.EKF(), model, kx.start(kx.EKF(), model), ys[0])[1], kx.run(kx.EKF(), model, ys)[0])
    with pytest.raises(ValueError, match=r"ys must have shape \(steps, 2, 3\) or \(steps, 6\)"):
        kx.run(kx.EKF(), model, ys.mT)
    with pytest.raises(ValueError, match=r"measurement_noise has shape \(3, 2\)"):
        kx.run(kx.EKF(), camera(picture, kx.Normal(jnp.zeros((3, 2)), var=1.0)), ys)


def test_counts_in_an_image_may_also_come_as_vectors():
    model = camera(picture, kx.noise.Reading(lambda rates, k, u: kx.Poisson(jnp.exp(rates))))
    flat = kx.simulate(model, 6, key=KEY).measurements
    assert flat.shape == (6, 6)  # as in every release
    assert_same(*(kx.run(METHODS["particle"], model, ys, key=KEY) for ys in (flat, flat.reshape(6, 2, 3))))
