"""The pictures of docs/method.md."""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np

import kcqf_jax as kx

from .cells import picture
from .pages import save

MODEL, KEY, STEPS, SAMPLES = kx.systems.example_a(), jax.random.key(0), 16, 2000


def ensemble(truth):
    figure, ax = plt.subplots(figsize=(8, 3.2), layout="constrained")
    paths, steps = kx.simulate(MODEL, STEPS, runs=150, key=jax.random.key(1)).states, np.arange(1, STEPS + 1)
    ax.plot(steps, paths.T, color="C0", alpha=0.12, linewidth=0.8)[0].set_label("simulated trajectories")
    ax.plot(steps, truth.states, "k.-", label="the truth, which the filter does not know")
    ax.set(xlabel="step", ylabel="state")
    figure.legend(loc="outside upper center", ncols=2, frameon=False).legend_handles[0].set_alpha(1)
    save(figure, "method_ensemble.png")


def quotient(truth):
    """At the step where the second reading helps most."""
    one, two = (kx.run(kx.KCQF(20_000, d, keep_samples=True), MODEL, truth.measurements, key=KEY) for d in (1, 2))
    step = int(np.argmax(abs(one.mean - truth.states) - abs(two.mean - truth.states)))
    states = np.asarray(one.posterior.samples[step])
    panels = {
        "No reading": np.full(len(states), 1 / len(states)),
        "The latest reading": one.posterior.weights[step],
        "The latest two": two.posterior.weights[step],
    }
    figure, axes = plt.subplots(1, 3, figsize=(8, 2.8), layout="constrained", sharex=True)
    for ax, (title, weights) in zip(axes, panels.items(), strict=True):
        ax.hist(states, np.linspace(-25, 25, 80), weights=weights, label="weight")
        ax.axvline(truth.states[step], color="k", label="truth")
        ax.axvline(np.average(states, weights=weights), color="C1", linestyle="--", label="estimate")
        ax.set(title=title, xlabel=f"state at step {step + 1}", yticks=[])
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save(figure, "method_quotient.png")


def collapse():
    truth, counts = kx.simulate(MODEL, 52, runs=500, key=KEY), [1, 2, 3, 5, 8, 12, "all"]
    results = [kx.run_batch(kx.KCQF(SAMPLES, d, same_gaps=True), MODEL, truth.measurements, key=KEY) for d in counts]
    cells = kx.run_batch(kx.CellKCQF(SAMPLES, 48), MODEL, truth.measurements, key=KEY)
    figure, (sizes, errors) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    labels = list(map(str, counts))
    sizes.semilogy(labels, [np.median(result.ess) for result in results], "o-")
    sizes.set(xlabel="key readings", ylabel=f"effective samples, of {SAMPLES:,}")
    errors.plot(labels, [kx.metrics.mean_rms_error(result, truth) for result in results], "o-", label="KCQF")
    errors.axhline(kx.metrics.mean_rms_error(cells, truth), color="C2", linestyle="--", label="with cells")
    errors.set(xlabel="key readings", ylabel="RMS error")
    errors.legend(frameon=False)
    save(figure, "method_collapse.png")


def draw_all():
    truth = kx.simulate(MODEL, STEPS, key=KEY)
    with warnings.catch_warnings(action="ignore", category=kx.FilterWarning):
        ensemble(truth)
        quotient(truth)
        collapse()
        picture()
