"""Run kcqf_jax and its peers side by side on the same readings: python -m benchmarks.speed

`--peers` leaves out the cases that have no peer. `--report` only redraws the tables and the figure from the last
measurements.
"""

import json
import sys

import jax
import numpy as np

import kcqf_jax as kx

from .contenders.equations import swing_model
from .contenders.harness import error_of
from .exact import grid_filter
from .launch import WORK, c_floor, install_peers, launch
from .speed_report import report

BASE = {"n": 10_000, "runs": 1000, "steps": 52}
CELLS = {"case": "batch", "n": 8192, "cells": 64}
CASES = {
    **{case: {"case": case} for case in ("batch", "weighting", "plain", "vector", "student", "correlated", "gaps")},
    "samples x 10": {"case": "batch", "n": 100_000},
    "runs x 10": {"case": "batch", "runs": 10_000},
    "steps x 10": {"case": "batch", "steps": 520},
    "million": {"case": "batch", "n": 10**6, "runs": 200},
    "one": {"case": "one", "n": 2048, "runs": 1},
    "one, huge": {"case": "one", "n": 10**6, "runs": 1, "steps": 5200, "compile_only": True},
    **{case: {"case": case, "runs": 64, "steps": 500} for case in ("likelihood", "gradient")},
    "same gaps": {"case": "batch", "same_gaps": True, "compile_only": True},
    "wide vectors": {"case": "batch", "flags": "--xla_cpu_prefer_vector_width=512"},
    "before auto": {"case": "batch", "n": 16384, "steps": 25},
    "auto": {"case": "auto", "n": 16384, "steps": 25},
    "cells": CELLS,
    "cells, samples x 10": CELLS | {"n": 81_920},
    "cells, runs x 10": CELLS | {"runs": 10_000},
    "cells, steps x 10": CELLS | {"steps": 520},
    "cells, prepared": CELLS | {"case": "weighting"},
    "cells, prepared, samples x 10": CELLS | {"case": "weighting", "n": 81_920},
    "cells, million": CELLS | {"n": 10**6, "cells": 256, "runs": 10_000},
}
PARTICLES = {
    "a": {"smcx": [500, 125, 250, 1000], "smcjax": [500, 125, 250, 1000], "particles": [500, 250], "cuthbert": [500]},
    "b": {"smcx": [500, 125, 2000], "smcjax": [500, 125, 2000], "particles": [500, 2000], "cuthbert": [500]},
}
OUR_PARTICLES = {"a": [125, 500, 2000], "b": [125, 500, 2000]}
OUR_SAMPLES = {"a": {3: [512, 1448, 2048, 8192]}, "b": {4: [256, 1024, 4096]}}
OUR_CELLS = {
    "a": [(320, 6), (512, 8), (1024, 16), (8192, 64)],
    "b": [(384, 12), (768, 24), (2048, 64), (4096, 128), (16384, 256)],
}


def write_readings():
    """Save the runs that every contender filters, and return the exact filter's error on example A."""
    WORK.mkdir(exist_ok=True)
    models = {"b": kx.systems.example_b(), "swing": swing_model(), "a": kx.systems.example_a()}
    for name, model in models.items():
        truth = kx.simulate(model, steps=52, runs=1000, key=jax.random.key(0))
        np.savez(WORK / f"{name}.npz", ys=truth.measurements, states=truth.states)
    return error_of(grid_filter(truth.measurements)[0], np.asarray(truth.states))


def measure(only_peers):
    results = {"exact": write_readings(), "runs": []}
    cases = {"batch": CASES["batch"]} if only_peers else CASES
    results["cases"] = {name: launch("kcqf_cases", **BASE | case) for name, case in cases.items()}
    if not only_peers:
        results["checks"] = launch("checks")["shares"]
        results["floor"] = c_floor()
    install_peers(results["cases"]["batch"]["backend"], [*PARTICLES["a"], "dynamax", "filterpy"])

    def add(name, script, **job):
        results["runs"].append(launch(script, **job) | {"name": name})
        return results["runs"][-1]

    for example in "ab":
        for peer, sizes in PARTICLES[example].items():
            blocks = {}  # the fastest way to batch is found at the first size, and kept
            for n in sizes:
                run = add(peer, f"with_{peer}", example=example, n=n, seeds=1 if peer == "cuthbert" else 3, **blocks)
                blocks = {"blocks": [run.get("block")]}
        for n in OUR_PARTICLES[example]:
            add("our particle filter", "with_kcqf_jax", example=example, filter="ParticleFilter", n=n, seeds=3)
        for d, sizes in OUR_SAMPLES[example].items():
            for n in sizes:
                add(
                    "KCQF",
                    "with_kcqf_jax",
                    example=example,
                    filter="KCQF",
                    n=n,
                    n_keys=d,
                    seeds=8 if n < 10**4 else 3,
                )
        for n, cells in OUR_CELLS[example]:
            add("CellKCQF", "with_kcqf_jax", example=example, filter="CellKCQF", n=n, cells=cells, seeds=8)
    on_a = [run for run in results["runs"] if run["example"] == "a"]
    peer = min((run for run in on_a if run["name"] in PARTICLES["a"] and run["n"] == 500), key=lambda run: run["batch"])
    results["ten thousand"] = {
        "peer": launch(f"with_{peer['name']}", example="a", n=500, copies=10, blocks=[peer.get("block")]),
        "ours": [
            launch("with_kcqf_jax", example="a", filter="CellKCQF", n=n, cells=cells, copies=10, seeds=8)
            for n, cells in OUR_CELLS["a"][:3]
        ],
    }
    for kind in ("EKF", "UKF"):
        for library in ("kcqf_jax", "dynamax", "filterpy"):
            add(library, f"with_{library}", example="swing", filter=kind)
    return results


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")  # leave any accelerator to the contenders
    saved = WORK / "results.json"
    if "--report" not in sys.argv:
        saved.write_text(json.dumps(measure("--peers" in sys.argv)))
    report(json.loads(saved.read_text()))
