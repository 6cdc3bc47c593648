"""The calls work however a user has set up JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import kcqf_jax as kx

from ..linear import KEY, METHODS, assert_same, mesh_of, scalar

MODEL = scalar()[1]
YS = np.random.default_rng(0).normal(size=(4, 6, 1)).astype(np.float32)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", ["EKF", "KCQF", "cells", "particle"])
def test_readings_on_a_mesh_with_explicit_axes(name):
    method, mesh = METHODS[name], mesh_of((2,), ("runs",))
    placed, wanted = (
        jax.device_put(YS, NamedSharding(mesh, PartitionSpec("runs"))),
        kx.run_batch(method, MODEL, YS, key=KEY),
    )
    assert_same(kx.run_batch(method, MODEL, placed, key=KEY), wanted)
    assert_same(kx.run_batch(method, MODEL, placed, key=KEY, mesh=mesh), wanted)


@pytest.mark.long
@pytest.mark.parametrize("axis", ["runs", "data"])
def test_a_mesh_that_is_set_for_the_whole_program(axis):
    method, mesh = METHODS["KCQF"], mesh_of((2,), (axis,))

    def calls(ys):
        def score(model, ys):
            return kx.log_likelihood(method, model, ys, key=KEY, batched=True).sum()

        batch = jax.jit(lambda ys: kx.run_batch(method, MODEL, ys, key=KEY).mean)(ys)
        step = kx.step(method, MODEL, kx.start(method, MODEL, key=KEY), 0.5)[1].mean
        return batch, step, jax.jit(jax.grad(score))(MODEL, ys), kx.simulate(MODEL, 3, key=KEY).states

    wanted = calls(YS)
    with jax.set_mesh(mesh):
        found = calls(jax.device_put(YS, PartitionSpec(axis)))
        if axis == "runs":
            np.testing.assert_allclose(kx.run_batch(method, MODEL, YS, key=KEY, mesh=mesh).mean, wanted[0], atol=1e-4)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)


def assert_traces(method, model):
    calls = [
        lambda model: kx.run_batch(method, model, YS, key=KEY),
        lambda model: kx.step(method, model, kx.start(method, model, key=KEY), 0.5),
        jax.grad(lambda model: kx.log_likelihood(method, model, YS[0], key=KEY)),
    ]
    for call in calls:
        assert jax.tree.leaves(jax.eval_shape(call, model))


@pytest.mark.long_except("particle")
@pytest.mark.parametrize("name", METHODS)
def test_strict_promotion_of_types(name):
    with jax.numpy_dtype_promotion("strict"):
        model = kx.Model(
            MODEL.initial, MODEL.transition, kx.Laplace([0.0], 1.0), MODEL.measurement, kx.Normal([0.0], std=1.0)
        )
        assert_traces(METHODS[name], model)


@pytest.mark.long
def test_strict_promotion_in_what_surrounds_a_filter():
    def build(params):
        return kx.systems.local_level(q=jnp.exp(params["q"]), r=jnp.exp(params["r"]))

    flow = kx.systems.nile_flow()[1]
    with jax.numpy_dtype_promotion("strict"):
        params = kx.fit(kx.EKF(), build, {"q": 7.0, "r": 9.0}, flow, steps=40).params
        assert kx.uncertainty(kx.EKF(), build, params, flow).ok
        truth = kx.simulate(MODEL, 6, key=KEY)
        estimate = kx.run(kx.KCQF(64, 2, keep_samples=True), MODEL, truth.measurements, key=KEY)
        measures = kx.metrics.mean_rms_error, kx.metrics.nees, kx.metrics.coverage
        posterior = estimate.posterior
        results = [measure(estimate, truth) for measure in measures]
        results += [posterior.quantile(0.5), posterior.density(0.0), posterior.expectation(lambda x: x > 0)]
        laws = kx.Wrapped(kx.StudentT(3.0, 0.0, 1.0)), kx.Mixture([1, 1], [kx.Poisson(1.0), kx.Poisson(3.0)])
        results += [law.log_prob(law.sample(KEY)) + law.std for law in laws]
    assert all(np.isfinite(result).all() for result in results)


@pytest.mark.long_except("EKF-run")
@pytest.mark.parametrize(
    "name, call", [("EKF", "run"), ("UKF", "smooth"), ("particle", "run"), ("PGM", "run"), ("EKF", "log_likelihood")]
)
def test_an_exported_filter_takes_any_number_of_rows(name, call):
    noise = kx.noise.AR([0.5], kx.Normal([0.0], std=1.0)) if name == "UKF" else MODEL.measurement_noise
    model = kx.Model(MODEL.initial, MODEL.transition, MODEL.process_noise, MODEL.measurement, noise)

    def filtered(ys):
        result = getattr(kx, call)(METHODS[name], model, ys, key=KEY)
        return result if call == "log_likelihood" else (result.mean, result.status)

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 1"), jnp.float32)
    exported = jax.export.export(jax.jit(filtered))(rows)
    for ours, theirs in zip(*map(jax.tree.leaves, (exported.call(YS[0]), filtered(YS[0]))), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    assert np.isfinite(jax.tree.leaves(exported.call(YS[0, :3]))[0]).all()


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_no_tracer_leaks_from_a_batch_a_step_or_a_gradient(name):
    with jax.checking_leaks():
        assert_traces(METHODS[name], MODEL)


@pytest.mark.long
@pytest.mark.parametrize("setting", [jax.checking_leaks, lambda: jax.default_prng_impl("rbg")], ids=["leaks", "rbg"])
def test_other_settings(setting):
    for name in ("EKF", "KCQF", "particle"):
        with setting():
            assert jax.eval_shape(
                lambda name=name: kx.run(METHODS[name], MODEL, YS[0], key=jax.random.key(0))
            ).mean.shape
