"""Labelled data become the rows and channels that their labels say, in every call."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import kcqf_jax as kx

from ..linear import KEY

DAYS = pd.date_range("2024-03-04", periods=6)
VALUES = np.array([0.3, 1.1, 0.4, 2.0, 1.6, 2.5])
BOTH = np.stack([VALUES, 10 - VALUES], 1)  # wheel, gps
PUSH = pd.Series([1.0, -2.0, 0.5, 3.0, 0.0, -1.0], DAYS)
EKF, UNIT = kx.EKF(), kx.Normal(std=1.0)
KCQF = kx.KCQF(64, 2, same_gaps=True)


class Sensors(NamedTuple):
    wheel: float
    gps: float


class Swapped(NamedTuple):
    gps: float
    wheel: float


def walk(x, w, k, u):
    return x + w + (0 if u is None else u)


LEVEL = kx.Model(UNIT, walk, UNIT, lambda x, k, u: x, UNIT)
NOISES = Sensors(kx.Normal(std=0.1), kx.Normal(std=3.0))
AS_TUPLE = kx.Model(UNIT, walk, UNIT, lambda x, k, u: Sensors(x, 2 * x), NOISES)
AS_DICT = kx.Model(UNIT, walk, UNIT, lambda x, k, u: {"wheel": x, "gps": 2 * x}, NOISES._asdict())


def said(call):
    """The warnings of a call that are about its data, and not about its steps."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return "\n".join(text for text in (str(item.message) for item in caught) if "Estimate.status" not in text)


def series(index):
    return pd.Series(VALUES[: len(index)], index)


WEEK, WORKING_DAYS = pd.date_range("2024-03-04", periods=7), pd.bdate_range("2024-03-07", periods=7)
JITTERED = pd.to_timedelta([0, 201, 399, 602, 800, 1001, 1198], "ms")


@pytest.mark.parametrize(
    "index, named",
    [
        (WEEK.delete(3), "2024-03-06"),
        (WORKING_DAYS.delete(4), "2024-03-12"),  # and not the weekend before
        (pd.period_range("2024-01", periods=7, freq="M").delete(2), "2024-02"),
        (JITTERED.delete(2), "00.201"),
        (pd.Index([1871, 1872, 1873, 1875, 1876, 1877]), "1873"),
        (pd.Index(WEEK.delete(3).date), "2024-03-06"),
    ],
)
def test_a_missing_row_is_named_with_its_cure(index, named):
    text = said(lambda: kx.run(EKF, LEVEL, series(index)))
    assert f"{named}" in text.partition(" and ")[0] and "asfreq" in text


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        WORKING_DAYS[:6],
        JITTERED[:6],
        pd.date_range("2024-01-31", periods=6, freq="ME"),
        pd.to_datetime([f"2024-{month}-15" for month in range(1, 7)]),
        pd.date_range("2024-03-29", periods=6, tz="Europe/Berlin"),
        pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-03-08 14:00", periods=6, freq="bh"),
        pd.period_range("2024Q1", periods=6, freq="Q"),
        pd.Index(np.arange(6) * 0.1),
        pd.Index(list("abcdef")),
        pd.MultiIndex.from_product([[2023, 2024], [1, 2, 3]], names=["year", "month"]),
        pd.MultiIndex.from_product([["only site"], DAYS]),
    ],
)
def test_regular_spacings_stay_quiet(index):
    stripped = pd.DatetimeIndex(list(index)) if isinstance(index, pd.DatetimeIndex) else index  # with no `freq`
    assert not said(lambda: kx.run(EKF, LEVEL, series(stripped)))


def test_inputs_excuse_a_gap_unless_they_have_rows_in_it():
    ys = series(WEEK.delete(3))
    assert not said(lambda: kx.run(EKF, LEVEL, ys, inputs=PUSH.to_numpy()))
    assert "gap" in said(lambda: kx.run(EKF, LEVEL, ys, inputs=pd.Series(1.0, WEEK)))


def test_a_gap_is_found_in_a_column_of_dates_and_in_a_batch():
    columns = {"day": WEEK.delete(3).to_numpy(), "wheel": VALUES, "gps": VALUES}
    for frame in (pd.DataFrame(columns), pl.DataFrame(columns)):
        assert "2024-03-06" in said(lambda frame=frame: kx.run(EKF, AS_DICT, frame))
    assert "2024-03-06" in said(lambda: kx.run_batch(EKF, LEVEL, [series(DAYS), series(WEEK.delete(3))]))


