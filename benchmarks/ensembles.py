"""The ensemble Kalman filter on Lorenz-96, beside DAPPER: python -m benchmarks.ensembles

It rewrites the tables of docs/large-states.md.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

from .launch import WORK, install_peers, launch
from .pages import fill, machine, table

KEY, ROWS, SETTLED, RUNS = jax.random.key(0), 1500, 300, 8


def round_the_ring(i, j):
    return jnp.minimum(abs(i - j), 40 - abs(i - j))


def accuracy():
    white = kx.systems.lorenz96()
    lasting = kx.systems.lorenz96(measurement_noise=kx.noise.AR([0.8], kx.Normal(jnp.zeros(40), std=0.6)))
    cases = [
        ("White", white, white, 24, 1.013, None),
        ("White", white, white, 7, 1.04, 7.3),
        ("AR(1) at 0.8", lasting, lasting, 20, 1.02, 14),
        ("The same, taken as white", lasting, kx.forget_memory(lasting), 20, 1.05, 7.3),
    ]
    rows = []
    for name, world, model, members, inflation, radius in cases:
        truth = kx.simulate(world, ROWS, runs=RUNS, key=KEY)
        method = kx.EnKF(members, inflation=inflation, distance=radius and round_the_ring, radius=radius)
        estimates = kx.run_batch(method, model, truth.measurements, key=KEY)[:, SETTLED:]
        errors = np.sqrt(np.mean((estimates.mean - truth.states[:, SETTLED:]) ** 2, -1)).mean(1)
        found = (
            f"{errors.mean():.3f}",
            f"{errors.max():.3f}",
            f"{estimates.std.mean():.3f}",
            f"{estimates.ok.mean():.0%}",
        )
        rows.append([name, members, inflation, radius or "none", *found])
    return table(
        rows, ["Errors", "Members", "Inflation", "Radius", "Error", "Worst run", "Its own `std`", "Steps `ok`"]
    )


def write_readings(sites, rows):
    model = kx.systems.lorenz96(sites)
    truth = kx.simulate(model, rows, key=KEY)
    np.savez(WORK / "ring.npz", ys=truth.measurements, states=truth.states, start=model.initial.mean)


def against_dapper():
    """DAPPER can share one analysis among a batch of neighbours, which is faster and a little less accurate."""
    install_peers("cpu", only=["dapper"])
    write_readings(40, ROWS)
    job = {"example": "ring", "members": 7, "inflation": 1.04, "radius": 7.3, "settled": SETTLED}
    runs = {"`EnKF`": launch("ring", **job)}
    for batch in (1, 2, 4):
        runs[f"DAPPER's LETKF, {batch} at a time"] = launch(
            "with_dapper", **job, batch=batch, rotate=False, start_std=0.3
        )
    ours = runs["`EnKF`"]["row"]
    rows = [
        [name, f"{run['error']:.3f}", f"{run['row'] * 1e3:.2f}", f"{run['row'] / ours:.1f}x"]
        for name, run in runs.items()
    ]
    return table(rows, ["Filter", "Error", "ms a step", "Time, against ours"])


def scaling():
    rows = []
    for sites in (4000, 40_000):
        write_readings(sites, 100)
        run = launch("ring", example="ring", members=20, inflation=1.02, radius=7.3, settled=50)
        rows.append(
            [
                f"{sites:,}",
                f"{run['error']:.3f}",
                f"{run['row'] * 1e3:.0f}",
                f"{run['compile']:.0f}",
                f"{run['megabytes']:,.0f}",
            ]
        )
    return table(rows, ["Sites", "Error", "ms a step", "Seconds more for the first call", "Peak MB"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.FilterWarning)
    fill("large-states.md", "dapper", against_dapper())
    fill("large-states.md", "scaling", f"{scaling()}\n\n{machine()}")
    fill("large-states.md", "accuracy", accuracy())
