"""Noises that hold a function: as a term of a sum, or beside other channels. And lasting noise under heavy tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import kcqf_jax as kx
from kcqf_jax.noise import AR, Bias, PowerLaw, Reading, Sum

from .. import linear
from ..linear import KEY, assert_mean_is

STEPS, AHEAD = 10, 3
UNIT, DRIFT = kx.Normal(std=1.0), AR([0.7], kx.Normal(std=0.6))
OF_DRIFT = linear.autoregressive([0.7], 0.36, STEPS + AHEAD)
BARS = np.linspace(0.5, 1.4, STEPS + AHEAD, dtype=np.float32)
N = 2**15
EXACT = {"EKF": kx.EKF(), "UKF": kx.UKF(), "density": kx.EKF(update="density"), "parallel": kx.EKF(parallel=True)}
SAMPLING = {
    "particle": kx.ParticleFilter(N),
    "guided": kx.ParticleFilter(N, proposal="linearised"),
    "marginalised": kx.ParticleFilter(4, gaussian=[0]),
    "PGM": kx.PGM(N, 1),
    "EnKF": kx.EnKF(N // 4),
    "cells": kx.CellKCQF(2 * N, 256),
}
# The error of a mean, in standard deviations, is 1 / sqrt(effective samples). Those are over a tenth of all.
SAMPLING_ERROR = 5 / np.sqrt(N / 10)


def own_error_bar(predicted, k, u):
    return kx.Normal(std=u)


def level(x, k, u):
    return x


def decay(x, w, k, u):
    return 0.8 * x + w


def read_with(noise, measurement=level):
    return kx.Model(UNIT, decay, kx.Normal(var=0.5), measurement, noise)


def system_with(error_cov):
    steps = STEPS + AHEAD
    return linear.Linear(0.8, np.ones((len(error_cov) // steps, 1)), linear.white(0.5, steps), error_cov)


def assert_close(estimate, mean, std, tolerance):
    np.testing.assert_array_less(np.abs(np.ravel(estimate.mean) - np.ravel(mean)) / np.ravel(std), tolerance)
    np.testing.assert_array_less(np.abs(np.ravel(estimate.std) / np.ravel(std) - 1), tolerance)


def readings_ahead(system, ys, places=None):
    """The means and the standard deviations of the readings after `ys`, given those at some places or at all."""
    seen = system._flat(np.argwhere(~np.isnan(ys)) if places is None else places)
    later = np.arange(ys.size, len(system.yy))
    gain = np.linalg.solve(system.yy[np.ix_(seen, seen)], system.yy[np.ix_(seen, later)]).T
    return gain @ ys.ravel()[seen], system.yy[np.ix_(later, later)] - gain @ system.yy[np.ix_(seen, later)]


WITH_BARS, BARS_MODEL = system_with(OF_DRIFT + np.diag(BARS**2)), read_with(Sum(own_error_bar, DRIFT))
YS = WITH_BARS.readings(gaps=0.15)[:STEPS]


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", EXACT | SAMPLING)
def test_own_error_bars_beside_a_drift(name):
    method, tolerance = (EXACT | SAMPLING)[name], 1e-3 if name in EXACT or name == "marginalised" else SAMPLING_ERROR
    mean, cov = WITH_BARS.condition(YS, linear.everything_so_far(YS))
    estimate = kx.run(method, BARS_MODEL, YS, key=KEY, inputs=BARS[:STEPS])
    assert_close(estimate, mean, cov**0.5, tolerance)
    exact = WITH_BARS.log_density(YS, linear.everything(YS)[0])
    assert estimate.ok.all() and estimate.log_likelihood.sum() == pytest.approx(exact, abs=2 * tolerance)
    ahead, (mean, cov) = (
        kx.forecast(method, BARS_MODEL, YS, steps=AHEAD, key=KEY, inputs=BARS, readings=True),
        readings_ahead(WITH_BARS, YS),
    )
    assert_close(ahead, mean, np.diag(cov) ** 0.5, tolerance)


@pytest.mark.long
@pytest.mark.parametrize("n_keys", [2, "auto"])
def test_the_kcqf_conditions_on_keys_with_own_error_bars(n_keys):
    estimate = kx.run(kx.KCQF(5000, n_keys, 3), BARS_MODEL, YS, key=KEY, inputs=BARS[:STEPS])
    linear.assert_within_monte_carlo_error(estimate, *WITH_BARS.condition(YS, estimate.keys))


def test_a_simulation_has_both_terms():
    ys = kx.simulate(BARS_MODEL, len(BARS), runs=20_000, key=KEY, inputs=BARS).measurements
    assert_mean_is(ys[:, -3:, None] * ys[:, None, -3:], WITH_BARS.yy[-3:, -3:])


@pytest.mark.long
def test_own_error_bars_smooth_and_have_gradients():
    mean, cov = WITH_BARS.condition(YS, linear.everything(YS))
    assert_close(kx.smooth(kx.EKF(), BARS_MODEL, YS, inputs=BARS[:STEPS]), mean, cov**0.5, 1e-3)

    def exact(scale):
        return system_with(OF_DRIFT + np.diag((scale * BARS) ** 2.0)).log_density(YS, linear.everything(YS)[0])

    def slope(method, key):
        score = lambda scale: kx.log_likelihood(method, BARS_MODEL, YS, key=key, inputs=scale * BARS[:STEPS])
        return jax.grad(score)(1.0)

    wanted = (exact(1.01) - exact(0.99)) / 0.02
    assert slope(kx.EKF(), None) == pytest.approx(wanted, rel=1e-2)
    assert_mean_is(jax.vmap(lambda key: slope(kx.ParticleFilter(2048), key))(jax.random.split(KEY, 16)), wanted)


@pytest.mark.long
@pytest.mark.parametrize("name", ["EKF", "density", "particle", "EnKF", "cells"])
def test_a_functions_mean_may_follow_the_prediction(name):
    """The function sees the prediction without the drift, so the gain of 1.5 applies to the state alone."""
    system = linear.Linear(0.8, 1.5, linear.white(0.5, len(BARS)), OF_DRIFT + np.eye(len(BARS)))
    model = read_with(Sum(lambda predicted, k, u: kx.Normal(predicted / 2, std=1.0), DRIFT))
    mean, cov = system.condition(YS, linear.everything_so_far(YS))
    estimate = kx.run((EXACT | SAMPLING)[name], model, YS, key=KEY)
    assert_close(estimate, mean, cov**0.5, 1e-3 if name in EXACT else SAMPLING_ERROR)


def by_grid(log_likelihoods, carry, fresh_std, first_std):
    """A grid filter of the state of `read_with` and one lasting error: each row's mean and std, and the likelihood."""
    x, e = np.linspace(-7, 7, 281), np.linspace(-5, 5, 201)
    moves = stats.norm.pdf(x[:, None], 0.8 * x[None], 0.5**0.5)
    lasts = stats.norm.pdf(e[:, None], carry * e[None], fresh_std) if fresh_std else np.eye(len(e))
    weights, found, total = np.outer(stats.norm.pdf(x), stats.norm.pdf(e, 0, first_std)), [], 0
    for of_row in log_likelihoods:
        weights = moves @ weights @ lasts.T
        weights = weights / weights.sum() * np.exp(of_row(x[:, None], e[None]))
        total, own = total + np.log(weights.sum()), weights.sum(1) / weights.sum()
        found.append((own @ x, np.sqrt(own @ x**2 - (own @ x) ** 2)))
    return *np.transpose(found), total


