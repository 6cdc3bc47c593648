"""Structural models, against statsmodels and against the covariances of their parts in continuous time."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kcqf_jax as kx
from kcqf_jax.parts import Cycle, Level, Regression, Seasonal, Trend

from .linear import KEY

UNIT, RANDOM = kx.Normal(std=1.0), np.random.default_rng(0)
INPUTS = pd.DataFrame({"price": RANDOM.normal(size=60), "law": np.arange(60) > 40}, dtype=float)
YS = 100 + RANDOM.normal(size=60).cumsum() + 3 * np.sin(np.arange(60)) + INPUTS.price
YS[[0, 3, 4, 30]] = np.nan
OPTIONS = {"use_exact_diffuse": True, "mle_regression": False}

# Our parts, statsmodels' settings, its parameters after the error's variance, and its name for each part.
CASES = {
    "level, season and inputs": (
        {"level": Level(0.5), "season": Seasonal(4, 0.2), "inputs": Regression(["price", "law"])},
        {"level": "llevel", "seasonal": 4, "exog": INPUTS},
        [0.25, 0.04],
        {"level": "level", "season": "seasonal"},
    ),
    "trend, waves and cycle": (
        {"trend": Trend(0.5, 0.1), "waves": Seasonal(12.5, 0.1, 2), "cycle": Cycle(6.0, 0.9, 0.3)},
        {"level": "lltrend", "freq_seasonal": [{"period": 12.5, "harmonics": 2}]}
        | dict.fromkeys(["cycle", "stochastic_cycle", "damped_cycle"], True),
        [0.25, 0.01, 0.01, 0.09, 2 * np.pi / 6, 0.9],
        {"trend": "level", "cycle": "cycle"},
    ),
}


@pytest.mark.long_except("level, season and inputs")
@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_and_the_shares_are_statsmodels(name):
    parts, settings, parameters, names = CASES[name]
    theirs = UnobservedComponents(YS, **settings, **OPTIONS)
    theirs.ssm.initialize_diffuse()
    theirs, model = theirs.smooth([4.0, *parameters]), kx.systems.structural(parts, kx.Normal(std=2.0))
    inputs = INPUTS if "inputs" in parts else None
    smoothed = kx.smooth(kx.EKF(), model, YS, inputs=inputs)
    assert float(smoothed.log_likelihood.sum()) == pytest.approx(theirs.llf_obs.sum(), abs=0.01)
    shares = kx.parts.shares(model, smoothed, inputs=inputs)
    for ours, own in names.items():
        mean, std = getattr(theirs, own).smoothed, getattr(theirs, own).smoothed_cov ** 0.5
        np.testing.assert_array_less(np.abs([shares.mean[ours] - mean, shares.std[ours] - std]) / std, 0.01)
    np.testing.assert_allclose(sum(shares.mean.values()), theirs.smoother_results.smoothed_forecasts[0], atol=0.01)

    axes = kx.plot.parts(model, smoothed, YS, inputs=inputs)
    assert [ax.get_ylabel() for ax in axes[1:]] == list(parts)
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), shares.mean[next(iter(parts))])
    plt.close("all")


@pytest.mark.long
def test_a_share_is_unknown_only_where_it_rests_on_what_is_unknown():
    model = kx.systems.structural(CASES["level, season and inputs"][0], kx.Normal(std=2.0))
    filtered = kx.run(kx.EKF(), model, YS, inputs=INPUTS)
    shares = kx.parts.shares(model, filtered, inputs=INPUTS)
    assert np.isinf(filtered.std["inputs"]["law"][:41]).all() and np.isinf(shares.std["inputs"][:5]).all()
    wanted = np.abs(INPUTS.price[20:41]) * filtered.std["inputs"]["price"][20:41]
    np.testing.assert_allclose(shares.std["inputs"][20:41], wanted, rtol=1e-4)


def priced(**options):
    parts = {"level": Level(0.5, start=UNIT), "inputs": Regression("price", start=UNIT)}
    return kx.systems.structural(parts, UNIT, **options)


def assert_shares_at(prices, model, estimate, inputs, **options):
    found = kx.parts.shares(model, estimate, inputs=inputs, **options).mean["inputs"]
    np.testing.assert_allclose(found, np.asarray(prices) * estimate.mean["inputs"]["price"], rtol=1e-5)


@pytest.mark.long
def test_shares_and_their_plot_pair_rows_by_their_labels():
    model, inputs = priced(), INPUTS.set_axis(pd.date_range("2020-01-01", periods=60)).assign(note="text")
    ys, shuffled = YS.set_axis(inputs.index)[:50], inputs.sample(frac=1, random_state=0)
    smoothed = kx.smooth(kx.EKF(), model, ys, inputs=shuffled)
    for given in (shuffled, inputs[49::-1], {"price": inputs.price.to_numpy()[:50]}):
        assert_shares_at(inputs.price[:50], model, smoothed, given)
    assert_shares_at(inputs.price[50:53], model, kx.forecast(kx.EKF(), model, ys, steps=3, inputs=shuffled), shuffled)
    assert_shares_at(inputs.price.iloc[7], model, smoothed[7], {"price": inputs.price.iloc[7]})
    np.testing.assert_allclose(kx.plot.parts(model, smoothed, ys[::-1], inputs=shuffled)[0].lines[0].get_ydata(), ys)
    plt.close("all")

    prices = np.stack([inputs.price[:2], inputs.price[2:4]])  # as many runs as rows
    batch = kx.run_batch(kx.EKF(), model, np.ones((2, 2)), inputs={"price": prices}, per_run_inputs=True)
    assert_shares_at(prices, model, batch, {"price": prices}, per_run_inputs=True)
    assert_shares_at(prices[[0, 0]], model, batch, {"price": prices[0]})
    for estimate, given, message in (
        (batch, {"price": prices}, "pass per_run_inputs=True"),
        (smoothed, None, r"with the columns \['price'\]"),
        (smoothed, inputs[5:55], "a row for each label"),
    ):
        with pytest.raises(ValueError, match=message):
            kx.parts.shares(model, estimate, inputs=given)


@pytest.mark.long
def test_a_share_takes_the_input_that_holds_at_its_time():
    model, ys = priced(timed=True), pd.Series([1.0, 2.0, 0.5], [0.0, 1.5, 4.0])
    inputs = {"price": pd.Series([3.0, 5.0, 7.0], [1.0, 2.0, 4.0])}
    assert_shares_at([3, 3, 5, 5, 7], model, kx.smooth(kx.EKF(), model, ys, inputs=inputs), inputs)
    assert_shares_at([7, 3, 5], model, kx.smooth(kx.EKF(), model, ys, inputs=inputs, at=[3.0, 0.5, 2.0]), inputs)


@pytest.mark.long
def test_all_the_harmonics_make_the_same_pattern_as_the_effects():
    """The wave with two rows to a cycle has only one entry, so nothing is left unknown."""
    models = (kx.systems.structural({"a": Level(1.0), "b": Seasonal(4, harmonics=h)}, UNIT) for h in (None, 2))
    effects, waves = (kx.parts.shares(model, kx.smooth(kx.EKF(), model, YS)) for model in models)
    np.testing.assert_allclose([waves.mean["b"], waves.std["b"]], [effects.mean["b"], effects.std["b"]], atol=2e-3)


@pytest.mark.long
def test_stamps_that_come_at_every_half_turn_never_show_a_waves_second_entry():
    model = kx.systems.structural({"wave": Seasonal(2.0, harmonics=1)}, UNIT, timed=True)
    std = kx.run(kx.EKF(), model, YS.to_numpy(), times=np.arange(60.0)).std["wave"][-1]
    np.testing.assert_allclose(std, [YS.count() ** -0.5, np.inf], rtol=1e-4)


@pytest.mark.long
def test_at_uneven_stamps_the_parts_have_their_covariances_in_continuous_time():
    time, drawn = np.append(0, np.sort(np.random.default_rng(1).uniform(0, 30, 24))), {"start": UNIT}
    parts = {"level": Level(0.5, start=2), "trend": Trend(0.2, 0.1, **drawn), "season": Seasonal(7.0, 0.3, 2, **drawn)}
    parts |= {"cycle": Cycle(5.0, 0.8, 0.6, **drawn), "inputs": Regression("price", 0.4, **drawn)}
    model = kx.systems.structural(parts, kx.noise.Sum(UNIT, kx.noise.OrnsteinUhlenbeck(3.0, std=1.0)), timed=True)
    price, early, lag = INPUTS.price[:25].to_numpy(), np.minimum.outer(time, time), np.abs(time[:, None] - time)
    cov = np.eye(25) + np.exp(-lag / 3) + 0.25 * early + np.outer(price, price) * (1 + 0.16 * early)
    cov += 1 + np.outer(time, time) + 0.04 * early + 0.01 * (early**3 / 3 + early**2 * lag / 2)
    cov += (1 + 0.09 * early) * (np.cos(2 * np.pi * lag / 7) + np.cos(4 * np.pi * lag / 7))
    cov += 0.8**lag * np.cos(2 * np.pi * lag / 5)  # it starts in its stationary law
    ys = np.random.default_rng(2).multivariate_normal(np.full(25, 2.0), cov)
    found = kx.log_likelihood(kx.EKF(), model, ys, times=time, inputs={"price": price})
    assert float(found) == pytest.approx(stats.multivariate_normal(np.full(25, 2.0), cov).logpdf(ys), abs=2e-3)


@pytest.mark.long
def test_an_outlier_is_ignored_unless_it_fixes_the_start_and_then_it_is_flagged():
    clean = np.tile([1.0, -1.0, 2.0, -2.0], 8) + 10 + 0.1 * np.random.default_rng(0).normal(size=32)
    model = kx.systems.structural({"level": Level(0.02), "season": Seasonal(4)}, kx.StudentT(3.0, 0.0, 0.1))
    late, early = (kx.smooth(kx.EKF(update="density"), model, clean + 30 * (np.arange(32) == row)) for row in (9, 1))
    assert np.abs(late.mean["level"] - 10).max() < 0.1
    assert not early.ok[np.abs(early.mean["level"] - 10) > 0.5].any()


@pytest.mark.long
def test_weekly_counts_from_a_diffuse_start_match_a_wide_one():
    """Its yearly wave is at first hard to tell from its trend."""
    law = kx.noise.Reading(lambda predicted, k, u: kx.Poisson(jnp.exp(predicted)))

    def model(start):
        parts = {"trend": Trend(0.02, 0.0, start=start), "year": Seasonal(52.0, harmonics=1, start=start)}
        return kx.systems.structural(parts, law)

    weeks = np.arange(150)
    counts = np.random.default_rng(0).poisson(np.exp(2.5 + 0.004 * weeks + 0.6 * np.cos(2 * np.pi * weeks / 52)))
    method = kx.EKF(update="density")
    found, wanted = (kx.smooth(method, model(start), counts) for start in (None, kx.Normal(std=10.0)))
    assert found.ok.all()
    mean, std = np.array([wanted.mean["trend"]["level"], wanted.std["trend"]["level"]])
    np.testing.assert_array_less(
        np.abs([found.mean["trend"]["level"] - mean, found.std["trend"]["level"] - std]) / std, 0.1
    )


@pytest.mark.long
def test_with_starts_a_model_can_be_simulated_and_sampled():
    parts = {"trend": Trend(0.3, 0.0, start={"level": UNIT, "slope": 0}), "season": Seasonal(3, start=[1, -2])}
    model = kx.systems.structural(parts, UNIT)
    truth = kx.simulate(model, 6, key=KEY)
    assert truth.states["season"][:, 0].tolist() == [1, 1, -2] * 2
    found, wanted = (kx.run(own, model, truth.measurements, key=KEY) for own in (kx.ParticleFilter(8192), kx.EKF()))
    np.testing.assert_allclose(found.mean["trend"]["level"], wanted.mean["trend"]["level"], atol=5 * 1000**-0.5)


def test_new_values_compile_nothing(compilations):
    for std in (1.0, 2.0):
        compilations.clear()
        model = kx.systems.structural({"level": Level(std), "season": Seasonal(3, std)}, kx.Normal(std=std))
        jax.block_until_ready(kx.log_likelihood(kx.EKF(), model, YS))
    assert not compilations


def structural(part, **options):
    return kx.systems.structural({"a": part}, UNIT, **options)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: Level(-1.0), ValueError, "std must be zero or positive"),
        (lambda: Seasonal(12.5), ValueError, "period must be a known whole number.*harmonics"),
        (lambda: Seasonal(1), ValueError, "period must be at least 2"),
        (lambda: structural(Seasonal(4, harmonics=3)), ValueError, "at most half the period"),
        (lambda: structural(Seasonal(12), timed=True), ValueError, "needs harmonics="),
        (lambda: Cycle(5.0, 1.1, 1.0), ValueError, "damping must be"),
        (lambda: Regression(["a", "a"]), ValueError, "each once"),
        (lambda: Regression(["a", "b"], [1, 2, 3]), ValueError, "one for each of 2 names"),
        (lambda: structural(Trend(1, 1, start={"speed": 0.0})), ValueError, "may name.*speed"),
        (lambda: structural(Seasonal(4, start=[0.0, 1.0])), ValueError, r"of shape \(3,\)"),
        (lambda: kx.systems.structural([Level(1.0)], UNIT), TypeError, "parts must be a dict"),
        (lambda: kx.run(kx.EKF(), structural(Regression("wind")), YS, inputs=INPUTS), ValueError, "wind"),
        (lambda: kx.run(kx.EKF(), structural(Regression("wind")), YS), TypeError, "pass inputs="),
        (lambda: kx.parts.shares(kx.systems.local_level(), None), TypeError, "kx.systems.structural"),
    ],
)
def test_a_bad_use_explains(call, error, message):
    with pytest.raises(error, match=message):
        call()