@pytest.mark.parametrize("levels", [(["a", "b"], DAYS[:3]), (DAYS[:3], ["a", "b"]), ([7, 9], range(3))])
def test_several_histories_in_one_index_point_to_run_batch(levels):
    assert "run_batch" in said(lambda: kx.run(EKF, LEVEL, series(pd.MultiIndex.from_product(levels))))


def test_a_date_that_comes_twice_is_named():
    assert "2024-03-06 00:00:00 appears twice" in said(lambda: kx.run(EKF, LEVEL, series(DAYS[[0, 1, 2, 2, 3, 4]])))


def test_a_batch_takes_its_runs_and_dates_from_labels():
    wanted = kx.run_batch(EKF, LEVEL, BOTH.T, inputs=PUSH.to_numpy())
    wide = pd.DataFrame(BOTH, DAYS, ["a", "b"])
    by_site = xr.DataArray(BOTH, {"time": DAYS, "site": ["a", "b"]})
    for ys in (wide.stack(), wide.stack().swaplevel().sort_index(), wide.T, [wide["a"], wide["b"]], by_site):
        estimate = kx.run_batch(EKF, LEVEL, ys, inputs=PUSH[::-1])
        np.testing.assert_array_equal(estimate.mean, wanted.mean)
        assert estimate[0].index.equals(DAYS)
    likelihoods = (
        kx.log_likelihood(EKF, LEVEL, ys, inputs=inputs, batched=True)
        for ys, inputs in ((by_site, PUSH[::-1]), (BOTH.T, PUSH.to_numpy()))
    )
    np.testing.assert_array_equal(*likelihoods)
    assert "ys.T" in said(lambda: kx.run_batch(EKF, LEVEL, wide))


@pytest.mark.parametrize("other", [DAYS.tz_localize("UTC"), DAYS.to_period(), DAYS.astype(str), pd.RangeIndex(6)])
def test_channels_whose_labels_cannot_be_compared_are_refused(other):
    with pytest.raises(ValueError, match="labels of one kind"):
        kx.run(EKF, AS_DICT, {"wheel": series(DAYS), "gps": series(other)})


def test_channels_in_two_time_zones_are_paired_by_instant():
    wheel, gps = (pd.Series(values, DAYS.tz_localize("UTC")) for values in BOTH.T)
    estimate = kx.run(EKF, AS_DICT, {"wheel": wheel, "gps": gps.tz_convert("Asia/Tokyo")})
    np.testing.assert_array_equal(estimate.mean, kx.run(EKF, AS_DICT, BOTH[:, ::-1]).mean)


def test_prepared_inputs_are_paired_by_label():
    wanted = kx.prepare(KCQF, LEVEL, steps=6, key=KEY, inputs=PUSH.to_numpy())
    prepared = kx.prepare(KCQF, LEVEL, steps=6, key=KEY, inputs=PUSH[::-1])
    assert not said(lambda: np.testing.assert_array_equal(prepared(series(DAYS)).mean, wanted(VALUES).mean))
    assert "by position" in said(lambda: prepared(series(DAYS + pd.Timedelta(days=1))))
    assert "order of their labels" in said(lambda: prepared(VALUES))
    assert len(jax.tree.leaves(prepared)) == len(jax.tree.leaves(wanted))


def test_a_simulations_inputs_are_paired_with_each_other():
    model = kx.Model(0.0, lambda x, w, k, u: u["a"] - u["b"], UNIT, lambda x, k, u: x, UNIT)
    assert not kx.simulate(model, 6, key=KEY, inputs={"a": PUSH, "b": PUSH[::-1]}).states.any()


