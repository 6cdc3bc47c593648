"""The two KCQFs alone: their rates and scaling, other kinds of model, and the gradient."""

import time

import jax
import jax.numpy as jnp
from equations import swing_model
from harness import serve, timed
from with_kcqf_jax import outputs

import kcqf_jax as kx

KEY = jax.random.key(0)


def model_for(case):
    growth = kx.systems.example_a()
    noise = {"student": kx.StudentT(4.0, 0.0, 1.0), "correlated": kx.noise.AR([0.6], kx.Normal(std=0.8))}.get(case)
    if noise is not None:
        return kx.Model(growth.initial, growth.transition, growth.process_noise, growth.measurement, noise)
    return swing_model() if case == "vector" else growth


def plain_form(prepared, ys):
    """What one would write first: vmap over runs of a scan with logpdf and softmax."""
    frames = prepared.ensemble.frames

    def step(terms, row):
        y, predicted, states = row
        terms = jnp.concatenate([jax.scipy.stats.norm.logpdf(y - predicted), terms[:-1]])
        weights = jax.nn.softmax(terms.sum(0))
        mean = weights @ states[0]
        return terms, (mean, weights @ (states[0] - mean) ** 2, 1 / (weights @ weights))

    first = jnp.zeros((3, frames.states.shape[-1]))
    return jax.vmap(lambda ys: jax.lax.scan(step, first, (ys, frames.predicted, frames.states))[1])(ys)


def method_for(job, **options):
    if "cells" in job:
        return kx.CellKCQF(job["n"], job["cells"], **options)
    n_keys, gradient_steps = "auto" if job["case"] == "auto" else 3, 3 if job["case"] == "gradient" else None
    return kx.KCQF(job["n"], n_keys, gradient_steps=gradient_steps, same_gaps=job.get("same_gaps"), **options)


def measure(job, data):
    case, runs, steps = job["case"], job["runs"], job["steps"]
    model, method = model_for(case), method_for(job)
    ys = kx.simulate(model, steps, runs=runs, key=KEY).measurements
    if case == "gaps":
        ys = jnp.where(jax.random.uniform(KEY, ys.shape) < 0.2, jnp.nan, ys)
    function, arguments = lambda key, ys: outputs(kx.run_batch(method, model, ys, key=key)), (KEY, ys)
    if case == "one":
        function, arguments = lambda key, ys: outputs(kx.run(method, model, ys, key=key)), (KEY, ys[0])
    elif case in ("weighting", "plain"):
        function = plain_form if case == "plain" else lambda prepared, ys: outputs(prepared.batch(ys))
        arguments = kx.prepare(method, model, steps=steps, key=KEY), ys
    elif case in ("likelihood", "gradient"):
        score = lambda p, ys: kx.log_likelihood(method, kx.systems.example_a(**p), ys, key=KEY, batched=True).sum()
        function, arguments = jax.grad(score) if case == "gradient" else score, ({"b": 25.0, "q": 10.0, "r": 1.0}, ys)

    began = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    result = {"compile": time.perf_counter() - began, "scratch": compiled.memory_analysis().temp_size_in_bytes / 1e6}
    if not job.get("compile_only"):
        result["seconds"] = timed(lambda: jax.block_until_ready(compiled(*arguments)))[1]
    return result | {"backend": jax.default_backend(), "device": jax.devices()[0].device_kind}


serve(measure)
