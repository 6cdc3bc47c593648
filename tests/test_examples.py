"""Every example runs, and what it found is held to an independent answer."""

import os
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import predict, update
from scipy import linalg, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kcqf_jax as kx
from benchmarks.exact import power_law_covariance, station_terms

from . import linear

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("KCQF_DATA", ROOT.parent / "shared" / "data"))
EXAMPLES = sorted({path.stem for path in (ROOT / "examples").glob("*.py")} - {"common", "many_hosts"})
COMPUTE_MUCH = (
    "flu",
    "fit",
    "train",
    "disc",
    "light",
    "theo",
    "seal",
    "ozone",
    "nile_posterior",
    "atti",
    "berlin",
    "bounded",
    "gnss",
)


def check_demo(example):
    assert example.distance < 0.05


def check_flu(example):
    """The published maximum is at 2.045 and 0.525, where the logs have errors of 0.101 and 0.090."""
    np.testing.assert_allclose(np.exp([example.fitted["beta"], example.fitted["gamma"]]), [2.045, 0.525], rtol=0.04)
    np.testing.assert_allclose([example.errors["beta"], example.errors["gamma"]], [0.101, 0.090], rtol=0.2)
    model = example.school({"beta": jnp.log(2.0), "gamma": jnp.log(0.5)})
    assert kx.log_likelihood(kx.ParticleFilter(8192), model, example.IN_BED, key=linear.KEY) == pytest.approx(
        -60.8, abs=0.3
    )
    assert 5 < example.peak.mean() < 8 and example.smoothed.ok.all()


def check_regimes(example):
    np.testing.assert_array_less(
        abs(example.estimate.mean["regime"] - np.array(example.exact)), 4 / example.estimate.ess**0.5
    )


def check_volatility(example):
    """The rough half is held to importance sampling of whole paths, over its first days."""
    white = example.results[0][1]  # its particles share ancestors, so the ESS overstates them
    assert example.distance < 4 * np.sqrt(np.mean(1 / white.ess))
    (ys, estimate), days = example.results[1], 10
    shocks = np.random.default_rng(0).multivariate_normal(np.zeros(days), linear.fractional(0.1, 1.0, days), 400_000)
    log_variance, weights = np.random.default_rng(1).normal(size=len(shocks)), 1.0
    for day, shock in enumerate(shocks.T):
        log_variance = 0.95 * log_variance + 0.3 * shock
        weights *= stats.norm.pdf(
            float(ys[day]), -0.6 * shock * np.exp(log_variance / 2), 0.8 * np.exp(log_variance / 2)
        )
        error = estimate.mean["log_variance"][day] - np.average(log_variance, weights=weights)
        assert abs(error) < 8 * estimate.std["log_variance"][day] / estimate.ess[day] ** 0.5


def check_sde(example):
    """The Fokker-Planck equation on a grid."""
    x, spacing = np.linspace(-3, 3, 151, retstep=True)
    up, down = (
        np.diag((0.7**2 / 2 / spacing**2 * np.exp(side * (x - x**3) * spacing / 0.7**2))[kept], side)
        for side, kept in ((1, slice(-1)), (-1, slice(1, None)))
    )
    rates, belief = up + down - np.diag((up + down).sum(1)), stats.norm.pdf(x)
    intervals = np.diff(example.times, prepend=example.times[0])
    for dt, y, ours in zip(intervals, np.asarray(example.truth.measurements), example.estimate, strict=True):
        belief = belief @ linalg.expm(rates * dt) * stats.norm.pdf(y, x, 0.5)
        assert abs(ours.mean - np.average(x, weights=belief)) < 8 * ours.std / ours.ess**0.5