def count_and_gauge(x, k, u):
    return {"count": jnp.exp(1 + x / 2), "gauge": x}


def poisson(rate, k, u):
    return kx.Poisson(rate)


MIXED = read_with({"count": Reading(poisson), "gauge": Sum(DRIFT, kx.Normal(std=0.5))}, count_and_gauge)
COUNTS = np.array([2, 5, np.nan, 7, 3, 1, 0, 2, np.nan, 4])
GAUGE = np.array([0.3, 1.1, 1.9, np.nan, 1.2, -0.4, -1.6, -0.9, np.nan, 0.8])


def of_count_and_gauge(count, gauge):
    def log_likelihood(x, e):
        terms = stats.poisson.logpmf(count, np.exp(1 + x / 2)), stats.norm.logpdf(gauge, x + e, 0.5)
        return sum(np.nan_to_num(term) for term in terms)

    return log_likelihood


@pytest.mark.long
@pytest.mark.parametrize("name", ["density", "UKF", *SAMPLING])
def test_a_count_beside_a_drifting_gauge(name):
    """A Gaussian filter is allowed 0.05 for the posterior's skew, and 0.25 if it takes the count by its moments."""
    mean, std, total = by_grid(map(of_count_and_gauge, COUNTS, GAUGE), 0.7, 0.6, OF_DRIFT[0, 0] ** 0.5)
    by_moments, by_density = ["UKF", "PGM", "EnKF"], ["density", "marginalised"]
    tolerance = 0.25 if name in by_moments else 0.05 if name in by_density else SAMPLING_ERROR
    estimate = kx.run((EXACT | SAMPLING)[name], MIXED, {"gauge": GAUGE, "count": COUNTS}, key=KEY)
    assert_close(estimate, mean, std, tolerance)
    assert estimate.ok.all() and estimate.log_likelihood.sum() == pytest.approx(total, abs=3 * tolerance)


