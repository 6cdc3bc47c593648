"""The main cases, each beside its plain form, on readings that NumPy simulates."""

import time
from functools import partial

import jax
import numpy as np

import kcqf_jax as kx

from ..census.cases import MOVE, TRACKER
from ..contenders.equations import drift
from . import plain

_SECONDS_FOR_EACH = 2.0


def shrunk(case):
    """The same case, at a size that suits a CPU."""
    method = case.method()
    if isinstance(method, kx.CellKCQF):
        method = kx.CellKCQF(min(method.n_samples, 2048), min(method.n_cells, 16))
    elif isinstance(method, kx.KCQF):
        method = kx.KCQF(1024, method.n_keys)
    elif isinstance(method, kx.ParticleFilter):
        method = kx.ParticleFilter(1024)
    return case._replace(method=lambda: method, runs=case.runs and 100, rows=min(case.rows, 200))


def simulated(case):
    """The true states and the readings, with an axis for the runs even where there is one."""
    random, runs, states = np.random.default_rng(0), case.runs or 1, []
    x = random.normal(size=(runs, 4)) if case.model is TRACKER else 2**0.5 * random.normal(size=runs)
    for row, w in enumerate(random.normal(size=(case.rows, *x.shape))):
        states.append(x := x @ MOVE.T + 0.1 * w if case.model is TRACKER else drift(x, row, np) + 10**0.5 * w)
    states = np.stack(states, 1)
    clean = states[..., :2] if case.model is TRACKER else states**2 / 20
    return states, (clean + random.normal(size=clean.shape)).astype(np.float32)


def ours(case):
    return jax.jit(lambda ys, key: case(ys if case.runs else ys[0], key))


def plain_form(case):
    method = case.method()
    if isinstance(method, kx.CellKCQF):
        return jax.jit(partial(plain.cells, samples=method.n_samples, count=method.n_cells))
    if isinstance(method, kx.KCQF):
        return jax.jit(partial(plain.kcqf_gradient if case.gradient else plain.kcqf, samples=method.n_samples))
    return jax.jit(partial(plain.particles, samples=method.n_samples) if method.random else plain.kalman)


def measured(case, program, states, *arguments):
    """The least milliseconds of up to five calls after the first, and the RMS error unless it is a gradient."""
    times, found = [], jax.block_until_ready(program(*arguments))
    while len(times) < 5 and sum(times) < _SECONDS_FOR_EACH:
        began = time.perf_counter()
        jax.block_until_ready(program(*arguments))
        times.append(time.perf_counter() - began)
    if case.gradient:
        return 1000 * min(times), None
    return 1000 * min(times), float(np.sqrt(np.mean((np.reshape(found[0], states.shape) - states) ** 2)))