def check_two_sensors(example):
    """FilterPy takes the readings one at a time."""
    log = sorted((time, sensor, value) for sensor, own in example.logs.items() for time, value in own.items())
    mean, cov, now = np.zeros(2), 4 * np.eye(2), log[0][0]
    for time, sensor, value in log:
        mean, cov = predict(
            mean, cov, np.array([[1, time - now], [0, 1]]), Q_continuous_white_noise(2, time - now, 0.09)
        )
        mean, cov = update(mean, cov, value, example.STD[sensor] ** 2, np.eye(2)[[int(sensor == "speed")]])
        now = time
    assert not example.logs["speed"].index.is_unique and len(log) > len(example.estimate.index)
    np.testing.assert_allclose([example.estimate.mean[name][-1] for name in example.STD], mean, atol=1e-4)
    np.testing.assert_allclose(example.estimate.cov[-1], cov, atol=1e-5)


def check_light_curve(example):
    """Dense algebra in float64 gives the first, and a mixture of 40 terms the second."""
    np.testing.assert_allclose(list(example.fixed.values()), [5530.27, 5680.06], atol=0.3)
    assert example.best > example.fixed["Flicker"] + 10 and example.estimate.ok.mean() > 0.9


def check_theophylline(example):
    """The equation's closed form, integrated over each person's two unknowns on a grid. Its maximum is -177.74."""
    p, normals = {name: float(value) for name, value in example.params.items()}, np.linspace(-6, 6, 301)
    weights = stats.norm.pdf(normals) / stats.norm.pdf(normals).sum()
    ka, clearance = (
        np.exp(p[name] + p[f"{name}_std"] * normals)[:, None, None] for name in ("log_ka", "log_clearance")
    )
    ke, hours = np.exp(p["log_ke"]), example.hours
    curves = example.dose * ke * ka / (ka - ke) * (np.exp(-ke * hours) - np.exp(-ka * hours)) / clearance[:, None]
    densities = np.exp(stats.norm.logpdf(example.conc, curves, p["error"]).sum(-1))
    assert np.log(np.einsum("i,j,ijp->p", weights, weights, densities)).sum() == pytest.approx(-177.74, abs=0.1)
    assert example.curves.ok.all()
    # The methods that fail are at the parameters that they, or quadrature, found best.
    names = "log_ke", "log_ka", "log_ka_std", "log_clearance", "log_clearance_std", "error"
    for method, values in (
        (kx.EKF(), (-2.498, 0.708, 0.707, -3.326, 0.162, 0.677)),
        (kx.KCQF(8192, 3), (-2.459, 0.481, 0.659, -3.227, 0.167, 0.708)),
    ):
        model = example.build({name: jnp.asarray(value, float) for name, value in zip(names, values, strict=True)})
        found = kx.verify(method, model, example.conc, key=linear.KEY, max_samples=1024, **example.data)
        assert found.settled and not found.ok and "Use kx." in found.advice, found
    assert example.checked.ok


def check_seal(example):
    """A Gibbs sampler's answer, which comes with the data."""
    assert example.errors["iterated"][0] < 0.05 < example.errors["one pass"][0] and example.tracks["iterated"].ok.all()
    data = {"times": example.fixes.index, "inputs": example.scale, "key": linear.KEY}
    once, iterated = (kx.verify(method, example.model, example.km, **data) for method in example.methods.values())
    assert once.settled and not once.ok and "kx.Iterated" in once.advice and iterated.ok
    assert once.mean_error == pytest.approx(example.errors["one pass"][1], abs=0.2 + 4 * once.reference_error)


def check_bounded_robot(example):
    """The log's own ground truth. Over the rows that set the bounds, it must be inside, with no flag."""
    early = example.log.time <= example.SECONDS
    for method in example.methods.values():
        found = kx.run(method, example.robot(1.0), example.log.ranges[early], inputs=example.log.inputs[early])
        assert found.ok.all() and kx.metrics.containment(found, example.log.true_position[early]) == 1
        assert (kx.metrics.mean_width(found) < np.ptp(example.log.anchors, axis=0)).all()


def check_flu_posterior(example):
    table = example.summary
    assert (table.ess_bulk > 100).all()
    np.testing.assert_array_less(abs(table["mean"] - table.grid_mean), 5 * table["std"] / np.sqrt(table.ess_bulk))
    np.testing.assert_array_less(abs(table["std"] / table.grid_std - 1), 5 / np.sqrt(2 * table.ess_tail))


