"""One training step of a particle filter, beside pydpf's: python -m benchmarks.training

pydpf needs Python 3.12 or later, and brings PyTorch, which is several GB. It rewrites a table of docs/training.md.
"""

import jax
import numpy as np

import kcqf_jax as kx

from .launch import WORK, install_peers, launch
from .pages import fill, machine, table

RUNS, ROWS, HIDDEN = 32, 50, 32


def write_problem():
    """Four states, of which two are read. The readings come from the linear part alone."""
    random = np.random.default_rng(0)
    linear = 0.9 * np.linalg.qr(random.normal(size=(4, 4)))[0]
    world = kx.systems.linear(linear.T, 0.25, np.eye(2, 4), 1.0, initial=kx.Normal(np.zeros(4), std=1.0))
    arrays = {
        "ys": kx.simulate(world, ROWS, runs=RUNS, key=jax.random.key(0)).measurements,
        "linear": linear,
        "first": random.normal(size=(4, HIDDEN)) / 2,
        "second": random.normal(size=(HIDDEN, 4)) / HIDDEN,
        "log_q": np.full(4, -0.5),
        "log_r": np.zeros(2),
    }
    np.savez(WORK / "training.npz", **{name: np.asarray(array, np.float32) for name, array in arrays.items()})


if __name__ == "__main__":
    install_peers("cpu", only=["pydpf"])
    write_problem()
    rows = []
    for network in (False, True):
        for particles in (128, 1024):
            job = {"example": "training", "network": network, "particles": particles}
            ours, theirs = launch("training_step", **job), launch("with_pydpf", **job)
            times = [f"{run['step'] * 1e3:.0f}" for run in (ours, theirs)] + [f"{theirs['step'] / ours['step']:.1f}x"]
            losses = f"{ours['loss']:.2f}, {theirs['loss']:.2f}"
            rows.append(["A network" if network else "Linear", particles, *times, f"{ours['compile']:.0f}", losses])
    headers = ["Transition", "Particles", "Our ms", "pydpf's ms", "Our lead", "Our seconds to compile", "Both losses"]
    fill("training.md", "pydpf", f"{table(rows, headers)}\n\n{machine()} PyTorch {theirs['torch'].partition('+')[0]}.")
