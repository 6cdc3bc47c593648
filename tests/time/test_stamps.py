"""`times=` and `at=`, in every call."""

import datetime
import io
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import kcqf_jax as kx

from ..linear import mesh_of
from . import dense
from .dense import KEY, TIMES

pytestmark = pytest.mark.filterwarnings("error::kcqf_jax.FilterWarning")

NOISE, ERRORS = dense.drifting()
MODEL, YS, EKF = dense.relaxing(NOISE), dense.readings(ERRORS), kx.EKF()
FILTERED = dense.filtered(YS, ERRORS)
MILLISECONDS = np.round(1000 * TIMES).astype("timedelta64[ms]")
DATES = np.datetime64("2024-03-31T00:59:55") + MILLISECONDS
WHITE = dense.relaxing(kx.Normal(std=0.5))

STAMPED = {
    "list": (YS, list(TIMES)),
    "unix": (YS, TIMES + 1.7e9),
    "dates": (YS, DATES),
    "durations": (YS, [datetime.timedelta(seconds=time) for time in TIMES]),
    "text": (YS, list(map(str, DATES))),
    "polars times": (YS, pl.Series(DATES)),
    "over a change of the clocks": (pd.Series(YS, pd.DatetimeIndex(DATES, tz="UTC").tz_convert("Europe/Paris")), None),
    "index": (pd.Series(YS, TIMES), None),
    "column": (pd.DataFrame({"y": YS, "Time": TIMES}, index=np.arange(10) * 3), None),
    "polars": (pl.DataFrame({"at": DATES, "y": YS}), None),
    "xarray": (xr.DataArray(YS, {"time": DATES}), None),
}


@pytest.mark.parametrize("name", STAMPED)
def test_stamps_come_in_any_form(name):
    ys, times = STAMPED[name]
    estimate = kx.run(EKF, MODEL, ys, times=times)
    dense.assert_exact(estimate, *FILTERED)
    elapsed = estimate.to_frame().index - estimate.index[0]
    np.testing.assert_allclose(getattr(elapsed, "total_seconds", lambda: elapsed)(), TIMES - 3, atol=1e-6)


def _clock_face(x, w, when, u):
    return jnp.stack([when.row, when.time, when.interval])


def _face(**options):
    read = lambda x, when, u: jnp.stack([when.row, when.time, when.interval])
    return kx.Model(
        jnp.zeros(3), _clock_face, kx.Normal(std=0.0), read, kx.Normal(std=[0.0] * 3), timed=True, **options
    )


def test_the_functions_get_the_row_the_time_and_the_interval():
    truth = kx.simulate(_face(), times=[5.0, 5.5, 7.0], key=KEY)
    np.testing.assert_array_equal(truth.states, [[0, 0, 0], [1, 5.5, 0.5], [2, 7, 1.5]])
    np.testing.assert_array_equal(truth.measurements, [[1, 5, 0], [2, 5.5, 0.5], [3, 7, 1.5]])
    days = np.array(["0622-01-01", "0622-01-02", "2026-01-02"], "datetime64[D]")
    hours = kx.simulate(_face(time_unit="h"), times=days, key=KEY).measurements[:, 1]
    np.testing.assert_array_equal(hours, 24 * (days - days[0]).astype(int))


@pytest.mark.optimised
def test_dates_to_the_nanosecond_keep_their_intervals():
    steps = np.random.default_rng(0).permutation(np.geomspace(1, 1e13, 999).astype(np.int64))
    ticks = 1_700_000_063_999_999_000 + np.append(0, steps.cumsum())
    intervals = lambda x, when, u: when.interval
    model = kx.Model(0.0, lambda x, w, when, u: x, kx.Normal(std=0.0), intervals, kx.Normal(std=0.0), timed=True)
    for times, unit in ((ticks.astype("datetime64[ns]"), 1e-9), (ticks, 1)):
        np.testing.assert_allclose(
            kx.simulate(model, times=times, key=KEY).measurements[1:], unit * steps, rtol=1e-6, atol=1e-3 * unit
        )


def test_a_time_that_float32_rounds_gets_a_warning_only_if_it_is_used():
    with pytest.warns(kx.FilterWarning, match="uses the time itself.*Subtract an origin"):
        kx.simulate(_face(), times=1.7e9 + np.array([5.0, 5.5, 7.0]), key=KEY)
    kernel = kx.noise.GaussianProcess(lambda s, t: jnp.exp(-abs(s / 99 - t / 99)), timed=True)
    with pytest.warns(kx.FilterWarning, match="uses the time itself"):
        jax.eval_shape(lambda: kx.simulate(dense.relaxing(kernel), times=1.7e9 + 99 * TIMES, key=KEY))


def _spoilt(value):
    return np.where(np.arange(10) == 6, value, TIMES)


