"""Each sampler against a grid, whose likelihood comes from dense Gaussian algebra or from a grid filter."""

import functools
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as numpyro
import pandas as pd
import pytest
from scipy import stats

import kcqf_jax as kx
from benchmarks.exact import scalar_grid_filter
from benchmarks.posteriors import COUNTS_PRIOR, KEPT, SAMPLERS, chance_if_uniform, counts, ranks

from ..linear import KEY

pytestmark = [pytest.mark.long, pytest.mark.optimised]
infer = functools.partial(kx.infer, key=KEY, progress=False)


def weights_and_evidence(axes, log_posterior):
    points = np.stack(np.meshgrid(*axes.values()), -1).reshape(-1, len(axes))
    logs, cell = np.array([log_posterior(*point) for point in points]), np.prod([a[1] - a[0] for a in axes.values()])
    return points, np.exp(logs - np.logaddexp.reduce(logs)), np.logaddexp.reduce(logs) + np.log(cell)


def assert_agrees(posterior, points, weights):
    """Within four standard errors. A std's depends on the fourth moment."""
    table, mean = posterior.summary(), weights @ points
    var, fourth = (weights @ (points - mean) ** power for power in (2, 4))
    effective = np.minimum(table.ess_bulk, table.ess_tail)
    assert effective.min() > 100, posterior
    np.testing.assert_array_less(abs(table["mean"] - mean), 4 * np.sqrt(var / effective))
    np.testing.assert_array_less(abs(table["std"] ** 2 - var), 4 * np.sqrt((fourth - var**2) / effective))


# Two runs of a random walk in time, read beside an input's effect.
TIMES = np.cumsum(np.random.default_rng(0).uniform(0.2, 2, 11))
DOSES, STEPS = np.random.default_rng(1).normal(size=(2, 11)), 8
READINGS = 2 * DOSES[:, :STEPS] + np.random.default_rng(2).normal(size=(2, STEPS)).cumsum(1)
READINGS[0, 3] = np.nan
PRIOR = {"effect": kx.Normal(std=3.0), "speed": numpyro.Gamma(3.0, 2.0)}
DATA = {"inputs": DOSES[:, :STEPS], "times": TIMES[:STEPS], "batched": True, "per_run_inputs": True}


def drifting(p):
    move, unit = lambda x, w, when, u: x + p["speed"] * jnp.sqrt(when.interval) * w, kx.Normal(std=1.0)
    return kx.Model(unit, move, unit, lambda x, when, u: x + p["effect"] * u, unit, timed=True)


def given_the_readings(effect, speed, run):
    """The run's log-likelihood, and the state's mean and variance at all the times."""
    cov, read = 1 + speed**2 * (np.minimum.outer(TIMES, TIMES) - TIMES[0]), np.flatnonzero(~np.isnan(READINGS[run]))
    errors, of_errors = READINGS[run, read] - effect * DOSES[run, read], cov[np.ix_(read, read)] + np.eye(len(read))
    gain, distance = np.linalg.solve(of_errors, cov[read]).T, errors @ np.linalg.solve(of_errors, errors)
    log_likelihood = -(distance + np.linalg.slogdet(2 * np.pi * of_errors)[1]) / 2
    return log_likelihood, gain @ errors, np.diag(cov - gain @ cov[read])


@functools.cache
def drifting_grid():
    def log_posterior(effect, speed):
        log_prior = stats.norm.logpdf(effect, 0, 3) + stats.gamma.logpdf(speed, 3, scale=0.5)
        return log_prior + sum(given_the_readings(effect, speed, run)[0] for run in (0, 1))

    return weights_and_evidence({"effect": np.linspace(-1, 5, 41), "speed": np.arange(0.04, 4, 0.08)}, log_posterior)


@functools.cache
def by_nuts():
    return infer(kx.EKF(), drifting, PRIOR, READINGS, **DATA)


def test_nuts_takes_a_batch_with_inputs_and_stamps():
    posterior = by_nuts()
    assert_agrees(posterior, *drifting_grid()[:2])
    assert posterior.ok and (posterior.sampler, posterior.likelihood, posterior.log_evidence) == ("nuts", "exact", None)
    np.testing.assert_array_equal(posterior.to_arviz().posterior["speed"], posterior.params["speed"])
    assert posterior.params["speed"].shape == (4, 1000) and "approximate" not in repr(posterior)


def test_the_smoother_and_the_forecast_are_mixtures_over_the_parameters():
    posterior, (points, weights, _) = by_nuts(), drifting_grid()
    _, means, variances = map(np.array, zip(*(given_the_readings(*point, 1) for point in points), strict=True))

    def assert_mixes(found, means, variances):
        mean = weights @ means
        squares = (means - mean) ** 2 + variances
        errors = [np.sqrt(weights @ (values - weights @ values) ** 2 / 1000) for values in (means, squares)]
        np.testing.assert_array_less(abs(found.mean[1] - mean), 4 * errors[0])
        np.testing.assert_array_less(abs(found.cov[1] - weights @ squares), 4 * errors[1])

    smoothed = posterior.smooth(draws=1000)
    assert_mixes(smoothed, means[:, :STEPS], variances[:, :STEPS])
    np.testing.assert_allclose(smoothed.index, TIMES[:STEPS])
    ahead = posterior.forecast(3, inputs=DOSES, times=TIMES, readings=True, draws=1000)
    assert_mixes(ahead, means[:, STEPS:] + points[:, :1] * DOSES[1, STEPS:], variances[:, STEPS:] + 1)
    samples = np.asarray(ahead.posterior.samples)
    np.testing.assert_allclose(samples.std(-1), ahead.std, rtol=4 / samples.shape[-1] ** 0.5)


