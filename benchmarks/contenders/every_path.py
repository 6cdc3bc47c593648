"""Every method through every driver, with whichever kcqf_jax is first on the path. It uses public names only."""

import json
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from equations import swing_model
from harness import timed

import kcqf_jax as kx
from kcqf_jax.noise import AR, Reading, Sampled, Sum

KEY = jax.random.key(0)
A, B, SWING = kx.systems.example_a(), kx.systems.example_b(), swing_model()


def read_with(model, noise):
    return kx.Model(model.initial, model.transition, model.process_noise, model.measurement, noise)


def drift(key, steps):
    return 0.2 * jax.random.normal(key, (steps,)).cumsum()


def online(method, model, ys, key):
    return jax.lax.scan(lambda state, y: kx.step(method, model, state, y), kx.start(method, model, key=key), ys)[1]


def gradient(method, model, ys, key):
    score = lambda model: kx.log_likelihood(method, model, ys, key=key, batched=ys.ndim > 1).sum()
    return jax.tree.leaves(jax.grad(score)(model))


def forecast(method, model, ys, key):
    return kx.forecast(method, model, ys, steps=5, key=key)


def prepared(method, model, ys, key):
    return model.batch(ys) if ys.ndim > 1 else model(ys)


COUNTS = read_with(A, Reading(lambda predicted, k, u: kx.Poisson(predicted + 0.1)))
JOINT = read_with(SWING, kx.Mixture([9, 1], [kx.Normal(jnp.zeros(2), var=v) for v in (0.01, 0.1)]))
SCALED = read_with(SWING, lambda predicted, k, u: kx.Normal(0.0, var=0.01 + predicted**2 / 10))
# The driver, the method, the model, the number of runs (None for one) and the share of gaps.
CASES = {
    "run": (kx.run, kx.KCQF(2048, 3), A, None, 0),
    "batch": (kx.run_batch, kx.KCQF(2048, 3), A, 1000, 0),
    "batch, gaps": (kx.run_batch, kx.KCQF(2048, 3), A, 500, 0.2),
    "batch, many samples": (kx.run_batch, kx.KCQF(50_000, 3), B, 50, 0),
    "batch, Eq. 30": (kx.run_batch, kx.KCQF(2048, 3), SWING, 200, 0),
    "batch, per component": (kx.run_batch, kx.KCQF(2048, 2, per_component=True), SWING, 50, 0.2),
    "batch, AR errors": (kx.run_batch, kx.KCQF(2048, 3), read_with(A, AR([0.6], kx.Normal(std=0.8))), 500, 0),
    "batch, all": (kx.run_batch, kx.KCQF(2048, "all"), A, 500, 0.2),
    "prepared": (prepared, kx.KCQF(2048, 3), A, None, 0),
    "prepared batch": (prepared, kx.KCQF(2048, 3, window=5), A, 500, 0.2),
    "prepared, counts": (prepared, kx.KCQF(2048, 3), COUNTS, None, 0.2),
    "online": (online, kx.KCQF(2048, lags=[0, 2]), A, None, 0.2),
    "auto": (kx.run, kx.KCQF(128, "auto", 4), B, None, 0.2),
    "sampled errors": (kx.run, kx.KCQF(4096, 2), read_with(A, Sampled(drift)), None, 0.2),
    "sampled and white": (kx.run, kx.KCQF(4096, 2), read_with(A, Sum(Sampled(drift), kx.Laplace(0.0, 1.0))), None, 0),
    "joint density": (forecast, kx.KCQF(4096, 3), JOINT, None, 0.2),
    "smooth": (kx.smooth, kx.KCQF(4096, 3), SCALED, None, 0.2),
    "smooth, auto": (kx.smooth, kx.KCQF(128, "auto", 2), A, None, 0),
    "smooth, all": (kx.smooth, kx.KCQF(4096, "all"), A, None, 0.2),
    "likelihood": (kx.log_likelihood, kx.KCQF(4096, 2, per_component=True), SCALED, None, 0.2),
    "gradient": (gradient, kx.KCQF(2048, 3, gradient_steps=3, debias=True), A, 64, 0),
    "particle filter": (kx.run_batch, kx.ParticleFilter(500), A, 100, 0.2),
    "guided": (kx.run, kx.ParticleFilter(2000, proposal="linearised"), kx.systems.local_level(), None, 0),
    "PGM": (kx.run, kx.PGM(500), A, None, 0),
    "EKF": (kx.run_batch, kx.EKF(), SWING, 1000, 0.2),
    "UKF": (kx.smooth, kx.UKF(), SWING, None, 0.2),
    "CKF": (online, kx.CKF(), SWING, None, 0.2),
}
CASES |= {
    f"{name}: {call}": (driver, method, A, runs, 0)
    for name, method, batch in (
        ("KCQF(2048, 3)", kx.KCQF(2048, 3), 1000),
        ("CellKCQF(512, 8)", kx.CellKCQF(512, 8), 1000),
        ("EKF()", kx.EKF(), 1000),
        ("UKF()", kx.UKF(), 1000),
        ("ParticleFilter(500)", kx.ParticleFilter(500), 100),
    )
    for call, driver, runs in (
        ("run", kx.run, None),
        ("run_batch", kx.run_batch, batch),
        ("gradient", gradient, None),
        ("batch gradient", gradient, 64),
    )
}


def compile_case(name):
    driver, method, model, runs, gaps = CASES[name]
    ys = np.array(kx.simulate(model, 52, runs=runs, key=KEY).measurements)
    ys = jnp.asarray(np.where(np.random.default_rng(0).random(ys.shape) < gaps, np.nan, ys))
    if driver is prepared:
        model = kx.prepare(method, model, steps=52, key=KEY)
    jax.clear_caches()
    began = time.perf_counter()
    compiled = jax.jit(lambda model, ys, key: driver(method, model, ys, key=key)).lower(model, ys, KEY).compile()
    seconds = time.perf_counter() - began
    call = lambda: jax.block_until_ready(compiled(model, ys, KEY))
    values = [np.asarray(leaf, float).ravel()[:20_000].tolist() for leaf in jax.tree.leaves(call())]
    return call, {
        "compile": seconds,
        "scratch": compiled.memory_analysis().temp_size_in_bytes,
        "values": values,
        "kernels": compiled.as_text().count(" fusion("),
    }


def serve_requests():
    """Answer one line at a time, so that the caller can let two versions take turns."""
    warnings.simplefilter("ignore", kx.FilterWarning)
    print(json.dumps(list(CASES)), flush=True)
    for line in sys.stdin:
        if line.strip():
            call, answer = compile_case(line.strip())
        else:
            answer = timed(call, budget=0.1)[1]
        print(json.dumps(answer), flush=True)


serve_requests()