@pytest.mark.parametrize(
    ("ys", "times", "message"),
    [
        (YS, None, "times is missing"),
        (pd.Series(YS), None, "times is missing"),
        (YS, TIMES[:9], r"times must have a stamp for each row.*\(10,\).*\(9,\)"),
        (YS, _spoilt(4.0), "row 6 is at 4.0, after row 5 at 5.0"),
        (pd.Series(YS, _spoilt(4.0)), None, "row 6 is at 4.0"),
        (YS, _spoilt(np.nan), "row 6 is missing"),
        (YS, np.where(np.arange(10) == 6, np.datetime64("NaT"), DATES), "row 6 is missing"),
    ],
)
def test_bad_stamps_are_refused_by_row(ys, times, message):
    with pytest.raises(ValueError, match=message):
        kx.run(EKF, MODEL, ys, times=times)


@jax.jit
def _under_jit(times):
    estimate = kx.run(EKF, MODEL, YS, times=times)
    return estimate, estimate.log_likelihood.sum()


def test_under_jit_bad_stamps_are_a_status():
    dense.assert_exact(_under_jit(TIMES)[0], *FILTERED)
    for value in (4.0, np.nan):
        estimate, log_likelihood = _under_jit(_spoilt(value))
        assert np.flatnonzero(estimate.status & kx.Status.BAD_TIME).tolist() == [6]
        np.testing.assert_allclose(estimate.mean, dense.filtered(YS, ERRORS, _spoilt(5.0))[0], atol=2e-5)
        assert log_likelihood == -np.inf
    for scale in (1, 100):  # `jit` rounds these on the way in
        assert (_under_jit(1.7e9 + scale * TIMES)[0].status & kx.Status.COARSE).all()


def test_row_numbers_in_the_index_are_not_silently_times():
    with pytest.warns(kx.FilterWarning, match="may only number the rows"):
        kx.run(EKF, MODEL, pd.Series(YS, np.arange(10) ** 2))


def test_a_model_that_needs_no_stamps_compiles_to_the_same_program():
    model = kx.systems.local_level()
    plain, stamped = (
        jax.jit(lambda ys, times=times: kx.run(EKF, model, ys, times=times).mean).lower(YS).as_text()
        for times in (None, np.arange(10.0))
    )
    assert plain == stamped
    assert len(jax.tree.leaves(WHITE)) == len(
        jax.tree.leaves(eqx.tree_at(lambda m: m.transition, model, WHITE.transition))
    )


AT = np.array([7.0, 3.0, 4.4, 3.31, 9.0, 7.0])


def test_smoothing_at_chosen_times():
    estimate = kx.smooth(EKF, MODEL, YS, times=TIMES, at=AT)
    dense.assert_exact(estimate, *dense.smoothed(YS, ERRORS, at=AT))
    np.testing.assert_array_equal(kx.plot.estimate(estimate).lines[0].get_xdata(), AT)
    with pytest.raises(ValueError, match="at must not lie before the first stamp"):
        kx.smooth(EKF, MODEL, YS, times=TIMES, at=[2.0])


@pytest.mark.long
def test_chosen_times_may_be_traced():
    call = jax.jit(lambda times, at: kx.smooth(EKF, MODEL, YS, times=times, at=at))
    dense.assert_exact(call(TIMES, AT), *dense.smoothed(YS, ERRORS, at=AT))
    assert call(TIMES, AT - 0.5).status[1] & kx.Status.BAD_TIME


@pytest.mark.long
def test_paths_at_chosen_times():
    paths = kx.sample_paths(EKF, MODEL, YS, times=TIMES, at=AT, n_paths=(count := 20_000), key=KEY)
    mean, cov = dense.smoothed(YS, ERRORS, at=AT)
    np.testing.assert_allclose(paths.mean(0), mean, atol=5 * (cov.max() / count) ** 0.5)
    np.testing.assert_allclose(np.cov(paths.T), cov, atol=5 * cov.max() * (2 / count) ** 0.5)


@pytest.mark.long
def test_forecasts_at_chosen_times():
    at = np.array([8.0, 8.2, 11.0])
    dates = DATES[0] + np.round(1000 * (at - 3)).astype("timedelta64[ms]")
    estimate = kx.forecast(EKF, MODEL, pd.Series(YS, DATES), at=dates)
    dense.assert_exact(estimate, *dense.smoothed(YS, ERRORS, at=at))
    np.testing.assert_array_equal(estimate.index, dates)

    lasting = dense.plus(dense.STATE, dense.exponential(1.5, 0.8))
    mean, cov = dense.smoothed(YS, dense.white(0.5), at=at, state=lasting)
    readings = kx.forecast(EKF, MODEL, YS, times=TIMES, at=at, readings=True)
    dense.assert_exact(readings, mean, np.diag(cov) + 0.25, atol=1e-3)

    even = np.arange(10) / 2
    estimate = kx.forecast(EKF, MODEL, YS, times=even, steps=3)
    dense.assert_exact(estimate, *dense.smoothed(YS, ERRORS, even, at=[5, 5.5, 6]))
    with pytest.raises(ValueError, match="Pass their times as at="):
        kx.forecast(EKF, MODEL, YS, times=TIMES, steps=3)
    with pytest.raises(ValueError, match="at must not lie before the last reading"):
        kx.forecast(EKF, MODEL, YS, times=TIMES, at=[7.0])