def test_a_named_tuple_of_readings_is_matched_by_name():
    wanted, (wheel, gps) = kx.run(EKF, AS_TUPLE, BOTH).mean, BOTH.T
    np.testing.assert_allclose(wanted, kx.run(EKF, AS_DICT, {"wheel": wheel, "gps": gps}).mean, rtol=1e-5)
    frame = pd.DataFrame({"gps": gps, "wheel": wheel})
    for model in (AS_TUPLE, AS_DICT):
        for ys in (frame, pl.DataFrame(frame.to_dict("list")), Swapped(gps, wheel), list(frame.itertuples())):
            np.testing.assert_allclose(kx.run(EKF, model, ys).mean, wanted, rtol=1e-5)
        for y in (Swapped(gps[0], wheel[0]), Sensors(wheel[0], gps[0]), frame.iloc[0], frame.iloc[0].to_dict()):
            np.testing.assert_allclose(kx.step(EKF, model, kx.start(EKF, model), y)[1].mean, wanted[0], rtol=1e-5)
    np.testing.assert_array_equal(kx.run(EKF, AS_TUPLE, pd.DataFrame(BOTH, columns=["a", "b"])).mean, wanted)


def test_noise_in_another_order_than_the_named_tuple_is_refused():
    model = kx.Model(UNIT, walk, UNIT, AS_TUPLE.measurement, Swapped(**NOISES._asdict()))
    with pytest.raises(ValueError, match="one named tuple for both"):
        kx.run(EKF, model, BOTH)


def test_xarray_is_read_by_its_time_dimension():
    square, pushes = BOTH[:2], PUSH[:2]
    wanted = kx.run(EKF, AS_TUPLE, square, inputs=pushes.to_numpy()).mean
    array = xr.DataArray(square.T, {"site": ["wheel", "gps"], "when": DAYS[:2]})
    inputs = xr.DataArray(pushes.to_numpy(), {"when": DAYS[:2]})[::-1]
    for ys in (array, array.T, array[::-1], array.to_dataset("site"), array.drop_vars("site")):
        estimate = kx.run(EKF, AS_TUPLE, ys, inputs=inputs)
        np.testing.assert_array_equal(estimate.mean, wanted)
        assert estimate.index.equals(DAYS[:2])
    undated = xr.DataArray(square.T, dims=["site", "time"])
    np.testing.assert_array_equal(kx.run(EKF, AS_TUPLE, undated, inputs=pushes.to_numpy()).mean, wanted)


def test_metrics_skip_the_truth_that_is_not_known():
    random = np.random.default_rng(0)
    mean, truth = random.normal(size=(2, 5, 4, 2))
    cov = np.broadcast_to([[1.0, 0.5], [0.5, 2.0]], (5, 4, 2, 2))
    estimate = kx.Estimate(jnp.asarray(mean), jnp.asarray(cov), jnp.zeros((5, 4), int))
    truth[:, 1], truth[0, 2], truth[:, 3, 0] = np.nan, np.nan, np.nan
    errors = mean - truth
    with warnings.catch_warnings(action="ignore"):
        by_step = np.sqrt(np.nansum(np.nanmean(errors**2, 0), -1))
    by_step[1] = np.nan
    np.testing.assert_allclose(kx.metrics.rms_error(estimate, truth), by_step, rtol=1e-5)
    np.testing.assert_allclose(kx.metrics.mean_rms_error(estimate, truth), np.nanmean(by_step), rtol=1e-5)
    inside = (abs(errors) < 1.959964 * np.sqrt([1, 2]))[~np.isnan(truth)]
    np.testing.assert_allclose(kx.metrics.coverage(estimate, truth), inside.mean(), rtol=1e-6)
    nees = kx.metrics.nees(estimate, truth)
    np.testing.assert_allclose(nees[:, 3], errors[:, 3, 1] ** 2 / 2, rtol=1e-4)
    assert np.isnan(nees[:, 1]).all()
    slope = jax.grad(lambda mean: kx.metrics.mean_rms_error(kx.Estimate(mean, cov, estimate.status), truth))(mean)
    assert np.isfinite(slope).all() and not slope[:, 1].any()
    failed = kx.Estimate(estimate.mean.at[0, 0].set(jnp.nan), estimate.cov, estimate.status)
    assert np.isnan(kx.metrics.mean_rms_error(failed, truth))


def test_a_dict_of_true_series_is_paired_by_label():
    estimate = kx.Estimate({"a": jnp.asarray(VALUES)}, jnp.ones((6, 1, 1)), jnp.zeros(6, int), index=DAYS)
    assert kx.metrics.mean_rms_error(estimate, {"a": series(DAYS)[::-1]}) == 0
