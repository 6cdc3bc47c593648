"""The forms for accelerators run here too, and must give what the CPU's form gives."""

import contextlib
import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import kcqf_jax as kx
from kcqf_jax._support import forms
from kcqf_jax._support.calls import compiled
from kcqf_jax._support.extensions.deferred import deferred
from kcqf_jax.drivers import online, pipeline, prepared
from kcqf_jax.kernels import fused

from . import linear
from .linear import KEY, assert_same, mesh_of

SYSTEM, VECTOR = linear.vector()
SCALAR = linear.scalar()[1]
UNIT = kx.Normal(std=1.0)


def read_with(model, noise):
    return kx.Model(**vars(model) | {"measurement_noise": noise})


STUDENT = read_with(SCALAR, kx.StudentT(4.0, 0.0, 1.0))
LASTING = read_with(SCALAR, kx.noise.AR([0.6], kx.Normal(0.2, std=0.8)))
COUNTS = read_with(SCALAR, kx.noise.Reading(lambda predicted, k, u: kx.Poisson(jnp.exp(predicted))))
DRIFTING = read_with(VECTOR, kx.noise.AR([0.6, 0.2, -0.1], kx.Normal(jnp.zeros(2), std=0.8)))
BENT = kx.Model(**vars(VECTOR) | {"measurement": lambda x, k, u: x + jnp.sin(x[::-1]) / 2})


@contextlib.contextmanager
def traced_afresh():
    """Calls find no program that was compiled before. Clearing JAX's caches would make every later test slower."""
    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((pipeline, "_filter_and_judge"), (online, "take_step")):
            patch.setattr(module, name, compiled(getattr(module, name).__wrapped__))
        patch.setattr(prepared, "_prepare", eqx.filter_jit(partial(prepared._prepare.__wrapped__)))
        yield patch


def in_form(form, function, *arguments):
    """Call the function with the CPU taken for another kind of device."""
    with traced_afresh() as patch:
        patch.setattr(forms, "CPU", dataclasses.replace(form, platforms=("cpu",)))
        return function(*arguments)


def readings(model, gaps):
    """Three runs of 13 rows. `gaps` is "same" or "own"."""
    ys = np.array(kx.simulate(model, 13, runs=3, key=KEY).measurements, float)
    missing = np.random.default_rng(0).random(ys.shape) < 0.25
    return np.where(missing[:1] if gaps == "same" else missing, np.nan, ys)


STREAMED = {"block_size": 2048}  # too little to store the whole ensemble
CASES = {
    "KCQF": (kx.KCQF(256, 3), SCALAR),
    "KCQF, streamed": (kx.KCQF(256, 3, **STREAMED), VECTOR),
    "KCQF, Student": (kx.KCQF(256, 2, **STREAMED), STUDENT),
    "KCQF, AR": (kx.KCQF(256, 3), LASTING),
    "KCQF, counts": (kx.KCQF(256, 2), COUNTS),
    "KCQF, all": (kx.KCQF(256, "all"), SCALAR),
    "KCQF, per component": (kx.KCQF(256, 2, per_component=True), VECTOR),
    "KCQF, for training": (kx.KCQF(256, 2).for_training(), LASTING),
    "cells": (kx.CellKCQF(256, 8), SCALAR),
    "cells, in blocks": (kx.CellKCQF(256, 8, block_size=64), VECTOR),
    "cells, Student": (kx.CellKCQF(256, 8), STUDENT),
    "cells, AR": (kx.CellKCQF(256, 8), LASTING),
    # With so few particles, no rounding is likely to change an ancestor.
    "particle": (kx.ParticleFilter(32), VECTOR),
    "particle, counts": (kx.ParticleFilter(32, "stratified"), COUNTS),
    "EKF": (kx.EKF(), VECTOR),
    "UKF, bent": (kx.UKF(), BENT),
    "density": (kx.EKF(update="density"), read_with(VECTOR, kx.Independent(kx.StudentT(3.0, 0.0, 0.01), 2))),
    "density, counts": (kx.UKF(update="density"), COUNTS),
    "particle, guided": (kx.ParticleFilter(32, proposal="linearised"), BENT),
    "particle, Kalman in each": (kx.ParticleFilter(32, gaussian=[1]), VECTOR),
    "EnKF": (kx.EnKF(8, inflation=1.1, distance=lambda i, j: abs(i - j), radius=1), VECTOR),
    "CKF, long memory": (kx.CKF(), DRIFTING),
}


