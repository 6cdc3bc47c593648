"""Time models with uneven stamps beside their peers, and rewrite the tables of docs/time.md: make real-time

The light curve needs the variable KCQF_DATA, as the tests do, and its table is left as it is without it.
"""

import os
import sys
from pathlib import Path

import jax
import numpy as np

import kcqf_jax as kx

from .launch import HERE, WORK, install_peers, launch
from .pages import fill, machine, ratio, table, two_digits

STEP = 0.1
HEADERS = ["Likelihood, ms", "With its gradient, ms", "Over ours", "Compiling the gradient, s"]


def agrees(run, ours):
    return abs(run["log_likelihood"] - ours["log_likelihood"]) < 0.3


def row_of(name, run, ours):
    times = [two_digits(1e3 * run[part]) for part in ("value", "gradient")]
    over = "" if run is ours else " and ".join(ratio(run[part] / ours[part]) for part in ("value", "gradient"))
    return [name, *times, over, two_digits(run["gradient, compiling"])]


def fastest(runs, ours):
    """Of a peer's settings, among those that give the right likelihood."""
    return min((run for run in runs if agrees(run, ours)), key=lambda run: run["gradient"])


def light_curve(folder):
    days, brightness, errors = np.loadtxt(folder / "mcg-6-30-15_rxte_xmm.txt").T
    np.savez(WORK / "curve.npz", times=days, ys=brightness - brightness.mean(), errors=errors)
    install_peers("cpu", only=["celerite2", "tinygp", "smolgp"])
    rows = []
    for noise in ("OrnsteinUhlenbeck", "Flicker"):
        job = {"example": "curve", "case": "curve", "noise": noise}
        runs = {"`EKF`": (ours := launch("in_time", **job)), "celerite2": launch("with_celerite2", **job)}
        for peer in ("tinygp", "smolgp"):
            runs[peer] = fastest([launch(f"with_{peer}", **job, float64=wide) for wide in (False, True)], ours)
        assert all(agrees(run, ours) for run in runs.values())
        rows += [[f"`{noise}`", *row_of(name, run, ours)] for name, run in runs.items()]
    return table(rows, ["Noise", "Library", *HEADERS])


def write_swings():
    sys.path.insert(0, str(HERE / "contenders"))
    from equations import PENDULUM
    from in_time import swinging

    times = np.random.default_rng(0).exponential(0.25, 10**6).cumsum()
    ys = np.asarray(kx.simulate(swinging(PENDULUM, STEP), times=times, key=jax.random.key(0)).measurements)
    np.savez(WORK / "swings.npz", times=times, ys=ys)
    np.savez(WORK / "few swings.npz", times=times[:2000], ys=ys[:2000])


def equation():
    install_peers("cpu", only=["cd_dynamax"])
    job = {"example": "few swings", "case": "equation", "step": STEP}
    ours = launch("in_time", **job)
    theirs = fastest([launch("with_cd_dynamax", **job, solver=solver) for solver in ("Bosh3", "Tsit5")], ours)
    return table([row_of("`EKF`", ours, ours), row_of("cd_dynamax", theirs, ours)], ["Library", *HEADERS])


def scaling():
    rows = []
    for call in ("run", "smooth"):
        few, short, long = (
            launch("in_time", example="swings", case=call, step=STEP, rows=n) for n in (100, 10**5, 10**6)
        )
        grown = [two_digits(run["megabytes"] - few["megabytes"]) for run in (short, long)]
        rows.append([f"`{call}`", two_digits(short["seconds"]), two_digits(long["seconds"]), *grown])
    return table(rows, ["Call", "10⁵ rows, s", "10⁶ rows, s", "10⁵ rows, MB", "10⁶ rows, MB"])


if __name__ == "__main__":
    WORK.mkdir(exist_ok=True)
    if "KCQF_DATA" in os.environ:
        fill("time.md", "light curve", light_curve(Path(os.environ["KCQF_DATA"], "light_curve")))
    write_swings()
    fill("time.md", "equation", equation())
    fill("time.md", "scaling", f"{scaling()}\n\n{machine()}")
