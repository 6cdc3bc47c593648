"""How wide and how fast the filters for bounded noise are: python -m benchmarks.bounds

It rewrites the tables and the picture of docs/bounds.md. The tanks need KCQF_DATA.
"""

import os
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import kcqf_jax as kx

from . import bounded_problems as problems
from .launch import WORK, install_peers, launch
from .pages import fill, machine, ratio, save, table

KEY, ZONOTOPE = jax.random.key(0), kx.ZonotopeFilter()
RUNS, RUNS_OF_THE_PEER, RUNS_FOR_WIDTHS = 1000, 10, 4


def listed(values):
    return ", ".join(f"{value:.2f}" for value in np.ravel(values))


def widths():
    for name, model, steps, methods in (
        ("Example A, 200 rows", problems.example_a(), 200, {"BoxFilter(256)": kx.BoxFilter(256)}),
        (
            "Two species, 60 rows",
            problems.two_species(),
            60,
            {"ZonotopeFilter()": ZONOTOPE, "BoxFilter()": kx.BoxFilter()},
        ),
    ):
        ys = kx.simulate(model, steps, runs=RUNS_FOR_WIDTHS, key=KEY).measurements
        floor = np.mean([problems.widths_of_samples(model, own) for own in ys], (0, 1))
        for call, method in methods.items():
            ours = kx.metrics.mean_width(kx.run_batch(method, model, ys))
            yield name, f"`{call}`", "200,000 feasible samples", listed(ours / floor)
    ys, rows = kx.simulate(problems.tracker(), 100, runs=RUNS_FOR_WIDTHS, key=KEY).measurements, np.arange(3, 100, 4)
    exact = np.mean([np.diff(problems.bounds_by_programs(own, rows), axis=1) for own in ys], (0, 1, 2))
    for keys in (4, 0):
        ours = kx.metrics.mean_width(kx.run_batch(kx.ZonotopeFilter(n_keys=keys), problems.tracker(), ys)[:, rows])
        yield (
            "A tracker's positions and speeds, 100 rows",
            f"`ZonotopeFilter(n_keys={keys})`",
            "Linear programs",
            listed(ours / exact),
        )
    model, ys, inputs = problems.tanks(
        np.loadtxt(Path(os.environ["KCQF_DATA"], "tanks/readings.csv"), delimiter=",", skiprows=1)
    )
    ours = kx.run(ZONOTOPE, model, ys, inputs=inputs).width[-1]
    yield (
        "Six tanks, the last of 20 rows",
        "`ZonotopeFilter()`",
        "CORA's FRad-A, as its tests store it",
        listed(ours / problems.CORA),
    )


def timed(method, ys):
    """The seconds that a compiled batch takes, and its widths on the runs that the peer gets."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        found = jax.block_until_ready(kx.run_batch(method, problems.tracker(), ys))
        seconds.append(time.perf_counter() - began)
    return min(seconds), np.asarray(kx.metrics.mean_width(found[:RUNS_OF_THE_PEER]))


def speed():
    install_peers("cpu", ["zonoopt"])
    ys = kx.simulate(problems.tracker(), 100, runs=RUNS, key=KEY).measurements
    ours = {f"`ZonotopeFilter{own}`": timed(kx.ZonotopeFilter(*own), ys) for own in ((20, 4), (20, 2), (10, 0))}
    rows = [[name, f"{seconds:.1f}", listed(widths), ""] for name, (seconds, widths) in ours.items()]
    np.savez(WORK / "tracker.npz", ys=np.float64(ys[:RUNS_OF_THE_PEER]), move=problems.TRACKER)
    for window in (1, 2, 3):
        theirs = launch("with_zonoopt", example="tracker", window=window)
        scaled = theirs["seconds"] * RUNS / RUNS_OF_THE_PEER / os.cpu_count()
        no_wider = [seconds for seconds, widths in ours.values() if (widths <= theirs["widths"]).all()]
        lead = ratio(scaled / min(no_wider)) if no_wider else "None is as narrow"
        rows.append([f"zonoopt 2.5, with a window of {window}", f"{scaled:.0f}", listed(theirs["widths"]), lead])
    header = ["Filter", "Seconds, once compiled", "Widths of positions and speeds", "Over our fastest that is no wider"]
    fill("bounds.md", "speed", f"{table(rows, header)}\n\n{machine()}")


def picture():
    truth = kx.simulate(problems.tracker(), 100, key=KEY, at_bounds=0.1)
    found = kx.run(ZONOTOPE, problems.tracker(), truth.measurements.at[45:60].set(np.nan))
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    for ax, component, name in zip(axes, (0, 2), ("position", "speed"), strict=True):
        kx.plot.estimate(found, truth, component=component, label="zonotope", ax=ax).set_ylabel(name)
    save(figure, "bounds.png")


if __name__ == "__main__":
    picture()
    if "KCQF_DATA" in os.environ:
        fill(
            "bounds.md", "widths", table(list(widths()), ["Problem", "Filter", "Against", "Each width, over that one"])
        )
    methods = {"`ZonotopeFilter()`": ZONOTOPE, "`BoxFilter(8)`": kx.BoxFilter(8)}
    rows = [
        [name, *(int(own.sum()) for own in problems.on_random_problems(method, 2000)[:3])]
        for name, method in methods.items()
    ]
    fill(
        "bounds.md",
        "containment",
        table(rows, ["Filter", "Steps with the state outside", "`IMPOSSIBLE`", "`UNBOUNDED`"]),
    )
    speed()