def three_sensors(x, k, u):
    return {"a": x, "b": {"mean": x, "spare": 2 * x}, "c": x}


def gaussian_reading(own, k, u):
    return kx.Normal(own["mean"], std=1.5)


THREE = read_with({"a": DRIFT, "b": Reading(gaussian_reading), "c": Sum(Bias(0.5), own_error_bar)}, three_sensors)
PARTS = OF_DRIFT, 2.25 * np.eye(len(BARS)), 0.25 + np.diag(BARS**2)
OF_THREE = system_with(sum(np.kron(cov, np.diag(np.arange(3) == i)) for i, cov in enumerate(PARTS)))
THREE_YS = OF_THREE.readings(gaps=0.15)[:STEPS]
THREE_YS[-1] = OF_THREE.readings()[STEPS - 1]


@pytest.mark.long
@pytest.mark.parametrize("name", ["EKF", "density", "particle", "EnKF"])
def test_every_kind_of_block_in_one_dict(name):
    method, tolerance = (EXACT | SAMPLING)[name], 1e-3 if name in EXACT else SAMPLING_ERROR
    mean, cov = OF_THREE.condition(THREE_YS, linear.everything_so_far(THREE_YS))
    assert_close(kx.run(method, THREE, THREE_YS, key=KEY, inputs=BARS[:STEPS]), mean, cov**0.5, tolerance)
    ahead = kx.forecast(method, THREE, THREE_YS, steps=AHEAD, key=KEY, inputs=BARS, readings=True)
    mean, cov = readings_ahead(OF_THREE, THREE_YS)
    scale = np.sqrt(np.diag(cov))
    np.testing.assert_array_less(np.abs(np.transpose([ahead.mean[c] for c in "abc"]).ravel() - mean) / scale, tolerance)
    np.testing.assert_allclose(ahead.cov[0], cov[:3, :3], atol=2 * tolerance * scale.max() ** 2)


@pytest.mark.long
def test_the_kcqf_multiplies_the_densities_of_the_blocks():
    method = kx.KCQF(4 * N, 4, 2)
    estimate = kx.run(method, THREE, THREE_YS, key=KEY, inputs=BARS[:STEPS])
    linear.assert_within_monte_carlo_error(estimate, *OF_THREE.condition(THREE_YS, estimate.keys))
    assert estimate.ok.all()


def counts_and_drift(x, k, u):
    return {"count": jnp.exp(1 + x / 2), "drift": x}


