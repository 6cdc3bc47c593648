"""States, noises and readings as pytrees. Each is held to the same model written with vectors."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import kcqf_jax as kx
from kcqf_jax.engine.binding import bind
from kcqf_jax.noise import AR, Key, Reading, Sum

from .. import linear
from ..linear import KEY, METHODS

UNIT, STEPS = kx.Normal(std=1.0), 12
SYSTEM = linear.Linear(linear.A2, linear.H2, *(linear.white(np.diag(v), STEPS) for v in ([0.5, 0.3], [1.0, 2.0])))
YS = SYSTEM.readings(gaps=0.2)
EXACT = SYSTEM.condition(YS, linear.everything_so_far(YS))
FRAME = pd.DataFrame({"site": "x", "sum": YS[:, 1], "first": YS[:, 0]}, pd.date_range("2020", periods=STEPS, freq="MS"))
CHANNELS = {"sum": YS[:, 1], "first": list(YS[:, 0])}


class Pair(NamedTuple):
    a: float
    b: float


class Body(eqx.Module):
    a: jax.Array
    b: jax.Array
    name: str = eqx.field(static=True, default="body")


def named(make, split):
    def move(x, w, k, u):
        a, b = split(x)
        return make(0.8 * a + 0.3 * b + w["a"], -0.2 * a + 0.7 * b + w["b"])

    def read(x, k, u):
        a, b = split(x)
        return {"sum": 0.5 * a + b, "first": a}

    initial = kx.Normal(jnp.zeros((2, 1)), std=1.0) if make is column else make(UNIT, UNIT)
    noise = {"b": kx.Normal(var=0.3), "a": kx.Normal(var=0.5)}
    return kx.Model(initial, move, noise, read, {"sum": kx.Normal(var=2.0), "first": UNIT})


def column(a, b):
    return jnp.array([[a], [b]])


FORMS = {
    "dict": (lambda a, b: {"b": b, "a": a}, lambda x: (x["a"], x["b"])),
    "named tuple": (Pair, tuple),
    "module": (Body, lambda x: (x.a, x.b)),
    "matrix": (column, lambda x: (x[..., 0, 0], x[..., 1, 0])),
}
MODEL = named(*FORMS["dict"])


def changed(**fields):
    return kx.Model(**{**vars(MODEL), **fields})


@pytest.mark.long
@pytest.mark.parametrize("form", FORMS)
def test_any_pytree_is_a_state(form):
    model, split = named(*FORMS[form]), FORMS[form][1]
    estimate = kx.run(kx.EKF(), model, CHANNELS)
    np.testing.assert_allclose(np.stack(split(estimate.mean), 1), EXACT[0], atol=1e-5)
    np.testing.assert_allclose(np.stack(split(estimate.std), 1) ** 2, np.einsum("kii->ki", EXACT[1]), atol=1e-5)
    np.testing.assert_allclose(estimate.cov, EXACT[1], atol=1e-5)
    truth = jax.eval_shape(lambda: kx.simulate(model, STEPS, key=KEY))
    assert jax.tree.structure(truth.states) == jax.tree.structure(estimate.mean)
    assert "2 components" in repr(estimate) and len(estimate.to_frame().columns) == 6


def test_names_cost_no_operations():
    def move(x, w, k, u):
        return jnp.array([0.8 * x[0] + 0.3 * x[1] + w[0], -0.2 * x[0] + 0.7 * x[1] + w[1]])

    plain = kx.Model(
        kx.Normal(jnp.zeros(2), std=1.0),
        move,
        kx.Normal(var=[0.5, 0.3]),
        lambda x, k, u: jnp.array([x[0], 0.5 * x[0] + x[1]]),
        kx.Normal(var=[1.0, 2.0]),
    )

    def cost(model):
        system = bind(model, STEPS, None)
        one_row = jax.jit(lambda x: system.predict(system.propagate(x, x, jnp.int32(0), None)[0], jnp.int32(0), None))
        return one_row.lower(jnp.zeros((2, 4096))).compile().cost_analysis()

    ours, theirs = cost(MODEL), cost(plain)
    assert ours["flops"] <= theirs["flops"] and ours["bytes accessed"] <= theirs["bytes accessed"]


def test_every_way_to_hold_named_readings():
    expected = kx.run(kx.EKF(), MODEL, CHANNELS)
    records = [{name: y for name, y in zip(["first", "sum"], row, strict=True) if y == y} for row in YS]
    apart = {name: FRAME[name].dropna()[::-1] for name in CHANNELS} | {"first": FRAME["first"]}
    for ys in (FRAME, pl.from_dict(CHANNELS).fill_nan(None), records, apart, YS):
        np.testing.assert_array_equal(kx.run(kx.EKF(), MODEL, ys).mean["b"], expected.mean["b"])
    for batch in ([FRAME, FRAME], jax.tree.map(lambda y: np.stack([y, y]), {"first": YS[:, 0], "sum": YS[:, 1]})):
        np.testing.assert_allclose(kx.run_batch(kx.EKF(), MODEL, batch).mean["b"][1], expected.mean["b"], atol=1e-6)
    state = kx.start(kx.EKF(), MODEL)
    for y in (records[0], FRAME.iloc[1], records[2]):
        state, latest = kx.step(kx.EKF(), MODEL, state, y)
    np.testing.assert_allclose(latest.mean["b"], expected.mean["b"][2], atol=1e-6)


def test_polars_gives_what_pandas_gives_without_names():
    model, table = kx.systems.local_level(), {"flow": [1100, None, 900]}
    ours, theirs = (
        kx.run(kx.EKF(), model, kind(table), inputs=kind({"u": [1, 2, 3]})) for kind in (pl.DataFrame, pd.DataFrame)
    )
    np.testing.assert_array_equal(ours.mean, theirs.mean)
    with pytest.raises(TypeError, match="column 'site' holds text"):
        kx.run(kx.EKF(), model, pl.DataFrame({"site": ["x"]}))


@pytest.mark.long
def test_results_keep_the_names():
    truth = kx.simulate(MODEL, STEPS, key=KEY)
    estimate = kx.run(kx.ParticleFilter(2000, keep_samples=True), MODEL, truth.measurements, key=KEY)
    errors = np.hypot(*(estimate.mean[name] - truth.states[name] for name in "ab"))
    for given in (truth, truth.states, pd.DataFrame(truth.states)[["b", "a"]]):
        np.testing.assert_allclose(kx.metrics.rms_error(estimate, given), errors, rtol=1e-5)
    np.testing.assert_array_equal(estimate.to_frame().mean_b, estimate.mean["b"])
    np.testing.assert_allclose(estimate.posterior.expectation(lambda x: x["b"]), estimate.mean["b"], atol=1e-5)
    np.testing.assert_allclose(estimate.posterior.quantile(0.5)["b"], estimate.mean["b"], atol=0.2)
    ax = kx.plot.estimate(estimate, truth, component="b")
    assert ax.get_ylabel() == "b" and np.array_equal(ax.lines[1].get_ydata(), truth.states["b"])
    assert kx.plot.density(estimate, 3, truth.states, component="a").get_xlabel() == "a"
    plt.close("all")
    by_dict, by_frame = (kx.diagnose(kx.EKF(), MODEL, ys) for ys in (CHANNELS, FRAME))
    np.testing.assert_array_equal(by_dict.residuals["sum"], by_frame.residuals["sum"])
    assert np.array_equal(np.isnan(by_dict.residuals["sum"]), np.isnan(YS[:, 1])) and "channel sum" in repr(by_dict)


def test_a_forecast_continues_a_regular_index_of_dates():
    ahead = lambda index: kx.forecast(kx.EKF(), MODEL, FRAME.set_axis(index), steps=2).index
    assert list(ahead(pd.DatetimeIndex(list(FRAME.index)))) == [pd.Timestamp("2021-01-01"), pd.Timestamp("2021-02-01")]
    assert list(ahead(FRAME.index.to_period("M")).astype(str)) == ["2021-01", "2021-02"]
    assert ahead(pd.to_datetime(np.arange(STEPS) ** 2, unit="D")) is None


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.EKF(), kx.ParticleFilter(4000)], ids=["EKF", "particle"])
def test_the_leaves_of_a_noise_may_have_memory(method):
    def interleaved(a, b):
        return np.kron(a, np.diag([1, 0])) + np.kron(b, np.diag([0, 1]))

    memory, eye = linear.autoregressive([0.7], 0.25, STEPS), np.eye(STEPS)
    system = linear.Linear(linear.A2, linear.H2, interleaved(0.5 * eye, memory), interleaved(memory + eye, 2 * eye))
    noise = AR([0.7], kx.Normal(var=0.25))
    model = changed(
        process_noise={"a": kx.Normal(var=0.5), "b": noise},
        measurement_noise={"first": Sum(noise, UNIT), "sum": kx.Normal(var=2.0)},
    )
    estimate, (mean, cov) = kx.run(method, model, CHANNELS, key=KEY), system.condition(YS, linear.everything_so_far(YS))
    tolerance = 1e-4 if estimate.ess is None else 10 * np.sqrt(cov[:, 1, 1] / estimate.ess)
    np.testing.assert_array_less(abs(estimate.mean["b"] - mean[:, 1]), tolerance)


def test_a_prior_on_the_first_measured_state_is_that_of_statsmodels():
    theirs = MLEModel(YS, k_states=2, initialization="known", initial_state=[0, 0], initial_state_cov=np.eye(2))
    theirs["design"], theirs["transition"], theirs["selection"] = linear.H2, linear.A2, np.eye(2)
    theirs["state_cov"], theirs["obs_cov"] = np.diag([0.5, 0.3]), np.diag([1.0, 2.0])
    result, model = theirs.smooth([]), changed(initial_is_measured=True)
    ours = kx.smooth(kx.UKF(), model, YS)
    np.testing.assert_allclose(ours.mean["a"], result.smoothed_state[0], atol=1e-5)
    assert ours.log_likelihood.sum() == pytest.approx(result.llf, abs=1e-4)
    truth = kx.simulate(model, 3, key=KEY)
    assert truth.states["a"][0] == truth.initial["a"]


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF", "cells", "UKF", "particle", "PGM"])
def test_a_readings_law_sees_any_pytree(name):
    system, plain = linear.scalar()
    method = {"KCQF": kx.KCQF(20_000, 3, window=4), "cells": kx.CellKCQF(8192, 32)}.get(name, METHODS[name])
    model = kx.Model(
        plain.initial,
        plain.transition,
        plain.process_noise,
        lambda x, k, u: {"high": 3 * x[0], "low": (2 * x[0], jnp.ones(2))},
        Reading(lambda p, k, u: kx.Normal(p["high"] - p["low"][0], std=p["low"][1][0])),
    )
    ys = system.readings(gaps=0.2)
    estimate = kx.run(method, model, ys[:, 0], key=KEY)
    mean, cov = system.condition(ys, linear.everything_so_far(ys) if estimate.keys is None else estimate.keys)
    tolerance = 1e-4 if estimate.ess is None else 6 * np.sqrt(cov[:, 0] / estimate.ess[:, None])
    np.testing.assert_array_less(abs(estimate.mean - mean), tolerance)
    assert estimate.ok.all()


@pytest.mark.long
def test_each_named_channel_may_have_a_law_of_its_own():
    laws = Reading(lambda x, k, u: {"count": kx.Poisson(jnp.exp(x)), "level": kx.Normal(x, std=0.5)})
    model = kx.Model(0.0, lambda x, w, k, u: x + w, UNIT, lambda x, k, u: x, laws)
    estimate = kx.run(kx.ParticleFilter(20_000), model, {"level": [0.4], "count": [3]}, key=KEY)
    x = np.linspace(-5, 5, 1001)
    density = np.exp(-(x**2) / 2 + 3 * x - np.exp(x) - 2 * (x - 0.4) ** 2)
    assert abs(estimate.mean[0] - x @ density / density.sum()) < 5 * estimate.std[0] / estimate.ess[0] ** 0.5
    counts = kx.simulate(model, 5, key=KEY).measurements["count"]
    assert (counts == counts.round()).all()


def test_a_vector_of_noise_for_names_out_of_order_is_pointed_out():
    with pytest.warns(kx.FilterWarning, match=r"sorted order: \['first', 'sum'\]"):
        jax.eval_shape(lambda: kx.run(kx.EKF(), changed(measurement_noise=kx.Normal(var=[2.0, 1.0])), YS))


MISTAKES = [
    ({"initial": {"a": UNIT, "b": "two"}}, r"initial\['b'\] must be a distribution"),
    ({"initial": {"a": UNIT, "b": np.nan}}, r"initial\['b'\] must be finite"),
    ({"initial": {}}, "initial must be a distribution"),
    ({"transition": lambda x, w, k, u: {"a": x["a"]}}, r"lacks x\['b'\]"),
    ({"transition": lambda x, w, k, u: {**x, "c": 0.0}}, r"has x\['c'\]"),
    ({"transition": lambda x, w, k, u: jnp.zeros(2)}, r"x\['a'\], x\['b'\], but it is one array"),
    ({"transition": lambda x, w, k, u: {**x, "b": jnp.zeros(3)}}, r"x\['b'\]'s shape, \(\).*\(3,\)"),
    ({"transition": lambda x, w, k, u: {**x, "b": 1j}}, r"x\['b'\] must be a real number"),
    ({"transition": lambda x, w, k, u: {**x, "b": w["c"]}}, r"w\['a'\].*no leaf 'c'"),
    (
        {"transition": lambda x, w, k, u: {**x, "b": jnp.ones(2)[x["a"]]}},
        r"x\['a'\] of shape \(\) \(float\).*start as an",
    ),
    (
        {"initial": {"a": 0, "b": 0.0}, "transition": lambda x, w, k, u: {"a": w["a"], "b": jnp.ones(2)[x["a"]]}},
        r"needs x\['a'\] as whole numbers",
    ),
    ({"process_noise": {"a": UNIT, "b": 1.0}}, r"process_noise\['b'\] must be a distribution"),
    ({"measurement_noise": {"first": UNIT, "total": UNIT}}, r"lacks \['sum'\] and has \['total'\]"),
    ({"measurement_noise": {"first": UNIT, "sum": kx.Normal(std=[1.0, 1.0])}}, r"\['sum'\] has size 2"),
    ({"measurement_noise": Key()}, "only a transition"),
    ({"measurement": lambda x, k, u: x["a"]}, "returns no dict"),
    ({"measurement": lambda x, k, u: [x["a"], x["b"]], "measurement_noise": kx.Normal(std=[1.0, 1.0])}, "no names"),
    ({"ys": {"first": [1.0], "total": [1.0]}}, r"lacks ys\['sum'\] and has ys\['total'\]"),
    ({"ys": {"first": [1.0], "sum": [1.0, 2.0]}}, r"one length.*ys\['sum'\]"),
    ({"ys": {"first": [1.0], "sum": [[1.0, 2.0]]}}, r"ys\['sum'\] must have shape \(steps\)"),
    ({"ys": FRAME.drop(columns="sum")}, r"not \['sum'\]"),
    ({"ys": FRAME.assign(sum="x")}, "ys must hold real numbers, but its column 'sum'"),
]


@pytest.mark.parametrize("change, message", MISTAKES, ids=[message for _, message in MISTAKES])
def test_a_mistake_names_its_leaf(change, message):
    fields = {name: value for name, value in change.items() if name != "ys"}
    with pytest.raises((TypeError, ValueError), match=f"(?s){message}"):
        kx.run(kx.EKF(), changed(**fields), change.get("ys", CHANNELS))
