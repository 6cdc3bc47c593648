"""Labelled data become the rows and channels that their labels say, in every call."""

import io
import itertools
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
from kcqf_jax.data import gather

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


@pytest.mark.parametrize(
    "other", [DAYS.tz_localize("UTC"), DAYS.to_period(), pd.Index(list("abcdef")), pd.RangeIndex(6)]
)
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


@pytest.mark.parametrize("days", [WEEK + pd.Timedelta(weeks=1), WEEK + pd.Timedelta(days=1)])
def test_inputs_ahead_that_do_not_follow_the_data_are_named(days):
    inputs = pd.Series(np.arange(9.0), DAYS.append(days[-3:] + pd.Timedelta(days=2)))
    assert "2024-03-09" in said(lambda: kx.forecast(EKF, LEVEL, series(DAYS), steps=3, inputs=inputs))
    with pytest.raises(ValueError, match="3 steps after 2024-03-09"):
        kx.forecast(EKF, LEVEL, series(DAYS), steps=3, inputs=inputs[:7])


def test_inputs_ahead_are_taken_by_date_and_label_the_forecast():
    inputs = pd.Series(np.arange(12.0), pd.date_range(DAYS[0], periods=12))
    ahead = kx.forecast(EKF, LEVEL, series(DAYS), steps=3, inputs=pd.concat([inputs[:6], inputs[:5:-1]]))
    np.testing.assert_allclose(np.diff(ahead.mean), [7, 8], rtol=1e-5)
    assert ahead.index.equals(inputs.index[6:9])


MONTHS = pd.Index(["Jan", "Feb", "Mar", "Apr", "May", "Jun"])


@pytest.mark.parametrize("index", [MONTHS, pd.MultiIndex.from_product([[2024], MONTHS]), pd.CategoricalIndex(MONTHS)])
def test_labels_of_text_keep_their_own_order(index):
    wheel, gps = (pd.Series(values, index) for values in BOTH.T)
    estimate, gaps = kx.run(EKF, AS_DICT, {"wheel": wheel.drop(index[3]), "gps": gps[1:]}), BOTH[:, ::-1].copy()
    gaps[0, 0] = gaps[3, 1] = np.nan
    np.testing.assert_array_equal(estimate.mean, kx.run(EKF, AS_DICT, gaps).mean)
    assert list(estimate.index) == list(index)
    assert "alphabetical" in said(lambda: kx.run(EKF, AS_DICT, {"wheel": wheel, "gps": gps[::-1]}))


def test_inputs_labelled_by_text_keep_their_order_in_a_forecast_and_when_prepared():
    inputs = pd.Series(PUSH.to_numpy(), MONTHS)
    ahead = kx.forecast(EKF, LEVEL, series(MONTHS[1:3]), steps=3, inputs=inputs)
    np.testing.assert_allclose(np.diff(ahead.mean), PUSH[4:], atol=1e-6)
    np.testing.assert_array_equal(kx.prepare(KCQF, LEVEL, steps=6, key=KEY, inputs=inputs).inputs, PUSH)


@pytest.mark.parametrize("how", ["%Y-%m-%d", "%Y-%m-%dT%H:%M:%S+01:00", "%m/%d/%Y", "%d.%m.%y %H:%M", "%d %b %Y"])
def test_dates_in_text_get_the_warnings_of_dates(how):
    def from_a_file(days, **options):
        text = pd.DataFrame({"when": days.strftime(how), "wheel": VALUES, "gps": VALUES}).to_csv(index=False)
        return said(lambda: kx.run(EKF, AS_DICT, pd.read_csv(io.StringIO(text), **options)))

    for options in ({}, {"index_col": 0}):
        assert not from_a_file(DAYS, **options)
        assert "run backwards" in from_a_file(DAYS[::-1], **options)
        assert "gap" in from_a_file(WEEK.delete(3), **options)


def test_numbers_that_are_named_for_time_must_rise_unless_they_are_read():
    frame = pd.DataFrame({"year": range(2024, 2018, -1), "wheel": VALUES, "gps": VALUES})
    by_month = frame.assign(month=1).set_index(["year", "month"])
    for ys in (frame, frame.set_index("year"), by_month, pl.from_pandas(frame)):
        assert "run backwards" in said(lambda ys=ys: kx.run(EKF, AS_DICT, ys))
    assert not said(lambda: kx.run(EKF, AS_DICT, frame[::-1]))
    assert not said(lambda: kx.run(EKF, LEVEL, pd.DataFrame({"time": VALUES})))


def test_a_file_that_was_split_at_the_wrong_character_is_refused():
    for text in ("day;temp\n1;21,3\n2;21,5\n", "day;temp\n1;21.3\n2;21.5\n"):
        frame = pd.read_csv(io.StringIO(text))
        for ys in (frame, frame.squeeze()):
            with pytest.raises(ValueError, match="'day;temp'.*sep=';'"):
                kx.run(EKF, LEVEL, ys)
    with pytest.raises(TypeError, match="'temp'.*'21,3'.*decimal"):
        kx.run(EKF, LEVEL, pd.read_csv(io.StringIO("day;temp\n1;21\n2;21,3\n"), sep=";", index_col=0))


def test_a_missing_stamp_is_named():
    index = DAYS.where(np.arange(6) != 2)
    for own in (index, index.strftime("%Y-%m-%d")):
        text = said(lambda own=own: kx.run(EKF, LEVEL, series(own)))
        assert "row 2 of the data is missing" in text and "twice" not in text
    with pytest.raises(ValueError, match="row 2 of inputs is missing"):
        kx.run(EKF, LEVEL, series(DAYS), inputs=series(index))
    with pytest.raises(ValueError, match=r"row 2 of ys\['gps'\] is missing"):
        kx.run(EKF, AS_DICT, {"wheel": series(DAYS), "gps": series(index)})


