"""The tables of docs/cells.md, and the picture of cells."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import kcqf_jax as kx

from . import problems
from .contenders.harness import error_of
from .exact import distance, grid_filter
from .pages import fill, machine, save, table

KEYS = jax.random.split(jax.random.key(0), 3)


def label(method):
    return f"{method.n_samples:,}, {method.n_cells:,}"


def against_exact_answers():
    cases = [
        ("The Nile's flow, 100 years", problems.nile, kx.CellKCQF(8192, 128)),
        ("Influenza in a school, 14 days", problems.flu, kx.CellKCQF(32768, 1024)),
        ("Stochastic volatility, 1,000 steps", problems.volatility, kx.CellKCQF(65536, 64)),
        ("Constant velocity, 60 steps", problems.constant_velocity, kx.CellKCQF(16384, 256)),
    ]
    rows = []
    for name, problem, method in cases:
        model, ys, (mean, std, log_likelihood) = problem()
        ours = [kx.run(method, model, ys, key=key) for key in KEYS]
        paper = kx.run(kx.KCQF(method.n_samples, 3), model, ys, key=KEYS[0])
        rows.append(
            [
                name,
                label(method),
                f"{max(distance(estimate, mean, std) for estimate in ours):.3f}",
                f"{max(abs(estimate.log_likelihood.sum() - log_likelihood) for estimate in ours):.2f}",
                f"{np.mean([estimate.ok for estimate in ours]):.0%}",
                f"{distance(paper, mean, std):.2f}",
            ]
        )
    return table(
        rows,
        ["Problem", "Samples, cells", "Distance", "Log-likelihood off by", "Steps ok", "Distance of `KCQF(n, 3)`"],
    )


def on_the_papers_examples():
    rows = []
    on_b = [kx.CellKCQF(4096, 128), kx.CellKCQF(131072, 1024), kx.ParticleFilter(5000, n_keys=3)]
    for name, model, methods in (
        ("A", kx.systems.example_a(), [kx.CellKCQF(8192, 64)]),
        ("B", kx.systems.example_b(), on_b),
    ):
        truth = kx.simulate(model, 52, runs=1000, key=jax.random.key(0))
        exact = f"{error_of(grid_filter(truth.measurements)[0], np.asarray(truth.states)):.2f}" if name == "A" else ""
        for method in methods:
            errors = []
            for key in KEYS:
                began = time.perf_counter()
                errors.append(
                    float(kx.metrics.mean_rms_error(kx.run_batch(method, model, truth.measurements, key=key), truth))
                )
            second = f"n_keys={method.n_keys}" if method.n_keys else method.n_cells
            call = f"`{type(method).__name__}({method.n_samples}, {second})`"
            rows.append([name, call, f"{np.mean(errors):.2f}", exact, f"{time.perf_counter() - began:.2g}"])
    return table(rows, ["Example", "Filter", "Error", "Exact filter's", "Seconds"])


def picture(row=8):
    turn = jnp.array([[0.8, 0.5], [-0.5, 0.8]])
    model = kx.Model(
        kx.Normal(jnp.zeros(2), std=1.0),
        lambda x, w, k, u: turn @ x + w,
        kx.Normal(jnp.zeros(2), std=0.3),
        lambda x, k, u: x[0],
        kx.Normal(std=0.3),
    )
    ys = np.array(kx.simulate(model, row + 1, key=KEYS[1]).measurements)
    prepared = kx.prepare(kx.CellKCQF(12000, 100, keep_samples=True), model, steps=row + 1, key=KEYS[0])
    states, labels = prepared.ensemble.members
    read, unread = prepared(ys).posterior.weights, prepared(np.append(ys[:-1], np.nan)).posterior.weights
    panels = [
        ("Once: group the trajectories", row - 1, np.asarray(labels[row - 1]) % 20, "tab20"),
        ("A run's weights at one step", row - 1, read[row - 1], "Blues"),
        ("Moved on by T", row, unread[row], "Blues"),
        ("Weighted by the new reading", row, read[row], "Blues"),
    ]
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), layout="constrained", sharex=True, sharey=True)
    for ax, (title, at, shade, colours) in zip(axes, panels, strict=True):
        if colours == "Blues":  # each cell's whole weight
            shade = np.bincount(labels[at], shade)[labels[at]]
        ax.scatter(*states[at], c=shade, s=3, cmap=colours, vmin=-0.15 * shade.max() * (colours == "Blues"))
        ax.set(title=title, xlabel="first component, which is read", xlim=(-3.2, 3.2), ylim=(-3.2, 3.2))
    axes[0].set_ylabel("second component")
    axes[3].axvline(ys[-1], color="tab:red", linewidth=1)
    save(figure, "cells.png")


def report():
    fill("cells.md", "exact", against_exact_answers())
    fill("cells.md", "examples", f"{on_the_papers_examples()}\n\n{machine()}")