def test_the_plots_show_the_draws_and_the_readings():
    posterior = by_nuts()
    pair = kx.plot.parameters(posterior)[1, 0].lines[2].get_xydata()
    np.testing.assert_array_equal(pair.T, [posterior.params["effect"][2], posterior.params["speed"][2]])
    np.testing.assert_allclose(
        kx.plot.predictive(posterior, run=1)[0].lines[-1].get_xydata().T, [TIMES[:8], READINGS[1]]
    )
    plt.close("all")
    simulated, effect = np.asarray(posterior.simulate().measurements), float(posterior.params["effect"].mean())
    np.testing.assert_array_less(abs(simulated.mean(0) - effect * DATA["inputs"]), 4 * simulated.std(0) / 256**0.5)


def test_a_model_that_does_not_fit_is_not_ok_and_nothing_compiles_again(compilations, capsys):
    by_nuts(), compilations.clear()
    wild = READINGS + np.resize([30, -30], STEPS)
    with pytest.warns(kx.FilterWarning, match="flags .* of the steps"):
        assert not infer(
            kx.EKF(), drifting, PRIOR | {"speed": numpyro.Gamma(300.0, 600.0)}, wild, **DATA, progress=True
        ).ok
    assert not compilations and "Sampling" in capsys.readouterr().err


COUNTS = np.array([1, 0, 1, 3, 5, 2, 0, np.nan, 1, 0, 3, 1])


@functools.cache
def counts_grid():
    states = np.linspace(-8, 8, 321)

    def log_posterior(level, shock):
        moves, first = stats.norm.pdf(states[:, None], KEPT * states, shock), stats.norm.pdf(states, 0, shock)
        likelihoods = np.nan_to_num(stats.poisson.pmf(COUNTS[:, None], np.exp(level + states)), nan=1)
        return stats.norm.logpdf(level, 0.5) - np.log(1.1) + scalar_grid_filter(states, first, moves, likelihoods)[2]

    return weights_and_evidence({"level": np.linspace(-3, 3.5, 27), "shock": np.arange(0.11, 1.2, 0.02)}, log_posterior)


def test_metropolis_is_exact_with_a_noisy_likelihood_and_tells_the_noise():
    method = kx.ParticleFilter(48)
    posterior = infer(method, counts, COUNTS_PRIOR, COUNTS, chains=2, draws=2000)
    assert_agrees(posterior, *counts_grid()[:2])
    assert (posterior.sampler, posterior.likelihood) == ("metropolis", "unbiased")
    model, keys = counts(jax.tree.map(jnp.median, posterior.params)), jax.random.split(KEY, 256)
    noise = float(jax.vmap(lambda key: kx.log_likelihood(method, model, COUNTS, key=key))(keys).std())
    assert posterior.ok and posterior.likelihood_noise == pytest.approx(noise, rel=4 * (1 / 128 + 1 / 512) ** 0.5)


def test_too_few_particles_are_told():
    with pytest.warns(kx.FilterWarning, match="too few particles"):
        steep = np.resize([0.0, 60.0], 12)
        assert not infer(kx.ParticleFilter(48), counts, COUNTS_PRIOR, steep, chains=2, draws=95).ok


def test_the_true_parameters_have_uniform_ranks():
    assert min(chance_if_uniform(ranks(100, **SAMPLERS["Metropolis"]))) > 0.001


def test_weights_make_an_approximate_posterior_and_its_evidence_exact():
    (points, weights, evidence), rough = counts_grid(), kx.EKF()
    alone = infer(rough, counts, COUNTS_PRIOR, COUNTS, sampler="smc")
    assert "approximate" in str(alone.summary()) and abs(alone.log_evidence - evidence) > 1
    posterior = infer(rough, counts, COUNTS_PRIOR, COUNTS, sampler="smc", correct=kx.ParticleFilter(256))
    assert_agrees(posterior, points, weights)
    assert posterior.likelihood == "corrected" and posterior.log_evidence == pytest.approx(evidence, abs=0.1)
    with pytest.warns(kx.FilterWarning, match="weights of the correction are uneven"):
        assert not infer(rough, counts, COUNTS_PRIOR, COUNTS**2, sampler="smc", correct=kx.ParticleFilter(256)).ok


def squared(p):
    """The readings tell the size of the amplitude, but not its sign. The state is an angle that lies near pi."""
    start = kx.Normal(np.pi + p["amplitude"] / 10, std=0.01)
    stay, read = lambda x, w, k, u: x, lambda x, k, u: p["amplitude"] ** 2
    return kx.Model(start, stay, kx.Normal(std=0.0), read, kx.Normal(std=0.1), angles=[0])


def test_tempering_weighs_two_peaks_where_chains_disagree():
    prior, ys = {"amplitude": kx.Normal(0.2, std=1.0)}, pd.Series(np.full(4, 4.0), pd.date_range("2020", periods=4))
    log_posterior = lambda a: stats.norm.logpdf(a, 0.2) + 4 * stats.norm.logpdf(4, a**2, 0.1)
    points, weights, evidence = weights_and_evidence({"amplitude": np.arange(-2.2, 2.2, 0.005)}, log_posterior)
    posterior = infer(kx.EKF(), squared, prior, ys, sampler="smc")
    assert_agrees(posterior, points, weights)
    assert posterior.ok and posterior.log_evidence == pytest.approx(evidence, abs=0.3)
    smoothed = posterior.smooth()
    assert smoothed.index.equals(ys.index)
    np.testing.assert_allclose(smoothed.std, np.std(posterior.params["amplitude"]) / 10, rtol=0.15)
    with warnings.catch_warnings(action="error"), pytest.raises(kx.FilterWarning, match='sampler="smc"'):
        infer(kx.EKF(), squared, prior, ys, draws=200)