def test_a_frame_of_inputs_is_a_vector_unless_the_model_asks_for_names():
    def moved_by(push, inputs):
        model = kx.Model(0.0, lambda x, w, k, u: push(u), UNIT, lambda x, k, u: x, UNIT)
        return kx.simulate(model, 6, key=KEY, inputs=inputs).states

    frame = pd.DataFrame({"push": PUSH, "gear": np.arange(6) % 2})
    for push in (lambda u: u[0], lambda u: jnp.array([1.0, 0.0]) @ u, lambda u: u["push"]):
        np.testing.assert_array_equal(moved_by(push, frame), PUSH)
    gears = moved_by(lambda u: jnp.array([5.0, 7.0])[u["gear"]], frame.assign(driver="nobody"))
    np.testing.assert_array_equal(gears, [5, 7] * 3)
    with pytest.raises(ValueError, match=r"no leaf 'pull'.*\n.*The inputs have \['gear', 'push'\]"):
        moved_by(lambda u: u["pull"], frame)
    with pytest.raises(TypeError, match="pass inputs as a dict or as a frame"):
        moved_by(lambda u: u["push"], frame.to_numpy())


def test_runs_are_paired_by_their_labels():
    pushes = np.stack([PUSH, -2 * PUSH])
    wanted = kx.run_batch(EKF, LEVEL, BOTH.T, inputs=pushes, per_run_inputs=True)
    forms = [
        lambda frame: frame,
        lambda frame: frame.stack(),
        lambda frame: xr.DataArray(frame, dims=["site", "day"]).T,
    ]
    ys, inputs = (pd.DataFrame(values, ["a", "b"], DAYS) for values in (BOTH.T, pushes))
    for of_ys, of_others in itertools.product(forms, forms):
        estimates = kx.run_batch(EKF, LEVEL, of_ys(ys), inputs=of_others(inputs.iloc[::-1, ::-1]), per_run_inputs=True)
        np.testing.assert_array_equal(estimates.mean, wanted.mean)
        truth = pd.DataFrame(np.asarray(wanted.mean), ["a", "b"], DAYS).iloc[::-1, ::-1]
        assert kx.metrics.mean_rms_error(estimates, of_others(truth)) == 0
    other_sites = {"inputs": inputs.set_axis(["a", "c"]), "per_run_inputs": True}
    assert "must have the data's runs" in said(lambda: kx.run_batch(EKF, LEVEL, ys, **other_sites))
    by_channel = kx.run_batch(EKF, AS_DICT, {"wheel": ys, "gps": inputs[::-1]})
    np.testing.assert_array_equal(by_channel.mean, kx.run_batch(EKF, AS_DICT, {"wheel": BOTH.T, "gps": pushes}).mean)


def test_runs_with_stamps_of_their_own():
    later = DAYS + pd.Timedelta(weeks=1)
    ys, inputs = [series(DAYS), series(later)], [PUSH[::-1], PUSH.set_axis(later)[::-1]]
    estimates = kx.run_batch(EKF, LEVEL, ys, inputs=inputs, per_run_inputs=True)
    np.testing.assert_allclose(estimates.mean[1], kx.run(EKF, LEVEL, VALUES, inputs=PUSH.to_numpy()).mean, rtol=1e-5)
    assert kx.metrics.mean_rms_error(estimates[1], pd.Series(estimates.mean[1], later)[::-1]) == 0
    assert "per_run_inputs" in said(lambda: kx.run_batch(EKF, LEVEL, ys, inputs=PUSH))


def test_frames_in_a_list_and_series_in_a_named_tuple_are_paired():
    unnamed = kx.Model(UNIT, walk, UNIT, lambda x, k, u: jnp.stack([x, 2 * x]), kx.Normal(std=[0.1, 3.0]))
    frame = pd.DataFrame(BOTH, DAYS, ["wheel", "gps"])
    estimates = kx.run_batch(EKF, unnamed, [frame, frame[["gps", "wheel"]]])
    np.testing.assert_array_equal(estimates.mean[0], estimates.mean[1])
    estimate = kx.run(EKF, AS_TUPLE, Sensors(frame.wheel, frame.gps[::-1]))
    np.testing.assert_allclose(estimate.mean, estimates.mean[0], rtol=1e-5)


def test_inputs_that_a_ready_model_cannot_use_get_a_warning():
    def linear(R=1.0, **options):
        return kx.systems.linear(1.0, 1.0, 1.0, R, initial=UNIT, **options)

    def is_warned(model):
        return "never uses it" in said(lambda: gather(model, VALUES, VALUES))

    assert all(map(is_warned, [linear(), kx.systems.local_level(), kx.systems.example_a(), kx.systems.lorenz96(4)]))
    assert not is_warned(linear(B=1.0)) and not is_warned(linear(lambda y, k, u: kx.Normal(std=u)))


def test_columns_that_are_not_used_may_hold_anything():
    others = {"notes": [np.ones(2)] * 6, "took": pd.to_timedelta(VALUES, "s"), "site": "roof"}
    frame, wanted = (
        pd.DataFrame({"wheel": BOTH[:, 0], "gps": BOTH[:, 1], **others}),
        kx.run(EKF, AS_DICT, BOTH[:, ::-1]),
    )
    for ys in (frame, pl.from_pandas(frame)):
        assert not said(lambda ys=ys: np.testing.assert_array_equal(kx.run(EKF, AS_DICT, ys).mean, wanted.mean))
    with pytest.raises(TypeError, match="column 'took'"):
        kx.run(EKF, LEVEL, VALUES, inputs=frame[["gps", "took"]])