# The first differs from another case only in its gradient, and the second is among the other calls.
NOT_FILTERED = "KCQF, for training", "CKF, long memory"


@pytest.mark.long_except("particle", "EKF")
@pytest.mark.parametrize("name", [name for name in CASES if name not in NOT_FILTERED])
def test_the_forms_give_the_same_estimates(name):
    method, model = CASES[name]

    def both_kinds_of_gaps():
        return [kx.run_batch(method, model, readings(model, gaps), key=KEY) for gaps in ("same", "own")]

    expected = both_kinds_of_gaps()
    for form in (forms.GPU, forms.TPU) if name in ("cells", "KCQF, streamed") else (forms.GPU,):
        for got, wanted in zip(in_form(form, both_kinds_of_gaps), expected, strict=True):
            assert_same(got, wanted)


@pytest.mark.parametrize("samples", [8192, 9001], ids=["whole", "in pieces"])
def test_a_gpus_sums_are_numpys(samples):
    """No count divides evenly: neither the samples, nor the labels, nor the values. Label 7 stands for none."""
    random = np.random.default_rng(0)
    values, labels = 5 + random.normal(size=(13, samples)), random.integers(8, size=samples)
    found = jax.jit(lambda *arrays: fused.sums_by_label(forms.GPU, *arrays, 7))(values, labels)
    np.testing.assert_allclose(found, (np.arange(7)[:, None] == labels) @ values.T, rtol=1e-5)
    logs = np.stack([-(values[2] ** 2), np.full(samples, -np.inf)])
    sums = jax.jit(partial(fused.weighted_sums, forms.GPU))(logs, values[:2])
    for i, weights in enumerate([np.exp(logs[0] - logs[0].max()), np.ones(samples)]):
        np.testing.assert_allclose([sums.total[i], sums.squares[i]], [weights.sum(), weights @ weights], rtol=1e-4)
        np.testing.assert_allclose(sums.mean[i], np.average(values[:2], 1, weights), rtol=1e-4)
        np.testing.assert_allclose(sums.cov[i], np.cov(values[:2], aweights=weights, ddof=0), atol=1e-4)


# Each gradient takes long to compile, and these cases are close to others.
NOT_DIFFERENTIATED = (
    "KCQF, AR",
    "cells, in blocks",
    "cells, Student",
    "particle, counts",
    "density, counts",
    "CKF, long memory",
)


