"""Measure accuracy, and rewrite its tables: python -m benchmarks.accuracy [cells] [auto] [dimensions]"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from tqdm import tqdm

import kcqf_jax as kx

from . import cells
from .contenders.harness import error_of
from .pages import fill, machine, table

STEPS, RUNS, ENSEMBLES = 52, 2000, 4
KEYS = jax.random.split(jax.random.key(0), ENSEMBLES)


def mean_error(method, model, truth):
    errors = [
        kx.metrics.mean_rms_error(kx.run_batch(method, model, truth.measurements, key=key), truth) for key in KEYS
    ]
    return float(np.mean(errors))


def automatic_keys():
    rows = []
    models = {"A": kx.systems.example_a(), "B": kx.systems.example_b()}
    for name, size in tqdm([(name, size) for name in models for size in (50, 500, 2000)]):
        model, auto = models[name], kx.KCQF(size, "auto")
        truth = kx.simulate(model, STEPS, runs=RUNS, key=jax.random.key(1))
        fixed = {d: mean_error(kx.KCQF(size, d), model, truth) for d in range(1, 6 if name == "A" else 11)}
        errors = []
        for key in KEYS:
            began = time.perf_counter()
            prepared = jax.block_until_ready(kx.prepare(auto, model, steps=STEPS, key=key))
            seconds = time.perf_counter() - began
            errors.append(kx.metrics.mean_rms_error(prepared.batch(truth.measurements), truth))
        best, error = min(fixed, key=fixed.get), np.mean(errors)
        rows.append(
            [
                name,
                size,
                best,
                f"{fixed[best]:.3f}",
                f"{error:.3f}",
                f"{error / fixed[best] - 1:+.1%}",
                f"{seconds:.1f}",
            ]
        )
        jax.clear_caches()
    columns = [
        "Example",
        "Samples",
        "Best fixed `n_keys`",
        "Its error",
        'Error of "auto"',
        "Change",
        "Seconds to choose",
    ]
    return table(rows, columns)


def twenty_dimensions():
    zero, growth = jnp.zeros(20), kx.systems.example_a().transition
    model = kx.Model(
        kx.Normal(zero, var=2.0), growth, kx.Normal(zero, var=10.0), lambda x, k, u: x, kx.Normal(zero, var=9.0)
    )
    truth = kx.simulate(model, STEPS, runs=50, key=jax.random.key(1))
    scalar = kx.Model(kx.Normal(var=2.0), growth, kx.Normal(var=10.0), lambda x, k, u: x, kx.Normal(var=9.0))

    def error_of_separate_filters(key):
        means = kx.run_batch(kx.ParticleFilter(100), scalar, truth.measurements.mT.reshape(-1, STEPS), key=key).mean
        return error_of(means.reshape(-1, 20, STEPS).mT, np.asarray(truth.states))

    errors = {
        "The readings themselves": error_of(truth.measurements, np.asarray(truth.states)),
        "20 particle filters of 100 samples": np.mean([error_of_separate_filters(key) for key in KEYS]),
        "`KCQF(2000, 3, per_component=True)`": mean_error(kx.KCQF(2000, 3, per_component=True), model, truth),
    }
    errors = {name: error / 20**0.5 for name, error in errors.items()}
    return pd.Series(errors, name="RMS error per component").rename_axis("Filter").to_markdown(floatfmt=".2f")


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.FilterWarning)
    sections = sys.argv[1:] or ["cells", "auto", "dimensions"]
    if "cells" in sections:
        cells.report()
    if "auto" in sections:
        fill("cells.md", "auto", f"{automatic_keys()}\n\n{machine()}")
    if "dimensions" in sections:
        fill("cells.md", "dimensions", twenty_dimensions())