OWN_TIMES = TIMES * np.array([[1.0], [3.0], [0.1]])
BATCH = np.stack([dense.readings(ERRORS, times, seed=seed) for seed, times in enumerate(OWN_TIMES)])


def _assert_each_exact(estimates, each_times):
    for run, times in enumerate(each_times):
        dense.assert_exact(estimates[run], *dense.filtered(BATCH[run], ERRORS, times))


@pytest.mark.long
def test_a_batch_has_one_row_of_stamps_or_one_for_each_run():
    _assert_each_exact(kx.run_batch(EKF, MODEL, BATCH[:1], times=TIMES), [TIMES])
    estimates = kx.run_batch(EKF, MODEL, [pd.Series(*run) for run in zip(BATCH, OWN_TIMES, strict=True)])
    _assert_each_exact(estimates, OWN_TIMES)
    np.testing.assert_array_equal(estimates[1].index, OWN_TIMES[1])
    np.testing.assert_array_equal(estimates.to_frame().loc[2].index, OWN_TIMES[2])
    for options in ({"mesh": mesh_of((2,), ("runs",))}, {"progress": True}):
        _assert_each_exact(kx.run_batch(EKF, MODEL, BATCH, times=OWN_TIMES, **options), OWN_TIMES)
    totals = kx.log_likelihood(EKF, MODEL, BATCH, times=OWN_TIMES, batched=True)
    np.testing.assert_allclose(
        totals, [dense.log_likelihood(y, ERRORS, t) for y, t in zip(BATCH, OWN_TIMES, strict=True)], atol=1e-4
    )


def test_a_stream_goes_on_from_a_saved_state():
    state, first = kx.step(EKF, MODEL, kx.start(EKF, MODEL), YS[0], time=DATES[0])
    state, middle = kx.advance(EKF, MODEL, state, YS[1:9], times=DATES[1:9])
    eqx.tree_serialise_leaves(file := io.BytesIO(), state)
    state = kx.load(io.BytesIO(file.getvalue()), kx.start(EKF, MODEL))
    _, last = kx.step(EKF, MODEL, state, YS[9], time=pd.Timestamp(DATES[9]))
    np.testing.assert_allclose([first.mean, *middle.mean, last.mean], FILTERED[0], atol=2e-5)
    for time in (DATES[7], 2e9):
        with pytest.raises(ValueError, match="time must not run backwards, but row 9"):
            kx.step(EKF, MODEL, state, YS[9], time=time)
    with pytest.raises(ValueError, match="time is missing"):
        kx.step(EKF, MODEL, state, YS[9])


@pytest.mark.long
def test_a_stream_can_be_scanned_and_can_be_a_batch():
    def step(state, row):
        return kx.step(EKF, MODEL, state, row[0], time=row[1])

    scanned = jax.jit(lambda times: jax.lax.scan(step, kx.start(EKF, MODEL), (YS, times))[1])
    dense.assert_exact(scanned(TIMES), *FILTERED)
    assert np.flatnonzero(scanned(_spoilt(4.0)).status & kx.Status.BAD_TIME).tolist() == [6]

    state, early = kx.advance(EKF, MODEL, kx.start(EKF, MODEL, runs=3), BATCH[:, :9], times=OWN_TIMES[:, :9])
    _, last = kx.step(EKF, MODEL, state, BATCH[:, 9], time=OWN_TIMES[:, 9])
    exact = [dense.filtered(y, ERRORS, t)[0] for y, t in zip(BATCH, OWN_TIMES, strict=True)]
    np.testing.assert_allclose(np.c_[early.mean, last.mean], exact, atol=2e-5)


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.KCQF(256, n_keys=3), kx.CellKCQF(256, 8)], ids=type)
def test_a_stream_and_a_prepared_filter_give_what_run_gives(method):
    """After the gap, the KCQF's key readings are older than the latest stamps that a stream keeps."""
    warnings.filterwarnings("ignore", ".*steps are not to be trusted")  # so few cells are too wide
    times, ys = np.cumsum(np.random.default_rng(0).uniform(0, 0.01, 150)), np.full(150, np.nan)
    ys[[3, 20, 21, 140, 149]] = YS[:5]
    whole, state, pieces = kx.run(method, MODEL, ys, times=times, key=KEY), kx.start(method, MODEL, key=KEY), []
    for rows in np.split(np.arange(150), 3):
        state, piece = kx.advance(method, MODEL, state, ys[rows], times=times[rows])
        pieces.append(piece.mean)
    np.testing.assert_allclose(np.concatenate(pieces), whole.mean, atol=1e-4)

    prepared = kx.prepare(method, MODEL, times=times, key=KEY)
    estimate = prepared(pd.Series(ys, times).dropna())
    np.testing.assert_allclose(estimate.mean, whole.mean, atol=1e-4)
    np.testing.assert_array_equal(prepared(ys).index, times)
    with pytest.raises(ValueError, match="row 0 is at .*which is not"):
        prepared(ys, times=times + 1e-4)


