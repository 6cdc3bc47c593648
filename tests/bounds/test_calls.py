"""The filters for bounds in every call that takes them, and the errors of those that do not."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import kcqf_jax as kx
from benchmarks.bounded_problems import within

from ..linear import KEY, mesh_of
from .test_filters import BOTH, ZONOTOPE, itself, level, walk


def roll(x, w, when, u):
    return {"place": x["place"] + when.interval * x["speed"], "speed": x["speed"] + when.interval * (u + w)}


CART = kx.Model(
    {"place": 0.0, "speed": kx.Uniform(0.0, 1.0)},
    roll,
    within(0.1),
    lambda x, when, u: x["place"],
    within(0.2),
    timed=True,
)
TIMES, PUSHES = np.cumsum(np.resize([0.5, 1.0, 0.25], 12)), np.cos(np.arange(12.0))


def assert_same_set(a, b):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=2e-3), (a.lower, a.upper), (b.lower, b.upper))
    np.testing.assert_array_equal(a.status, b.status)


@pytest.mark.long
@BOTH
def test_every_way_to_filter_gives_the_same_set(method):
    data = {"inputs": PUSHES, "times": TIMES}
    truth = kx.simulate(CART, runs=4, key=KEY, at_bounds=0.5, **data)
    ys = truth.measurements.at[:, 3].set(np.nan).at[:, 9:].set(np.nan)
    batch = kx.run_batch(method, CART, ys, mesh=mesh_of((2,), ("runs",)), **data)
    assert batch.ok.all() and kx.metrics.containment(batch, truth) == 1
    batch = jax.device_get(batch)
    whole = kx.run(method, CART, pd.Series(ys[1], TIMES), inputs=PUSHES)
    assert_same_set(whole, batch[1])
    assert_same_set(kx.forecast(method, CART, ys[1, :9], steps=3, **data), whole[9:])
    state = kx.start(method, CART, u=0.0)
    for row in range(5):
        state, latest = kx.step(method, CART, state, ys[1, row], PUSHES[row], time=TIMES[row])
        eqx.tree_serialise_leaves(file := io.BytesIO(), state)
        state = kx.load(io.BytesIO(file.getvalue()), kx.start(method, CART, u=0.0))
        assert_same_set(latest, whole[row])
    frame = whole.to_frame()
    assert list(frame) == ["lower_place", "lower_speed", "upper_place", "upper_speed", "ok", "status"]
    assert frame.index.tolist() == TIMES.tolist() and "12 steps, 2 components" in str(whole)
    (band,) = kx.plot.estimate(whole, component="speed").collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(frame.upper_speed.max(), abs=1e-5)
    plt.close("all")


@pytest.mark.long
def test_an_ordinary_equation_is_bounded_through_its_solver():
    model = kx.Model.continuous(kx.Bounded(1.0, 2.0), lambda x, t, u: -x, None, itself, within(0.5), max_step=0.1)
    found = kx.run(kx.BoxFilter(8), model, [np.nan] * 3, times=[0.0, 0.35, 1.0])
    np.testing.assert_allclose([found.lower, found.upper], np.outer([1, 2], np.exp([0, -0.35, -1])), atol=1e-3)


def test_simulate_draws_inside_the_bounds_or_at_them_and_no_faster_than_the_change():
    model = kx.Model(0.0, lambda x, w, k, u: w, kx.Bounded(-1.0, 3.0), lambda x, k, u: 0 * x, within(1.0, change=0.25))
    for share in (0.0, 0.5):
        noise, errors, _ = map(np.asarray, kx.simulate(model, 4000, key=KEY, at_bounds=share))
        assert noise.min() >= -1 and noise.max() <= 3 and np.abs(errors).max() <= 1
        for bound in (-1, 3):
            assert abs(np.mean(noise == bound) - share / 2) <= 4.5 * (share / 2 * (1 - share / 2) / 4000) ** 0.5
        assert 0.24 < np.abs(np.diff(errors)).max() < 0.25 + 1e-6


def test_each_kind_of_filter_refuses_the_others_noise_and_names_the_cure():
    gaussian = kx.Model(0.0, walk, kx.Normal(std=1.0), itself, within(0.5, change=0.1))
    for method in (kx.EKF(), kx.KCQF(64), kx.ParticleFilter(64), kx.EnKF(8)):
        with pytest.raises(ValueError, match=r"needs a law for measurement_noise.*kx.ZonotopeFilter.*kx.Uniform"):
            kx.run(method, gaussian, [0.0], key=KEY)
    with pytest.raises(ValueError, match=r"process_noise must have bounds, but this Normal.*kx.Bounded"):
        kx.run(ZONOTOPE, gaussian, [0.0])
    with pytest.raises(ValueError, match=r"measurement_noise must have bounds, but this AR"):
        kx.run(ZONOTOPE, level(kx.noise.AR(0.5, kx.Uniform(-1.0, 1.0))), [0.0])
    with pytest.raises(ValueError, match="initial must have no change="):
        kx.Model(within(1.0, change=0.1), walk, within(1.0), itself, within(1.0))
    with pytest.raises(ValueError, match="upper - lower must be zero or positive"):
        kx.Bounded(1.0, 0.0)
    with pytest.raises(ValueError, match=r"n_boxes must be at least 32.*ZonotopeFilter"):
        kx.run(kx.BoxFilter(16), kx.Model(within(1.0, 5), walk, within(1.0), itself, within(1.0, 5)), jnp.zeros((1, 5)))


def test_calls_that_need_a_density_refuse():
    for call, options in (
        (kx.smooth, {}),
        (kx.log_likelihood, {}),
        (kx.diagnose, {}),
        (kx.verify, {"key": KEY}),
        (kx.sample_paths, {"key": KEY, "n_paths": 2}),
        (kx.forecast, {"steps": 1, "readings": True}),
        (lambda method, model, ys: kx.fit(method, lambda _: model, 1.0, ys), {}),
    ):
        with pytest.raises(TypeError, match="needs a density, but ZonotopeFilter knows only bounds"):
            call(ZONOTOPE, level(), [0.0], **options)


@pytest.mark.long
def test_an_input_or_a_traced_bound_that_is_invalid_is_flagged():
    model = kx.Model(within(1.0), lambda x, w, k, u: u[0] * x + jnp.sqrt(u[1]) + w, within(0.1), itself, within(0.5))
    run = jax.jit(lambda inputs: kx.run(ZONOTOPE, model, [np.nan], inputs=inputs))
    for u in ([np.nan, 1.0], [1.0, np.nan], [1.0, -1.0]):
        assert run(np.array([u])).status[0] == kx.Status.UNBOUNDED
    assert (
        jax.jit(lambda most: kx.run(ZONOTOPE, level(kx.Bounded(0.0, most)), [0.0]).status[0])(-1.0)
        == kx.Status.UNBOUNDED
    )