@pytest.mark.long_except("KCQF")
@pytest.mark.parametrize("name", [name for name in CASES if name not in NOT_DIFFERENTIATED])
def test_the_forms_give_the_same_gradients(name):
    method, model = CASES[name]

    def gradients():
        score = jax.jit(
            jax.value_and_grad(lambda model, ys: kx.log_likelihood(method, model, ys, key=KEY, batched=True).sum())
        )
        return np.concatenate(
            [
                np.ravel(leaf)
                for gaps in ("same", "own")
                for leaf in jax.tree.leaves(score(model, readings(model, gaps)))
            ]
        )

    expected = gradients()
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(in_form(forms.GPU, gradients), expected, rtol=2e-3, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF", "particle"])
def test_the_forms_agree_in_other_derivatives(name):
    """Of the moments, by the readings too, and second derivatives of the likelihood, by forward mode."""
    method, model = CASES[name]
    ys = jnp.asarray(readings(model, "same"))

    def scaled(scale):
        return read_with(model, jax.tree.map(lambda leaf: scale * leaf, model.measurement_noise))

    def moments(scale, ys):
        estimate = kx.run_batch(method, scaled(scale), ys, key=KEY)
        return jnp.sum(estimate.mean**2) + estimate.cov.sum()

    def likelihood(point):
        return kx.log_likelihood(method, scaled(point[0]), ys + point[1], key=KEY, batched=True).sum()

    def derivatives():
        return jax.jit(jax.grad(moments, (0, 1)))(1.0, ys), jax.jit(jax.hessian(likelihood))(jnp.array([1.0, 0.0]))

    for got, wanted in zip(*map(jax.tree.leaves, (in_form(forms.GPU, derivatives), derivatives())), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=2e-3, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF", "cells", "particle", "CKF, long memory"])
def test_the_forms_agree_in_the_other_calls(name):
    method, model = CASES[name]
    ys = readings(model, "own")[0]

    def calls():
        state, steps = kx.start(method, model, key=KEY), []
        for y in ys[:6]:
            state, latest = kx.step(method, model, state, y)
            steps.append(latest)
        stored = [kx.prepare(method, model, steps=13, key=KEY)(ys)] if method.shares_samples else []
        return [*steps, *stored, kx.smooth(method, model, ys, key=KEY)]

    for got, wanted in zip(in_form(forms.GPU, calls), calls(), strict=True):
        assert_same(got, wanted)


@pytest.mark.long
@pytest.mark.parametrize("method", [kx.KCQF(256, 2, **STREAMED), kx.CellKCQF(256, 8)], ids=["KCQF", "cells"])
def test_the_forms_agree_on_a_mesh(method):
    mesh, ys = mesh_of((2, 2), ("runs", "samples")), readings(VECTOR, "own")
    split = in_form(forms.GPU, lambda: kx.run_batch(method, VECTOR, ys, key=KEY, mesh=mesh))
    assert_same(split, kx.run_batch(method, VECTOR, ys, key=KEY))


def runaway(x, w, k, u):
    return jnp.where(x > 1e4 + 1.5, jnp.inf, 1e4 + w)


@pytest.mark.long_except("KCQF")
@pytest.mark.parametrize("method", [kx.KCQF(512, 1), kx.ParticleFilter(512, ess_threshold=0)], ids=["KCQF", "particle"])
def test_the_forms_agree_far_from_zero_with_lost_samples_and_a_wild_reading(method):
    model = kx.Model(kx.Normal(1e4, std=1.0), runaway, UNIT, lambda x, k, u: x, kx.Normal(std=0.2))
    call = lambda: kx.run(method, model, [1e4 + 0.5, 1e9, np.nan, 1e4 - 1], key=KEY)
    got, wanted = in_form(forms.GPU, call), call()
    assert wanted.status[1] & kx.Status.IMPOSSIBLE and wanted.status[0] & kx.Status.BLOWN_UP
    np.testing.assert_allclose(got.mean, wanted.mean, rtol=0, atol=2e-3)
    assert_same(got, wanted)


@pytest.mark.long
@pytest.mark.optimised
def test_a_wild_reading_leaves_an_accelerators_gradient_finite():
    ys = jnp.array([[0.5, 3.3e8, 1.0], [0.1, 0.2, -7.7e6]])
    score = lambda model: kx.log_likelihood(kx.KCQF(256, 2), model, ys, key=KEY, batched=True).sum()
    gradient = in_form(forms.GPU, jax.jit(jax.grad(score)), read_with(SCALAR, kx.Normal([0.0], std=0.37)))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("closes_over_a_tracer", [False, True])
@pytest.mark.cpu
def test_the_form_follows_the_platform_that_a_call_is_compiled_for(closes_over_a_tracer):
    """Each form leaves its own mark in the program."""
    seen = []

    class Telling(kx.EKF):
        def filter(self, system, *arguments):
            seen.append(system.form)
            estimate = super().filter(system, *arguments)
            mark = {forms.CPU: jnp.sinh, forms.GPU: jnp.cosh, forms.TPU: jnp.arcsinh}[system.form]
            return dataclasses.replace(estimate, log_likelihood=mark(estimate.log_likelihood))

    def score(rate):
        moved = (lambda x, w, k, u: rate * x + w) if closes_over_a_tracer else Partial(linear.move, rate[None, None])
        model = kx.Model(kx.Normal([0.0], std=1.0), moved, kx.Normal([0.0], std=1.0), linear.first, UNIT)
        return kx.log_likelihood(Telling(), model, jnp.ones(4))

    for platform, mark in {"cpu": "sinh", "cuda": "cosh", "tpu": "asinh"}.items():
        text = lowered(score, platform, 0.5)
        assert [name for name in ("sinh", "cosh", "asinh") if f"chlo.{name}" in text] == [mark]
        if platform == "cpu" and not closes_over_a_tracer:
            assert seen == [forms.CPU], "no other form is traced until it is needed"


@pytest.mark.long
@pytest.mark.parametrize("name", ["KCQF", "cells", "particle", "EKF"])
def test_a_call_on_another_device_than_the_default_has_its_values_and_gradients(name):
    method, model = CASES[name]
    ys = readings(model, "own")

    def results():
        score = lambda model, ys: kx.log_likelihood(method, model, ys, key=KEY)
        return jax.tree.leaves(jax.jit(jax.vmap(jax.value_and_grad(score), (None, 0)))(model, ys))

    expected = results()
    with traced_afresh() as patch:
        patch.setattr(jax, "default_backend", lambda: "tpu")
        for got, wanted in zip(results(), expected, strict=True):
            np.testing.assert_allclose(got, wanted, rtol=1e-4, atol=1e-4)


def test_a_deferred_call_is_traced_late_and_takes_every_transformation():
    calls = []

    def function(x, count):
        calls.append(1)
        return jax.lax.scan(lambda total, _: (jnp.sin(total) * x, None), x, length=3)[0], count + 1

    def late(x):
        return deferred(Partial(function), (jax.typeof(x), jax.typeof(jnp.int32(0))), x, jnp.int32(1))[0]

    plain, xs = lambda x: function(x, 1)[0], jnp.array([0.5, 1.5])
    jax.make_jaxpr(jax.vmap(jax.grad(late)))(xs)
    assert not calls
    for change in (
        jax.vmap,
        lambda f: jax.vmap(jax.grad(f)),
        lambda f: jax.hessian(lambda xs: jax.vmap(f)(xs).prod()),
        lambda f: jax.jacrev(jax.jacfwd(jax.vmap(f))),
    ):
        np.testing.assert_allclose(jax.jit(change(late))(xs), change(plain)(xs), rtol=1e-5, atol=1e-6)


def operations_in_loops(program, inside=False):
    for operation in program.eqns:
        if inside and not operation.params.get("branches_platforms"):  # the compiler makes those choices
            yield operation.primitive.name
        for part in jax.extend.core.jaxprs_in_params(operation.params):
            yield from operations_in_loops(part, inside or operation.primitive.name in ("scan", "while"))


@pytest.mark.parametrize("name", ["KCQF, streamed", "cells, in blocks", "particle", "CKF, long memory"])
def test_an_accelerator_makes_no_choice_inside_a_loop(name):
    """The host would have to wait for it."""
    method, model = CASES[name]
    trace = jax.make_jaxpr(lambda ys: kx.run_batch(method, model, ys, key=KEY))
    program = in_form(forms.GPU, trace, jnp.ones((3, 13, 2)))
    found = set(operations_in_loops(program.jaxpr))
    assert "add" in found and not found & {"cond", "while"}


@pytest.mark.long
@pytest.mark.parametrize("name", ["particle", "KCQF", "KCQF, all", "cells", "EKF"])
def test_a_gradients_memory_grows_as_the_root_of_the_rows(name):
    """From 16 times the rows come 4 times the carries. A few floats for each reading and result are allowed besides."""
    method = {
        "particle": kx.ParticleFilter(1024),
        "KCQF": kx.KCQF(4096, 3),
        "KCQF, all": kx.KCQF(1024, "all"),
        "cells": kx.CellKCQF(2**15, 4),
        "EKF": kx.EKF(),
    }[name]
    model, runs = (DRIFTING, 64) if name == "EKF" else (kx.systems.example_a(), 4)

    def scratch(rows):
        ys = jax.ShapeDtypeStruct((runs, rows, 2 if name == "EKF" else 1), "float32")
        score = jax.grad(lambda model, ys: kx.log_likelihood(method, model, ys, key=KEY, batched=True).sum())
        return jax.jit(score).lower(model, ys).compile().memory_analysis().temp_size_in_bytes

    assert scratch(6400) < 4.5 * scratch(400) + 4 * 16 * runs * 6400


@pytest.mark.long
@pytest.mark.parametrize("name", ["particle", "KCQF, streamed", "cells, in blocks", "EKF"])
def test_a_gradient_in_segments_is_the_same(name):
    method, model = CASES[name]
    ys = readings(model, "own")

    def gradient():
        score = lambda model: kx.log_likelihood(method, model, ys, key=KEY, batched=True).sum()
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.jit(jax.value_and_grad(score))(model))])

    whole = gradient()
    with traced_afresh() as patch:
        patch.setattr("kcqf_jax._support.loops._MOST_STORED_IF_SHORT", 0)
        np.testing.assert_allclose(gradient(), whole, rtol=1e-4, atol=1e-4)