def check_nile_posterior(example):
    check_flu_posterior(example)
    assert example.posterior.ok and example.evidence == pytest.approx(example.grid_evidence, abs=0.3)


def check_ozone(example):
    """The means are by quadrature."""
    table = example.posterior.summary().loc[["error", "level", "slope", "wind", "temp"]]
    np.testing.assert_array_less(abs(table["mean"] - [20.92, 6.22, 0.331, -2.551, 1.028]), 0.15 * table["std"])
    assert example.posterior.ok and example.posterior.likelihood == "exact"


def check_fit_growth(example):
    """From b = 17.5 and q = r = 4, to the values that the data were drawn with."""
    np.testing.assert_array_less(np.abs(np.log([example.b / 25, example.q / 10, example.r])), [0.1, 0.3, 0.3])


def check_fit_memory(example):
    """The data were drawn with 15, and each fit starts at 6."""
    for lengths in example.learnt.values():
        assert abs(np.log(lengths[0] / 15)) < abs(np.log(6 / 15)) / 2


def check_fit_nile(example):
    """Durbin and Koopman's maximum. Half a unit below it is one standard error."""
    assert example.exact[0] == pytest.approx(-632.5456, abs=1e-3) and example.exact[1] > -632.5456 - 0.5


def check_gnss(example):
    """Generalised least squares, with the dense covariance of each noise."""
    read, (white, amplitude, index) = ~np.isnan(example.position), example.PUBLISHED.values()
    power_law = power_law_covariance(index, amplitude * 365.25 ** (-index / 4), len(read))[np.ix_(read, read)]
    identity, data = np.eye(read.sum()), np.column_stack([station_terms(example.events), example.position])[read]
    for name, cov in (
        ("white noise", example.scatter**2 * identity),
        ("published noise", power_law + white**2 * identity),
    ):
        whitened = linalg.solve_triangular(linalg.cholesky(cov.astype(float), lower=True), data, lower=True)
        terms, position = whitened[:, :-1], whitened[:, -1]
        posterior = np.linalg.inv(terms.T @ terms)
        rate, error = (posterior @ terms.T @ position)[1], posterior[1, 1] ** 0.5
        np.testing.assert_allclose(example.rates[name], [365.25 * rate, 365.25 * error], atol=36.525 * error)


def check_uk_drivers(example):
    """statsmodels' own fit, from an exact diffuse start."""
    settings = {"seasonal": 12, "stochastic_seasonal": False, "mle_regression": False, "use_exact_diffuse": True}
    theirs = UnobservedComponents(example.hurt.to_numpy(), "llevel", exog=example.inputs.to_numpy(), **settings)
    theirs, ours = theirs.fit(disp=False), example.smoothed
    np.testing.assert_allclose(example.variances[::-1], theirs.params, rtol=0.02)
    assert float(ours.log_likelihood.sum()) == pytest.approx(theirs.llf, abs=0.01)
    means, stds = ([own["level"], *own["season"].T, *own["effects"].values()] for own in (ours.mean, ours.std))
    std = np.sqrt(np.einsum("iik->ik", theirs.smoothed_state_cov))
    np.testing.assert_array_less(np.abs([means - theirs.smoothed_state, stds - std]) / std, 0.01)


def check_coal(example):
    assert example.found.ok and example.counts.sum() == 191
    assert example.smoothed.mean["level"][:35].mean() - example.smoothed.mean["level"][45:].mean() > 1


def check_attitude(example):
    """The cameras' attitude."""
    white, lasting = (row for _, row in example.results.iterrows())
    assert lasting["log-likelihood"] > white["log-likelihood"] and example.results["error, degrees"].max() < 3


def check_labyrinth(example):
    """The log's own ground truth. The anchors stand over 2 m apart, and a range is good to 0.12 m."""
    for name, row in example.rows.items():
        assert row["once settled"] < 0.3 or (name.startswith("KCQF") and row["steps ok"] < 0.5), name


