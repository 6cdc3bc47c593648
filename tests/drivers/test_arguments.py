"""Data as people hold it gives the same result as a clean array."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pandas as pd
import pytest
from distreqx import distributions as distreqx

import kcqf_jax as kx

from .. import linear
from ..linear import KEY, METHODS, Q2, assert_same

SYSTEM, MODEL = linear.vector()
CLEAN = np.array([[1, 0], [np.nan, 2], [np.nan, np.nan], [-1, 1]], np.float32)
GAPS = np.isnan(CLEAN)
FORMS = [
    [[1, 0], [None, 2], None, [-1, 1]],
    ((1, 0), (pd.NA, 2.0), (None, None), np.array([-1, 1])),
    CLEAN.astype(np.float64),
    CLEAN.astype(">f8"),
    np.where(GAPS, None, CLEAN),
    np.ma.array(np.where(GAPS, 99, CLEAN).astype(">i2"), mask=GAPS),
    list(np.ma.array(np.nan_to_num(CLEAN), mask=GAPS)),
    jnp.asarray(CLEAN, jnp.bfloat16),
    CLEAN.astype(jnp.bfloat16),
    pd.DataFrame(CLEAN),
    pd.DataFrame(CLEAN).astype({0: "Int64", 1: "Float32"}),
    pd.DataFrame(np.where(GAPS, None, CLEAN)),
]


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_every_form_of_readings_and_of_key(name):
    method = METHODS[name]
    expected = kx.run(method, MODEL, CLEAN, key=KEY)
    for form in FORMS:
        assert_same(kx.run(method, MODEL, form, key=KEY), expected, 0)
    assert_same(kx.run(method, MODEL, CLEAN, key=jax.random.PRNGKey(0)), expected, 0)
    whole = np.nan_to_num(CLEAN)
    assert_same(kx.run(method, MODEL, whole.astype(int), key=KEY), kx.run(method, MODEL, whole, key=KEY), 0)
    assert_same(kx.run(method, MODEL, CLEAN[:1], key=KEY), expected[:1])

    unread = kx.run(method, MODEL, CLEAN * np.nan, key=KEY)
    cov = SYSTEM.condition(CLEAN, [np.zeros((0, 2))] * 4)[1]
    assert unread.ok.all() and abs(unread.cov - cov).max() < (
        1e-5 if unread.ess is None else 5 * cov.max() * (2 / 256) ** 0.5
    )


@pytest.mark.long
def test_every_driver_takes_every_form():
    method = METHODS["KCQF"]
    state, prepared = kx.start(method, MODEL, key=KEY), kx.prepare(method, MODEL, steps=4, key=jax.random.PRNGKey(0))
    drivers = [
        lambda ys: kx.run_batch(method, MODEL, [ys, ys], key=KEY).mean,
        lambda ys: kx.smooth(method, MODEL, ys, key=KEY).mean,
        lambda ys: kx.forecast(method, MODEL, ys, steps=2, key=KEY).mean,
        lambda ys: kx.log_likelihood(method, MODEL, ys, key=KEY),
        lambda ys: kx.step(method, MODEL, state, ys.iloc[1] if isinstance(ys, pd.DataFrame) else ys[1])[1].mean,
        lambda ys: prepared(ys).mean,
    ]
    for driver in drivers:
        for form in FORMS:
            np.testing.assert_array_equal(driver(form), driver(CLEAN))


@pytest.mark.parametrize("model", [linear.scalar()[1], kx.systems.local_level()], ids=["one channel", "scalar"])
def test_a_column_a_vector_and_a_series_are_alike(model):
    expected = kx.run(kx.EKF(), model, CLEAN[:, 1])
    for form in (CLEAN[:, 1:], pd.Series(CLEAN[:, 1], dtype="Int8"), pd.DataFrame(CLEAN[:, 1:])):
        assert_same(kx.run(kx.EKF(), model, form), expected, 0)


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF", "UKF"])
def test_padding_leaves_a_short_sequence_as_it_is(name):
    ys = SYSTEM.readings()
    padded = np.stack([ys, np.where(np.arange(12)[:, None] < 4, ys, np.nan)])
    assert_same(
        kx.run_batch(METHODS[name], MODEL, padded, key=KEY)[1, :4], kx.run(METHODS[name], MODEL, ys[:4], key=KEY)
    )
    scores = kx.log_likelihood(METHODS[name], MODEL, padded, key=KEY, batched=True)
    assert scores[1] == pytest.approx(float(kx.log_likelihood(METHODS[name], MODEL, ys[:4], key=KEY)), abs=1e-4)


def test_inputs_as_lists_and_pandas():
    model = kx.Model(
        kx.Normal(std=1.0),
        lambda x, w, k, u: x + u["push"][1] + w,
        kx.Normal(std=1.0),
        lambda x, k, u: u["gain"] * x,
        kx.Normal(std=1.0),
    )
    push, gain = np.arange(8.0).reshape(4, 2), np.arange(4.0)
    expected = kx.run(kx.EKF(), model, CLEAN[:, 0], inputs={"push": push, "gain": gain})
    for inputs in (
        {"push": push.tolist(), "gain": pd.Series(gain, dtype="Float64")},
        {"push": pd.DataFrame(push), "gain": [0, 1, 2, 3]},
    ):
        assert_same(kx.run(kx.EKF(), model, CLEAN[:, 0], inputs=inputs), expected, 0)


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_numpyro_and_distreqx_distributions(name):
    zero, cov = jnp.zeros(2), jnp.asarray(Q2)
    result = lambda *noises: kx.run(
        METHODS[name],
        kx.Model(MODEL.initial, MODEL.transition, noises[0], MODEL.measurement, noises[1]),
        CLEAN,
        key=KEY,
    )
    expected = result(kx.Normal(0.0, cov=cov), kx.Normal(zero, std=2.0))
    assert_same(result(numpyro.MultivariateNormal(zero, cov), numpyro.Normal(zero, 2.0).to_event(1)), expected)
    assert_same(result(distreqx.MultivariateNormalFullCovariance(zero, cov), distreqx.Normal(zero, zero + 2)), expected)


@pytest.mark.long
@pytest.mark.optimised
def test_any_object_that_samples_serves_the_kcqf():
    class OnlyDraws:
        __hash__ = None

        def sample(self, key):
            return jax.random.normal(key)

    system, _ = linear.scalar()
    model, ys = system.model(kx.Normal(var=0.5), OnlyDraws()), system.readings()
    estimate = kx.run(kx.KCQF(40000, 2), model, ys, key=KEY)
    linear.assert_within_monte_carlo_error(estimate, *system.condition(ys, estimate.keys))
    with pytest.raises(ValueError, match="density.*KCQF"):
        kx.run(METHODS["particle"], model, ys, key=KEY)


def test_rows_are_paired_by_their_labels():
    model = kx.Model(
        kx.Normal(std=1.0), lambda x, w, k, u: u["push"] + w, kx.Normal(std=1.0), lambda x, k, u: x, kx.Normal(std=1.0)
    )
    dates = pd.date_range("2024-01-01", periods=6)
    ys, push = pd.Series([1.0, 2, 3, 4], dates[:4]), pd.Series([0.0, 1, 2, 3, 4, 5], dates)
    for driver, rows in ((kx.run, 4), (functools.partial(kx.forecast, steps=2), 6)):
        expected = driver(kx.EKF(), model, ys.to_numpy(), inputs={"push": push[:rows].to_numpy()})
        assert_same(driver(kx.EKF(), model, ys, inputs={"push": push[:rows][::-1]}), expected, 0)
    with pytest.raises(ValueError, match=r"inputs\['push'\] must have a row for each label"):
        kx.run(kx.EKF(), model, ys, inputs={"push": push[1:5]})
    with pytest.warns(kx.FilterWarning, match="run backwards"):
        estimate = kx.run(kx.EKF(), model, ys[::-1], inputs={"push": push[:4]})
    assert kx.metrics.mean_rms_error(estimate, pd.Series(estimate.mean, estimate.index)[::-1]) == 0


@pytest.mark.long
def test_each_run_uses_its_own_rbg_key():
    keys, ys = jax.random.split(jax.random.key(0, impl="rbg"), 2), np.nan_to_num(CLEAN)
    batch = kx.run_batch(METHODS["particle"], MODEL, [ys, ys], key=keys)
    assert_same(batch[1], kx.run(METHODS["particle"], MODEL, ys, key=keys[1]))
    assert (batch.mean[0] != batch.mean[1]).all()
