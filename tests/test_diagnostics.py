import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, signal, stats

import kcqf_jax as kx
from kcqf_jax.noise import AR, Reading

from . import linear
from .linear import KEY
from .test_examples import DATA, ROOT

N = kx.Normal


def standardised_innovations(system, ys):
    z = np.full(ys.shape, np.nan)
    for row, channel in np.argwhere(~np.isnan(ys)):
        seen, own = np.flatnonzero(~np.isnan(ys[:row])), row * ys.shape[1] + channel
        gain = np.linalg.solve(system.yy[np.ix_(seen, seen)], system.yy[seen, own])
        z[row, channel] = (ys[row, channel] - gain @ ys.ravel()[seen]) / np.sqrt(
            system.yy[own, own] - gain @ system.yy[seen, own]
        )
    return z


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [kx.UKF(), kx.ParticleFilter(40000), kx.PGM(40000, 1), kx.KCQF(100000, "all"), kx.CellKCQF(40000, 128)],
    ids=["UKF", "particle", "PGM", "KCQF", "cells"],
)
def test_residuals_are_the_standardised_innovations(method):
    system, model = linear.vector(5)
    ys = system.readings(gaps=0.2)
    diagnosis = kx.diagnose(method, model, ys, key=KEY)
    tolerance = 1e-4 if diagnosis.estimate.ess is None else 5 / float(diagnosis.estimate.ess.min()) ** 0.5
    assert tolerance < 0.15
    np.testing.assert_allclose(diagnosis.residuals, standardised_innovations(system, ys), atol=tolerance)


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [kx.KCQF(40000, 5), kx.CellKCQF(40000, 128), kx.ParticleFilter(40000, n_keys=1)],
    ids=["KCQF", "cells", "particle"],
)
def test_residuals_allow_for_the_memory_of_the_measurement_noise(method):
    system = linear.Linear(0.8, 1.0, linear.white(0.1, 5), linear.autoregressive([0.8], 1.0, 5))
    ys = system.readings()
    diagnosis = kx.diagnose(method, system.model(N(var=0.1), AR([0.8], N(std=1.0))), ys, key=KEY)
    np.testing.assert_allclose(diagnosis.residuals, standardised_innovations(system, ys), atol=0.05)


def stable(noise, read=lambda x, k, u: x):
    return kx.Model(N(std=0.5), lambda x, w, k, u: 0.8 * x + w, N(std=0.3), read, noise)


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.UKF(), kx.CellKCQF(4096, 32)], ids=["UKF", "cells"])
@pytest.mark.parametrize(
    "model",
    [stable(Reading(lambda g, k, u: kx.Poisson(g)), lambda x, k, u: jnp.exp(x / 2 - 1)), stable(kx.Laplace(0.0, 1.0))],
    ids=["counts", "Laplace"],
)
def test_residuals_of_any_law_are_standard_normal(model, method):
    diagnosis = kx.diagnose(method, model, kx.simulate(model, 1500, key=KEY).measurements, key=KEY)
    assert stats.kstest(np.asarray(diagnosis.residuals), "norm").pvalue > 1e-3
    if isinstance(method, kx.UKF) and diagnosis.findings:  # the farthest readings do drag it, by a standard deviation
        assert [finding.split()[0] for finding in diagnosis.findings] == ["MISLED"]
        first_flagged = np.diff(np.asarray(diagnosis.estimate.ok, int), prepend=1) < 0
        assert np.abs(diagnosis.residuals)[first_flagged].min() > 2.5
    else:
        assert not diagnosis.findings and "Nothing speaks against" in repr(diagnosis)


def test_the_verdict_says_what_to_try():
    model, random = stable(N(std=1.0)), np.random.default_rng(0)
    states, white = np.asarray(kx.simulate(model, 1000, key=KEY).states), random.normal(size=1000)
    errors = {
        "more noise": 1.5 * white,
        "less noise": 0.5 * white,
        "heavier tails": random.standard_t(3, 1000) / 3**0.5,
        "noise with memory": signal.lfilter([0.8], [1, -0.6], white),
    }
    assert not kx.diagnose(kx.EKF(), model, states + white).findings
    for cure, error in errors.items():
        assert cure in repr(kx.diagnose(kx.EKF(), model, states + error))


@pytest.mark.long
def test_too_few_keys_on_a_persistent_state_and_their_plot():
    model = kx.Model(N(std=1.0), lambda x, w, k, u: 0.98 * x + w, N(std=0.2), lambda x, k, u: x, N(std=1.0))
    ys = kx.simulate(model, 600, key=KEY).measurements
    diagnosis = kx.diagnose(kx.KCQF(4096, 3), model, ys, key=KEY)
    assert "more key readings" in repr(diagnosis) and not kx.diagnose(kx.EKF(), model, ys).findings
    over_time, _, lags = kx.plot.diagnostics(diagnosis)
    np.testing.assert_array_equal(over_time.lines[0].get_ydata(), diagnosis.residuals)
    np.testing.assert_array_equal(lags.lines[0].get_ydata(), diagnosis.channels[0].autocorrelation)
    plt.close("all")


def test_the_memory_in_the_labyrinths_ranges(monkeypatch):
    if not (DATA / "labyrinth").exists():
        pytest.skip(f"needs the data in {DATA}; set KCQF_DATA")
    monkeypatch.syspath_prepend(ROOT / "examples")
    from labyrinth import read_log, robot

    log = read_log(DATA / "labyrinth" / "long")
    findings = kx.diagnose(
        kx.UKF(), robot(log, N(jnp.full(4, 0.12), std=0.115)), log.ranges, inputs=log.inputs
    ).findings
    assert sum("noise with memory" in finding for finding in findings) == 4


@pytest.mark.long
@pytest.mark.parametrize("variance", [1e6, 1e2])
def test_a_wide_prior_is_not_blamed(variance):
    season = np.vstack([-np.ones(11), np.eye(11)[:-1]])
    moves, sensor = linalg.block_diag([[1, 1], [0, 1]], season), np.eye(13)[0] + np.eye(13)[2]
    steps = np.r_[0.1, 0.001, 0.01, np.zeros(10)]
    true, assumed = (
        kx.systems.linear(moves, steps, sensor, 1.0, initial=kx.Normal(np.zeros(13), var=own))
        for own in (1.0, variance)
    )
    runs = np.asarray(kx.simulate(true, 36, runs=100, key=KEY).measurements)
    assert sum(bool(kx.diagnose(kx.EKF(), assumed, ys).findings) for ys in runs) <= 5
    assert sum(bool(kx.diagnose(kx.EKF(), assumed, ys / 5).findings) for ys in runs) >= 95
