"""`smooth`, `sample_paths`, `forecast` and `diagnose` with `batched=True`."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import kcqf_jax as kx

from .. import linear
from ..linear import KEY, METHODS, assert_same, mesh_of
from ..time import dense

EKF = kx.EKF()
SYSTEM, MODEL = linear.vector()
YS = np.stack([SYSTEM.readings(gaps=0.2, seed=seed) for seed in range(3)]).astype(np.float32)
KEYS = jax.random.split(KEY, 3)


def test_the_smoother_and_the_forecast_are_exact_for_each_run():
    smoothed, ahead = kx.smooth(EKF, MODEL, YS, batched=True), kx.forecast(EKF, MODEL, YS[:, :9], steps=3, batched=True)
    for run, ys in enumerate(YS):
        for found, read, rows in ((smoothed, 12, slice(None)), (ahead, 9, slice(9, None))):
            mean, cov = SYSTEM.condition(ys, linear.everything(ys[:read])[:1] * 12)
            np.testing.assert_allclose(found.mean[run], mean[rows], atol=1e-4)
            np.testing.assert_allclose(found.cov[run], cov[rows], atol=1e-4)
            assert found.ok.all()


SAMPLING = {name: METHODS[name] for name in ("KCQF", "cells", "particle")} | {"all": kx.KCQF(512, "all")}


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLING)
def test_runs_are_smoothed_with_the_seeds_of_run_batch(name):
    method = SAMPLING[name]
    batch = kx.smooth(method, MODEL, YS, key=KEY, batched=True)
    for run, ys in enumerate(YS):
        assert_same(batch[run], kx.smooth(method, MODEL, ys, key=KEY if method.shares_samples else KEYS[run]))


@pytest.mark.long
def test_a_forecast_shares_its_ensemble_and_keeps_keys_from_before_each_runs_gap():
    method, ys = kx.KCQF(512, 2), np.tile(YS, (1, 6, 1))
    ys[0, 3:], ys[1, 40:] = np.nan, np.nan
    batch = kx.forecast(method, MODEL, ys, steps=70, key=KEY, batched=True)
    for run in range(3):
        assert_same(batch[run], kx.forecast(method, MODEL, ys[run], steps=70, key=KEY))


@pytest.mark.long
def test_a_subclass_that_smooths_in_its_own_way_does_so_in_a_batch():
    class OnlyFilters(kx.KCQF):
        def smooth(self, system, ys, inputs, key):
            return self.filter(system, ys, inputs, key)

    method = OnlyFilters(512, 2)
    assert_same(kx.smooth(method, MODEL, YS, key=KEY, batched=True), kx.run_batch(METHODS["KCQF"], MODEL, YS, key=KEY))


@pytest.mark.long
@pytest.mark.parametrize("name", ["EKF", "KCQF"])
def test_each_run_draws_its_own_paths(name):
    options, twins = {"n_paths": 50, "with_status": True}, np.stack([YS[0]] * 3)
    paths, status = kx.sample_paths(METHODS[name], MODEL, twins, key=KEY, batched=True, **options)
    assert paths.shape == (3, 50, 12, 2) and not np.allclose(paths[0], paths[1])
    alone = kx.sample_paths(METHODS[name], MODEL, YS[0], key=KEYS[1], **options)
    np.testing.assert_allclose(paths[1], alone[0], atol=1e-3)
    np.testing.assert_array_equal(status[1], alone[1])


@pytest.mark.long
def test_the_readings_ahead_are_drawn_apart_for_each_run():
    twins = np.stack([YS[0, :9]] * 2)
    ahead = kx.forecast(EKF, MODEL, twins, steps=3, readings=True, batched=True)
    mean, cov = (part[9:] for part in SYSTEM.condition(YS[0], linear.everything(twins[0])[:1] * 12))
    np.testing.assert_allclose(ahead.mean[1], mean @ linear.H2.T, atol=1e-3)
    np.testing.assert_allclose(ahead.cov[1], linear.H2 @ cov @ linear.H2.T + linear.R2, rtol=1e-3)
    first, second = ahead.posterior.samples[:, 0, :, 0]
    assert abs(np.corrcoef(first, second)[0, 1]) < 4.5 * (2 / len(first)) ** 0.5  # the draws come in opposite pairs


@pytest.mark.long
def test_a_mesh_changes_nothing():
    mesh = mesh_of((2,), ("runs",))
    assert_same(kx.smooth(EKF, MODEL, YS, batched=True, mesh=mesh), kx.smooth(EKF, MODEL, YS, batched=True))
    ahead = [kx.forecast(EKF, MODEL, YS[:, :9], steps=3, batched=True, mesh=own) for own in (mesh, None)]
    assert_same(*ahead)
    assert kx.diagnose(EKF, MODEL, YS, batched=True, mesh=mesh).residuals.shape == YS.shape
    with pytest.raises(ValueError, match="mesh must have only the axis 'runs'"):
        kx.smooth(METHODS["KCQF"], MODEL, YS, key=KEY, batched=True, mesh=mesh_of((2,), ("samples",)))


def test_a_diagnosis_pools_short_runs_and_pairs_no_readings_of_different_runs():
    system, model = linear.scalar(4)
    whiten = np.linalg.inv(linalg.cholesky(system.yy, lower=True))
    ys = np.random.default_rng(0).normal(size=(300, 4)) @ np.linalg.inv(whiten).T
    diagnosis = kx.diagnose(EKF, model, ys, batched=True)
    np.testing.assert_allclose(diagnosis.residuals, ys @ whiten.T, atol=1e-4)
    assert diagnosis.findings == [] and diagnosis.channels[0].readings == 1200
    assert "too large" in kx.diagnose(EKF, model, 1.2 * ys, batched=True).findings[0]
    # Each run starts as the one before it ended. End to end, that would be an autocorrelation of 1/4.
    chained = np.column_stack([np.roll((ys @ whiten.T)[:, -1], 1), (ys @ whiten.T)[:, 1:]])
    assert kx.diagnose(EKF, model, chained @ np.linalg.inv(whiten).T, batched=True).findings == []
    only_one = kx.diagnose(EKF, model, np.where(np.arange(4) == 0, ys, np.nan), batched=True)
    assert only_one.findings == [] and "lag" not in repr(only_one)
    assert len(kx.plot.diagnostics(diagnosis)[0].lines[0].get_xdata()) == 1200
    plt.close("all")


@pytest.mark.long
def test_the_residuals_of_counts_break_their_ties_apart_in_each_run():
    """With one draw for all runs, a count of 0 would have the same residual in each."""
    counts = kx.noise.Reading(lambda predicted, k, u: kx.Poisson(0.1 * jnp.exp(predicted)))
    model = kx.Model(0.0, lambda x, w, k, u: w, kx.Normal(std=0.01), dense.itself, counts)
    ys = np.random.default_rng(0).poisson(0.1, size=(400, 2))
    residuals = kx.diagnose(kx.EKF(update="density"), model, ys, batched=True).residuals
    assert stats.kstest(np.ravel(residuals), "norm").pvalue > 1e-4


# From here on the sensor's offset is an input, and the runs have their own stamps.
NOISE, ERRORS = dense.drifting()
_RELAXING = dense.relaxing(NOISE)
TIMED = kx.Model(
    _RELAXING.initial, _RELAXING.transition, _RELAXING.process_noise, lambda x, when, u: x + u, NOISE, timed=True
)
TIMES = np.stack([dense.TIMES, 2 * dense.TIMES - 3.5, dense.TIMES**2 / 3])
OFFSETS = np.random.default_rng(0).normal(size=(3, 13))
PLAIN = np.stack([dense.readings(ERRORS, times, seed=seed) for seed, times in enumerate(TIMES)])
BETWEEN = np.array([[4.4, 3.1, 7.0], [4.4, 3.1, 6.5], [7.7, 3.0, 3.7]])  # only some are a reading's time
LATER = np.maximum(TIMES[:, -1:], 8) + [[0.0, 0.5, 2.0], [0.1, 0.2, 0.3], [1.0, 1.0, 4.0]]


def assert_exact_at(estimate, times, at):
    times, at = np.broadcast_to(times, (3, 10)), np.broadcast_to(at, (3, at.shape[-1]))
    for run in range(3):
        dense.assert_exact(estimate[run], *dense.smoothed(PLAIN[run], ERRORS, times[run], at[run]), atol=1e-4)


OWN_OR_SHARED = {
    "all their own": (TIMES, slice(None), slice(None)),
    "shared at and inputs": (TIMES, 0, 0),
    "shared stamps": (TIMES[0], slice(None), slice(None)),
    "only their own inputs": (TIMES[0], 0, slice(None)),
}


@pytest.mark.long_except("all their own")
@pytest.mark.parametrize("name", OWN_OR_SHARED)
def test_stamps_wanted_times_and_inputs_are_shared_or_each_runs_own(name):
    times, of_at, of_inputs = OWN_OR_SHARED[name]
    at, offsets = BETWEEN[of_at], OFFSETS[of_inputs]
    options = {"times": times, "batched": True, "per_run_inputs": of_inputs != 0}
    smoothed = kx.smooth(EKF, TIMED, PLAIN + offsets[..., :10], inputs=offsets[..., :10], at=at, **options)
    assert_exact_at(smoothed, times, at)
    np.testing.assert_array_equal(smoothed[2].index, np.broadcast_to(at, (3, 3))[2])
    at = LATER[2] if of_at == 0 else LATER
    ahead = kx.forecast(EKF, TIMED, PLAIN + offsets[..., :10], inputs=offsets, at=at, **options)
    assert_exact_at(ahead, times, at)
    np.testing.assert_array_equal(ahead.to_frame().index.get_level_values(1), np.broadcast_to(at, (3, 3)).ravel())


@pytest.mark.long
@pytest.mark.parametrize("name", ["all their own", "only their own inputs"])
def test_they_may_be_traced(name):
    times, of_at, _ = OWN_OR_SHARED[name]

    @jax.jit
    def both(times, between, later):
        ys, options = PLAIN + OFFSETS[:, :10], {"times": times, "batched": True, "per_run_inputs": True}
        smoothed = kx.smooth(EKF, TIMED, ys, inputs=OFFSETS[:, :10], at=between, **options)
        return smoothed, kx.forecast(EKF, TIMED, ys, inputs=OFFSETS, at=later, **options)

    for estimate, at in zip(both(times, BETWEEN[of_at], LATER[of_at]), (BETWEEN, LATER), strict=True):
        assert_exact_at(estimate, times, at[of_at])


@pytest.mark.long
def test_paths_and_residuals_follow_each_runs_stamps():
    options = {"inputs": OFFSETS[:, :10], "times": TIMES, "batched": True, "per_run_inputs": True}
    paths = kx.sample_paths(EKF, TIMED, PLAIN + OFFSETS[:, :10], n_paths=2000, key=KEY, at=BETWEEN, **options)
    diagnosis = kx.diagnose(EKF, TIMED, PLAIN + OFFSETS[:, :10], **options)
    for run, times in enumerate(TIMES):
        linear.assert_mean_is(paths[run], dense.smoothed(PLAIN[run], ERRORS, times, BETWEEN[run])[0])
        root = linalg.cholesky(dense.STATE(times, times) + ERRORS(times, times), lower=True)
        np.testing.assert_allclose(diagnosis.residuals[run], np.linalg.solve(root, PLAIN[run]), atol=1e-3)


def test_the_steps_ahead_get_each_runs_stamps():
    every_time, ys = np.hstack([TIMES, LATER + [0.1, 0.2, 0.3]]), PLAIN + OFFSETS[:, :10]
    options = {"steps": 3, "batched": True, "per_run_inputs": True}
    assert_exact_at(kx.forecast(EKF, TIMED, ys, inputs=OFFSETS, times=every_time, **options), TIMES, every_time[:, 10:])
    # Labelled inputs tell them, and even steps go on.
    even = np.arange(13) * np.array([[0.5], [1.0], [2.0]]) + 1
    for times in (even + np.arange(13) ** 2 / 50, even):
        stamps = [pd.Index(own, name="time") for own in times]
        series = [pd.Series(own, index[:10]) for own, index in zip(ys, stamps, strict=True)]
        inputs = OFFSETS if times is even else list(map(pd.Series, OFFSETS, stamps))
        ahead = kx.forecast(EKF, TIMED, series, inputs=inputs, **options)
        assert_exact_at(ahead, times[:, :10], times[:, 10:])
        np.testing.assert_allclose(ahead[1].index, times[1, 10:])


def _smooth(**options):
    return kx.smooth(EKF, TIMED, PLAIN, **{"inputs": OFFSETS[0, :10], "times": TIMES, "batched": True} | options)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: kx.smooth(EKF, MODEL, YS), "pass batched=True"),
        (lambda: kx.diagnose(EKF, MODEL, YS[0], batched=True), "leave out batched=True"),
        (lambda: kx.forecast(EKF, MODEL, YS[0], steps=1, per_run_inputs=True), "but batched is False"),
        (lambda: kx.sample_paths(EKF, MODEL, YS, n_paths=1, key=KEYS[:2], batched=True), "each of 3 runs"),
        (lambda: _smooth(inputs=OFFSETS[:, :10]), "pass per_run_inputs=True"),
        (lambda: _smooth(inputs=OFFSETS[:, :10], at=BETWEEN), "pass per_run_inputs=True"),
        (lambda: _smooth(inputs=OFFSETS[:2, :10], at=BETWEEN, per_run_inputs=True), "each of 3 runs, but has 2"),
        (lambda: _smooth(at=BETWEEN[:2]), r"at must be one row of times, or one for each of 3 runs.*\(2, 3\)"),
        (lambda: _smooth(at=[[4.0], [4.0], [4.0, 5.0]]), "at must have one length for all runs"),
        (lambda: _smooth(at=BETWEEN, times=TIMES[:2]), r"times must have a stamp for each row.*\(2, 10\)"),
        (lambda: _smooth(at=[[4.0], [2.0], [4.0]]), "For run 1, at must not lie before the first stamp"),
        (
            lambda: _smooth(at=BETWEEN, times=TIMES[0], inputs=pd.Series([1.0, 2.0], [3.0, 30.0])),
            "at must be one row for all runs",
        ),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