@pytest.mark.long
def test_cells_take_a_count_beside_a_gauge_with_no_white_term():
    """Given the gauge's readings the state fixes its errors, so a grid of the state alone is exact."""
    x, gauge = np.linspace(-7, 7, 561), np.nan_to_num(GAUGE)
    moves, found = stats.norm.pdf(x[:, None], 0.8 * x[None], 0.5**0.5), []
    weights = moves @ stats.norm.pdf(x) * stats.norm.pdf(gauge[0] - x, 0, OF_DRIFT[0, 0] ** 0.5)
    for row, count in enumerate(COUNTS):
        if row:
            weights = moves * stats.norm.pdf(gauge[row] - x[:, None], 0.7 * (gauge[row - 1] - x[None]), 0.6) @ weights
        weights = special.softmax(
            np.log(weights + 1e-300) + np.nan_to_num(stats.poisson.logpmf(count, np.exp(1 + x / 2)))
        )
        found.append((weights @ x, np.sqrt(weights @ x**2 - (weights @ x) ** 2)))
    model, ys = read_with({"count": Reading(poisson), "drift": DRIFT}, counts_and_drift), np.c_[COUNTS, gauge]
    assert_close(kx.run(SAMPLING["cells"], model, ys, key=KEY), *np.transpose(found), SAMPLING_ERROR)
    ahead = kx.forecast(SAMPLING["cells"], model, ys, steps=1, key=KEY, readings=True)
    assert ahead.mean["drift"][0] == pytest.approx(0.1 * found[-1][0] + 0.7 * gauge[-1], abs=SAMPLING_ERROR)
    assert ahead.mean["count"][0] == pytest.approx(weights @ np.exp(1 + 0.4 * x + 0.5 / 8), rel=SAMPLING_ERROR / 2)


@pytest.mark.long
@pytest.mark.parametrize("name", ["density", "particle", "KCQF"])
def test_every_call_takes_a_count_beside_a_drifting_gauge(name):
    method = (EXACT | {"particle": kx.ParticleFilter(1024), "KCQF": kx.KCQF(2048, 2, 1)})[name]
    truth = kx.simulate(MIXED, 200, key=KEY)
    diagnosis = kx.diagnose(method, MIXED, truth.measurements, key=KEY)
    for residuals in diagnosis.residuals.values():
        assert_mean_is(np.c_[residuals, np.square(residuals)][~np.isnan(residuals)], [0, 1])
    assert diagnosis.estimate.ok.mean() > 0.95
    ys = np.c_[COUNTS, GAUGE]
    whole = kx.run(method, MIXED, ys, key=KEY)
    np.testing.assert_allclose(
        kx.advance(method, MIXED, kx.start(method, MIXED, key=KEY), ys)[1].mean, whole.mean, atol=1e-3
    )
    slopes = jax.grad(lambda model: kx.log_likelihood(method, model, ys, key=KEY))(MIXED)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert slopes.measurement_noise.parts["gauge"].a.coefficients[0] != 0


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["bias", "outlier first", "guided"])
def test_particles_take_a_bias_beside_heavy_tails(name):
    """Each particle takes the bias to be Gaussian given its path. That is allowed 0.03, besides the sampling error."""
    ys = np.random.default_rng(0).standard_t(3, 25) * 0.5 + 1.5
    ys[5], ys[0] = np.nan, 6.0 if name == "outlier first" else ys[0]
    rows = [lambda x, e, y=y: np.nan_to_num(stats.t.logpdf(y, 3, x + e, 0.5)) for y in ys]
    mean, std, total = by_grid(rows, 1.0, 0.0, 1.0)
    method = SAMPLING["guided" if name == "guided" else "particle"]
    estimate = kx.run(method, read_with(Sum(Bias(1.0), kx.StudentT(3.0, 0.0, 0.5))), ys, key=KEY)
    assert_close(estimate, mean, std, SAMPLING_ERROR + 0.03)
    assert estimate.log_likelihood.sum() == pytest.approx(total, abs=0.3)