def check_berlin(example):
    """The log's own ground truth, over its first minute, after only four steps of the fit."""
    white, skewed, _, lasting, smoothed, *_ = example.results.to_numpy()
    assert example.likeliest == "Lasting errors" and smoothed[0] < lasting[0]
    assert lasting[0] < 0.75 * white[0] and lasting[1] > skewed[1] + 10 and lasting[3] > white[3]
    assert lasting[2] > white[2] + 50
    assert example.estimate.cov.dtype == np.float32


def check_lorenz96(example):
    assert example.errors["with memory"] < 0.9 * example.errors["taken as white"] < example.errors["readings"]
    assert 0.9 < kx.metrics.coverage(example.estimate, example.truth) < 0.99


def check_disc(example):
    """On films that it was not trained on, after under half of the training."""
    assert (
        example.errors["through the filter"] < 0.85 * example.errors["frame by frame"] and 0.9 < example.covered < 0.995
    )


def check_nile_minima(example):
    """The example has the exact filter, from a dense covariance. Each filter with memory must halve the distance."""
    forgetful, *others = example.distances.values()
    assert max(others) < forgetful / 2 and example.distances["EKF, n_keys=32"] < 0.03


def check_train_network(example):
    """Where the states go, the network must explain most of the true force."""
    states = example.held_out.states.ravel()
    force = example.true_force(states)
    assert np.mean((jax.vmap(example.network)(states) - force) ** 2) < 0.25 * np.mean(force**2)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name,
            marks=[pytest.mark.optimised] * name.startswith(COMPUTE_MUCH),
        )
        for name in EXAMPLES
    ],
)
def test_example(name, tmp_path, monkeypatch, capsys):
    """many_hosts.py runs in test_sharding.py."""
    folder = {
        "labyrinth": DATA / "labyrinth/short",
        "bounded_robot": DATA / "labyrinth/long",
        "nile_minima": DATA / name,
        "gnss": DATA / name,
        "berlin": DATA / name,
        "light_curve": DATA / name,
        "seal": DATA / name,
        "theophylline": DATA / "small",
        "ozone": DATA / "small",
        "uk_drivers": DATA / "small",
        "attitude": DATA / "imu",
    }.get(name)
    if folder and not folder.exists():
        pytest.skip(f"needs the data in {folder}; set KCQF_DATA")
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path), *([str(folder)] if folder else [])])
    names = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    assert not re.search(r"\b(nan|inf)\b", capsys.readouterr().out)
    globals()[f"check_{name}"](SimpleNamespace(**names))


def test_the_labyrinths_log_is_read_in_both_published_layouts(tmp_path, monkeypatch):
    ranges = ["range2 0.1 2.9 0.1 0.0 0.0 105", "range2 0.3 1.5 0.1 2.0 2.5 107"]
    wheels = [f"odom2diff {time} 0.2 0.4 0 0.1 0.01 0.01 0.01" for time in (0.1, 0.3)]
    places = ["0.1 1.6 2.2", "0.3 1.7 2.3"]
    files = {
        "older/Data_Indoor_UWB.txt": [*ranges, *(f"gt2 {place}" for place in places), *wheels],
        "newer/Indoor_UWB_Input.txt": [*(f"{line} 0" for line in ranges), *wheels],
        "newer/Indoor_UWB_GT.txt": [f"point2 {place} 0 0 0 0" for place in places],
    }
    for name, lines in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("\n".join(lines))
    monkeypatch.syspath_prepend(ROOT / "examples")
    for layout in ("older", "newer"):
        log = runpy.run_path(str(ROOT / "examples" / "labyrinth.py"))["read_log"](tmp_path / layout)
        np.testing.assert_array_equal(log.ranges, [[2.9, np.nan], [np.nan, 1.5]])
        np.testing.assert_array_equal([log.anchors, log.true_position], [[[0, 0], [2, 2.5]], [[1.6, 2.2], [1.7, 2.3]]])
        np.testing.assert_allclose(log.inputs.reset_index().T, [[0.1, 0.3], [0.3, 0.3], [1, 1]])
