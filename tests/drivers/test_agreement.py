"""Every driver gives the same answer, and works under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import kcqf_jax as kx
from kcqf_jax.kcqf.pool import slots_needed
from kcqf_jax.noise import AR, FractionalGaussian

from .. import linear
from ..linear import KEY, METHODS, assert_same

SYSTEM, MODEL = linear.vector()
YS = np.stack([SYSTEM.readings(gaps=0.3, seed=seed) for seed in range(5)]).astype(np.float32)
INPUTS = np.linspace(0.5, 2, 12, dtype=np.float32)
DRIVEN = kx.Model(
    kx.Normal(jnp.zeros(2), var=1.0),
    lambda x, w, k, u: jnp.sin(x[::-1]) + u * w,
    kx.Laplace(jnp.zeros(2), 0.5),
    lambda x, k, u: x + jnp.cos(k),
    lambda g, k, u: kx.Normal(0.0, var=u + g**2 / 10),
)
WITH_MEMORY = SYSTEM.model(FractionalGaussian(0.8, std=[1.0, 0.5], steps=12), AR([0.5], kx.Laplace(jnp.zeros(2), 1.0)))
KCQF_CASES = {
    "Eq. 30": (kx.KCQF(300, 3), DRIVEN),
    "per component": (kx.KCQF(300, 2, per_component=True), WITH_MEMORY),
    "all": (kx.KCQF(300, "all"), MODEL),
    "auto": (kx.KCQF(100, "auto", 2), MODEL),
    "cells": (kx.CellKCQF(300, 12, block_size=30_000), DRIVEN),
    "cells, with memory": (kx.CellKCQF(300, 12), WITH_MEMORY),
}
OTHER_CASES = {
    "UKF": (kx.UKF(), DRIVEN),
    "particle": (kx.ParticleFilter(300, n_keys=2), WITH_MEMORY),
    "PGM": (kx.PGM(100, 2), DRIVEN),
}


@pytest.mark.long
@pytest.mark.parametrize("name", KCQF_CASES | OTHER_CASES)
def test_batch_online_and_prepared_equal_single_runs(name):
    method, model = (KCQF_CASES | OTHER_CASES)[name]
    keys = [KEY] * 5 if name in KCQF_CASES else jax.random.split(KEY, 5)
    singles = [kx.run(method, model, ys, key=key, inputs=INPUTS) for ys, key in zip(YS, keys, strict=True)]
    batch = kx.run_batch(method, model, YS, key=KEY, inputs=INPUTS)
    for run, single in enumerate(singles):
        assert_same(batch[run], single)

    state = kx.start(method, model, key=keys[0], u=INPUTS[0])
    assert all(eqx.is_array(leaf) for leaf in jax.tree.leaves(state))
    assert_same(
        jax.lax.scan(lambda state, row: kx.step(method, model, state, *row), state, (YS[0], INPUTS))[1], singles[0]
    )

    if name in KCQF_CASES:
        prepared = kx.prepare(method, model, steps=12, key=KEY, inputs=INPUTS)
        assert_same(prepared.batch(YS), batch)
        assert_same(prepared(YS[1, :7]), singles[1][:7])
        alike = np.where(np.isnan(YS[0]), np.nan, np.nan_to_num(YS))
        assert_same(kx.run_batch(method, model, alike, key=KEY, inputs=INPUTS)[0], singles[0])


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF", "cells", "EKF"])
def test_each_run_with_its_own_inputs(name):
    inputs = np.outer([1, 2, 3, 4, 5], INPUTS).astype(np.float32)
    assert kx.simulate(DRIVEN, 12, runs=5, key=KEY, inputs=inputs, per_run_inputs=True).states.shape == (5, 12, 2)
    batch = kx.run_batch(METHODS[name], DRIVEN, YS, key=KEY, inputs=inputs, per_run_inputs=True)
    assert_same(batch[3], kx.run(METHODS[name], DRIVEN, YS[3], key=KEY, inputs=inputs[3]))


@pytest.mark.long
def test_jit_and_vmap_with_the_model_as_an_argument():
    mapped = jax.jit(jax.vmap(lambda method, model, ys: kx.run(method, model, ys, key=KEY), (None, None, 0)))
    assert_same(mapped(METHODS["KCQF"], MODEL, YS)[2], kx.run(METHODS["KCQF"], MODEL, YS[2], key=KEY))


def test_new_data_keys_and_parameters_compile_nothing(compilations):
    def work(seed, gaps):
        model = kx.systems.example_b(steps=12, length=10.0 + seed, r=1.0 + seed)
        kx.run(kx.KCQF(64, 2), model, np.where(gaps, YS, 1)[0, :, 0], key=jax.random.key(seed))
        kx.run_batch(kx.KCQF(64, 2), model, np.where(gaps, YS, 1)[..., 0], key=jax.random.key(seed))

    work(0, False)
    assert compilations
    compilations.clear()
    work(1, True)
    assert not compilations


@pytest.mark.long
def test_a_filter_does_not_draw_the_truth_from_the_same_key():
    truth = kx.simulate(MODEL, 12, key=KEY)
    samples = kx.run(kx.KCQF(64, keep_samples=True), MODEL, truth.measurements, key=KEY).posterior.samples
    assert not np.isin(truth.states, samples).any()


@pytest.mark.long
@pytest.mark.cpu
def test_very_different_gaps_are_exact_outside_jit_and_flagged_inside():
    _, model = linear.scalar()
    ys = np.where(np.arange(100) <= np.arange(100)[:, None], np.sin(np.arange(100)), np.nan)
    assert slots_needed(~np.isnan(ys)[..., None], 2) == 101
    method = kx.KCQF(64, 2, min_ess=0)
    assert_same(kx.run_batch(method, model, ys, key=KEY)[3], kx.run(method, model, ys[3], key=KEY))
    traced = jax.jit(lambda ys: kx.run_batch(method, model, ys, key=KEY))(ys)
    assert traced.status[3, -1] == kx.Status.KEY_DROPPED and traced.ok[-1].all() and (traced.keys[3, -1] == -1).all()


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("method", [kx.KCQF(32, 2), kx.UKF()], ids=["KCQF", "UKF"])
def test_a_million_steps_in_constant_memory(method):
    system, _ = linear.scalar()
    model = system.model(AR([0.5], kx.Normal(std=0.5)), kx.Normal(std=1.0))
    model = model if isinstance(method, kx.KCQF) else kx.forget_memory(model)
    random = np.random.default_rng(0)
    states = signal.lfilter([0.5], np.convolve([1, -0.8], [1, -0.5]), random.normal(size=10**6))
    ys = states + random.normal(size=10**6)

    def step(state, y):
        state, estimate = kx.step(method, model, state, y)
        return state, estimate.mean

    state, means = jax.lax.scan(step, kx.start(method, model, key=KEY), ys)  # a carry cannot grow
    errors = np.asarray(means[:, 0] - states).reshape(1000, 1000) ** 2
    assert state.steps_taken == 10**6 and errors.mean() < 1  # the sensor alone gives 1
    linear.assert_mean_is(errors[:500].mean(1) - errors[500:].mean(1), 0)


@pytest.mark.long
@pytest.mark.cpu
def test_scratch_memory_grows_with_neither_steps_nor_runs():
    def scratch(runs, steps):
        call = jax.jit(lambda ys: kx.run_batch(kx.KCQF(200_000, 3), kx.systems.example_a(), ys, key=KEY).mean)
        return call.lower(jnp.zeros((runs, steps))).compile().memory_analysis().temp_size_in_bytes

    # Both have more steps than `history`, up to which the pool grows.
    assert scratch(400, 700) < 1.1 * scratch(40, 70) < 400 * 200_000 * 4 / 4


@pytest.mark.long
def test_stepping_past_the_end_of_a_noise():
    method, model = kx.KCQF(64, 2), kx.systems.example_b(steps=6)
    state = kx.start(method, model, key=KEY)
    for y in [1.0, None, 3.0, 4.0, 5.0, 6.0]:
        state, estimate = kx.step(method, model, state, y)
    assert estimate.keys[:, 0].tolist() == [5, 4]
    with pytest.raises(ValueError, match="all 6 steps"):
        kx.step(method, model, state, 1.0)
    _, estimate = jax.jit(kx.step)(method, model, state, 1.0)
    assert estimate.status & kx.Status.PAST_END and np.isnan(estimate.mean)


@pytest.mark.long
@pytest.mark.parametrize("name", ["particle", "PGM"])
def test_the_sampling_filters_forecast(name):
    ys = np.nan_to_num(YS[0])
    mean, _ = SYSTEM.condition(ys, linear.everything(ys[:9])[:1] * 12)
    forecasts = jax.vmap(lambda key: kx.forecast(METHODS[name], MODEL, ys[:9], steps=3, key=key).mean)
    linear.assert_mean_is(forecasts(jax.random.split(KEY, 30)), mean[9:])


@pytest.mark.long
def test_progress_changes_nothing(capsys):
    plain, shown = (kx.run_batch(METHODS["particle"], MODEL, YS, key=KEY, progress=p) for p in (False, True))
    assert_same(plain, shown)
    assert "5/5" in capsys.readouterr().err


def test_float64_follows_the_switch(float64):
    system, model = linear.vector()
    ys = system.readings()
    np.testing.assert_allclose(
        kx.run(kx.CKF(), model, ys).mean, system.condition(ys, linear.everything_so_far(ys))[0], atol=1e-12
    )
    for name in ("KCQF", "cells", "particle", "PGM"):
        assert jax.eval_shape(lambda name=name: kx.run_batch(METHODS[name], model, YS, key=KEY)).cov.dtype == np.float64


@pytest.mark.long
@pytest.mark.parametrize("example", [None, 1], ids=["no example", "an int"])
def test_start_need_not_know_the_inputs_type(example):
    noise = lambda g, k, u: kx.Normal(0.0, var=1.0 if u is None else u)
    model, method = (
        kx.Model(**{**vars(kx.systems.example_a()), "measurement_noise": noise}),
        kx.KCQF(64, 2, gradient_steps=1),
    )
    _, estimate = kx.step(method, model, kx.start(method, model, key=KEY, u=example), 1.0, 2.5)
    assert_same(estimate, kx.run(method, model, [1.0], key=KEY, inputs=[2.5])[0])


@pytest.mark.long
@pytest.mark.cpu
def test_saying_whether_gaps_are_the_same_compiles_one_program():
    batch = lambda ys, same: kx.run_batch(kx.KCQF(300, 3, same_gaps=same), MODEL, ys, key=KEY)
    loops = {
        same: jax.jit(batch, static_argnums=1).lower(YS, same).as_text().count("stablehlo.while")
        for same in (None, True, False)
    }
    assert max(loops[True], loops[False]) < loops[None]
    single = kx.run(kx.KCQF(300, 3), MODEL, YS[0], key=KEY)
    assert_same(batch(YS, False)[0], single)
    fuller = np.nan_to_num(YS[0])
    wrongly = batch(np.stack([YS[0], fuller]), True)
    assert_same(wrongly[0], single)
    assert wrongly.status[1, -1] & kx.Status.KEY_DROPPED