@pytest.mark.long
@pytest.mark.optimised
def test_particles_take_a_power_law_beside_outliers():
    """Given which readings are outliers the model is Gaussian, so the answer is a mixture over those choices."""
    flicker, ys = PowerLaw(1.0, std=0.4), np.array([0.4, 1.3, 7.0, np.nan, 0.5, 1.6])[:, None]
    cov, found = np.asarray(flicker.bind(len(BARS)).covariance_matrix(jnp.arange(len(BARS)))), []
    for is_wild in np.ndindex((2,) * len(ys)):
        system = system_with(cov + np.diag(np.where(np.pad(is_wild, (0, len(BARS) - len(ys))), 25.0, 0.25)))
        log_weight = np.log(np.where(is_wild, 0.1, 0.9)).sum() + system.log_density(ys, linear.everything(ys)[0])
        found.append([log_weight, *(moment[-1].item() for moment in system.condition(ys, linear.everything(ys)))])
    log_weights, means, variances = np.transpose(found)
    weights = special.softmax(log_weights)
    model = read_with(Sum(flicker, kx.Mixture([0.9, 0.1], [kx.Normal(std=0.5), kx.Normal(std=5.0)])))
    estimate, mean = kx.run(SAMPLING["particle"], model, ys, key=KEY), weights @ means
    assert_close(estimate[-1], mean, np.sqrt(weights @ (variances + means**2) - mean**2), SAMPLING_ERROR)
    assert estimate.log_likelihood.sum() == pytest.approx(special.logsumexp(log_weights), abs=SAMPLING_ERROR)


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF, AR", "KCQF, drawn", "KCQF, all", "cells, AR", "cells, drawn"])
def test_both_kcqfs_forecast_readings_under_memory(name):
    """The KCQF knows only its keys, which after the data are the last three readings."""
    is_drawn = name.endswith("drawn")
    system = WITH_BARS if is_drawn else system_with(OF_DRIFT)
    ys = np.append(np.linspace(0, 2, STEPS - 1), 2.8)[:, None] / (2 if name.endswith("all") else 1)
    ys[: STEPS - 4] = np.nan if name.endswith("all") else ys[: STEPS - 4]
    method = SAMPLING["cells"] if name.startswith("cells") else kx.KCQF(4 * N, "all" if name.endswith("all") else 3)
    places = [(row, 0) for row in range(STEPS - 3, STEPS)] if method.forgets_readings else None
    mean, cov = readings_ahead(system, ys, places)
    model = BARS_MODEL if is_drawn else read_with(DRIFT)
    ahead = kx.forecast(method, model, ys, steps=AHEAD, key=KEY, inputs=BARS, readings=True)
    assert_close(ahead, mean, np.diag(cov) ** 0.5, SAMPLING_ERROR)
    quantiles = mean[:, None] + np.outer(np.diag(cov) ** 0.5, [-1, 1])
    np.testing.assert_allclose(ahead.posterior.quantile(stats.norm.cdf([-1, 1])), quantiles, atol=3 * SAMPLING_ERROR)


@pytest.mark.long
@pytest.mark.parametrize("per_component", [False, True])
def test_the_kcqf_forecasts_channels_whose_noises_are_correlated(per_component):
    steps, new = STEPS + AHEAD, np.array([[1.0, 0.8], [0.8, 1.0]])
    system = linear.Linear(linear.A2, linear.H2, linear.white(linear.Q2, steps), np.kron(OF_DRIFT / 0.36, new))
    model = system.model(kx.Normal(jnp.zeros(2), cov=linear.Q2), AR([0.7], kx.Normal(jnp.zeros(2), cov=new)))
    ys, method = system.readings()[:STEPS], kx.KCQF(N, 2, 1, per_component)
    mean, cov = readings_ahead(system, ys, [(STEPS - 1, 0), (STEPS - 1, 1)])
    ahead = kx.forecast(method, model, ys, steps=AHEAD, key=KEY, readings=True)
    assert_close(ahead, mean, np.diag(cov) ** 0.5, SAMPLING_ERROR)
    np.testing.assert_allclose(ahead.cov[0], cov[:2, :2], rtol=2 * SAMPLING_ERROR)


def test_a_function_in_the_wrong_place_is_refused():
    with pytest.raises(TypeError, match="At most one term"):
        Sum(own_error_bar, Sum(own_error_bar, DRIFT))
    with pytest.raises(TypeError, match="describes the whole reading"):
        Sum(Reading(poisson), DRIFT)
    with pytest.raises(TypeError, match="process_noise must be"):
        kx.Model(UNIT, decay, Sum(own_error_bar, DRIFT), level, UNIT)
    by_name = Reading(lambda predicted, k, u: kx.Poisson(predicted["count"]))
    for noise, measurement, cause in [
        (Sum(own_error_bar, Bias(jnp.ones(2))), level, "must have one size"),
        ([Reading(poisson), DRIFT], count_and_gauge, "must be a dict"),
        ({"count": Reading(poisson), "level": DRIFT}, count_and_gauge, r"lacks \['level'\]"),
        ({"count": by_name, "gauge": DRIFT}, count_and_gauge, "already the entry of that name"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            kx.simulate(read_with(noise, measurement), 3, key=KEY, inputs=BARS[:3])