@pytest.mark.long
def test_many_lengths_share_a_program(compilations):
    for rows in range(3, 11):
        before = len(compilations)
        estimate = kx.run(kx.CKF(), MODEL, YS[:rows], times=TIMES[:rows])
        np.testing.assert_allclose(estimate.mean, FILTERED[0][:rows], atol=2e-5)
    assert len(compilations) == before


@pytest.mark.long
@pytest.mark.optimised
def test_fit_and_diagnose_take_each_runs_stamps():
    times = np.cumsum(np.random.default_rng(0).exponential(0.5, (8, 200)), 1)
    ys = kx.simulate(WHITE, times=times, runs=8, key=KEY).measurements
    build, data = lambda p: dense.relaxing(kx.Normal(std=0.5), jnp.exp(p)), {"times": times, "batched": True}
    found = kx.fit(EKF, build, 2.0, ys, **data).params
    assert abs(found - np.log(2)) < 4 * kx.uncertainty(EKF, build, found, ys, **data).std < 0.5
    assert kx.diagnose(EKF, WHITE, ys[0], times=times[0]).findings == []
    assert kx.diagnose(EKF, WHITE, ys[0], times=times[0] / 1000).findings


def _pushed(x, w, when, u):
    return x + u["push"] * when.interval + jnp.sqrt(when.interval) * w


def _both(x, when, u):
    return {"a": x, "b": x}


SENSORS = {"a": kx.Normal(std=0.5), "b": kx.Normal(std=1.0)}
CART = kx.Model(kx.Normal(std=1.0), _pushed, kx.Normal(std=1.0), _both, SENSORS, timed=True)
READ = {"a": pd.Series([1.0, 1.2, 0.9, 3.0], [1.0, 2.0, 2.0, 5.0]), "b": pd.Series([2.5, 0.7], [4.0, 2.0])}
PUSH = {"push": pd.Series([9.0, 1.0, -1.0, 2.0, 0.5], [0.0, 1.5, 3.0, 6.0, 8.0])}


def _cart_at(at):
    def travel(times):
        return np.interp(times, PUSH["push"].index, [0, 1.5, 0, 6, 7])

    times, ys = (np.concatenate(parts) for parts in zip(*((own.index, own) for own in READ.values()), strict=True))
    errors, state = lambda s, t: np.diag([0.25] * 4 + [1.0] * 2), lambda s, t: 1 + np.minimum.outer(s, t)
    mean, cov = dense.smoothed(ys - travel(times), errors, times, at, state)
    return mean + travel(at), cov


def test_sensors_and_inputs_on_their_own_clocks_are_merged():
    estimate = kx.smooth(EKF, CART, READ, inputs=PUSH)
    np.testing.assert_array_equal(estimate.index, [0, 1, 1.5, 2, 2, 3, 4, 5, 6, 8])
    dense.assert_exact(estimate, *_cart_at(estimate.index.to_numpy()))
    with pytest.warns(kx.FilterWarning, match=r"inputs\['push'\] ends at 8.0, but the rows go on to 9.0"):
        jax.eval_shape(lambda: kx.smooth(EKF, CART, READ, inputs=PUSH, at=[9.0]))
    with pytest.raises(ValueError, match="must be of one kind"):
        kx.run(EKF, CART, READ, inputs={"push": pd.Series(YS, DATES)})


@pytest.mark.long
def test_inputs_on_their_own_clock_reach_every_call():
    dense.assert_exact(kx.forecast(EKF, CART, READ, inputs=PUSH, at=[5.5, 7.0]), *_cart_at(np.array([5.5, 7.0])))
    dense.assert_exact(kx.forecast(EKF, CART, READ, inputs=PUSH, steps=2), *_cart_at(np.array([6.0, 8.0])))
    assert kx.diagnose(EKF, CART, READ, inputs=PUSH).residuals["a"].shape == (5,)
    states = kx.simulate(CART, times=[2.0, 7.0], inputs=PUSH, runs=10_000, key=KEY).states
    np.testing.assert_allclose(states.mean(0), [1.0, 6.5], atol=5 * 8**0.5 / 100)
