"""Remake the paper's Figs. 1-6 and Table I: python -m benchmarks.paper"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import kcqf_jax as kx

from .contenders.harness import timed
from .exact import grid_filter
from .pages import fill, machine, save

STEPS, RUNS, SAMPLES, REPEATS = 52, 50, 50, 40
SIZES = [10, 25, 50, 100, 250, 500, 1000, 2000]
MODELS = {"A": kx.systems.example_a(), "B": kx.systems.example_b()}
METHODS = {
    **{f"KCQF-{d}": kx.KCQF(SAMPLES, d) for d in range(1, 8)},
    "PF-RR": kx.ParticleFilter(SAMPLES, "residual", ess_threshold=1.0),
    "PF-SR": kx.ParticleFilter(SAMPLES, "stratified", ess_threshold=1.0),
    "PGM-UT": kx.PGM(SAMPLES, max_modes=3, unscented=True),
    "PGM": kx.PGM(SAMPLES, max_modes=3),
    "EKF": kx.EKF(),
    "UKF": kx.UKF(alpha=1.0, beta=2.0, kappa=0.0),
    "CKF": kx.CKF(),
    "KCQF-all": kx.KCQF(SAMPLES, "all"),
}
# Table I of the paper, in the order above.
PUBLISHED_ERRORS = [
    4.7965,
    2.1213,
    1.8797,
    2.2884,
    2.3061,
    2.4685,
    2.5653,
    5.1707,
    5.5060,
    6.0641,
    6.2181,
    22.2849,
    8.7809,
    22.8300,
]
PUBLISHED_MILLISECONDS = [0.881, 0.892, 0.864, 0.887, 0.874, 0.970, 1.1, 1.5, 1.5, 38.0, 34.9, 0.950, 0.808, 1.1]
CURVES = {"A": [2, 3, "all"], "B": [2, 3, 4, "all"]}
KEYS = jax.random.split(jax.random.key(0), REPEATS)


@functools.cache
def truths(example):
    return [kx.simulate(MODELS[example], STEPS, runs=RUNS, key=key) for key in KEYS]


def experiment(method, example, time_it=False):
    """Eq. 33 for each repeat, (repeats, steps), and the milliseconds per run."""
    model = MODELS[example] if isinstance(method, kx.KCQF) else kx.forget_memory(MODELS[example])

    @jax.jit
    def repeat(truth, key):
        estimate = kx.run_batch(method, model, truth.measurements, key=key)
        return kx.metrics.rms_error(estimate, truth), estimate.cov

    errors = np.array([repeat(truth, key)[0] for truth, key in zip(truths(example), KEYS, strict=True)])
    once = lambda: jax.block_until_ready(repeat(truths(example)[0], KEYS[0]))
    return errors, timed(once)[1] / RUNS * 1e3 if time_it else None


def spread(errors):
    return f"{errors.mean():.2f} ± {errors.mean(1).std(ddof=1):.2f}"


def new_axes(count=1):
    return plt.subplots(1, count, figsize=(5 + 2.5 * count, 3.6), layout="constrained")


def figure_1(results, exact):
    figure, ax = new_axes()
    for name in ["KCQF-1", "KCQF-2", "KCQF-3", "KCQF-4", "KCQF-all"]:
        ax.plot(np.arange(1, STEPS + 1), results["A", name][0].mean(0), label=name, linewidth=1)
    ax.plot(np.arange(1, STEPS + 1), exact.mean(0), "k--", label="exact Bayes", linewidth=1)
    ax.set(
        xlabel="step k", ylabel="$E_{rms}(k)$", title="Fig. 1. Example A by number of keys, 50 samples", ylim=(0, None)
    )
    ax.legend(ncols=3, fontsize="small")
    save(figure, "paper_1.png")


def figures_2_and_3(results, exact):
    names = ["KCQF-2", "KCQF-3", "KCQF-all", "PF-RR", "PF-SR", "PGM-UT", "PGM", "UKF"]
    errors = np.array([results["A", name][0].mean(1) for name in names])
    figure, (left, right) = new_axes(2)
    left.barh(names, errors.mean(1), xerr=errors.std(1, ddof=1))
    left.axvline(exact.mean(), color="k", linestyle="--", label="exact Bayes")
    left.set(xlabel="time-averaged error ± sd", title="Fig. 2. Example A, 50 samples")
    left.legend(loc="upper right")
    right.bar_label(right.barh(names, [results["A", name][1] for name in names]), fmt="%.3f", padding=2)
    right.set(xscale="log", xlabel="ms per run, in a batch of 50", title="Fig. 3. Time")
    right.margins(x=0.2)
    left.invert_yaxis(), right.invert_yaxis()
    save(figure, "paper_2_3.png")


def convergence(number, example, curves, limit, exact=None):
    figure, ax = new_axes()
    for d in CURVES[example]:
        errors = np.array([curves[example, d, size].mean(1) for size in SIZES])
        ax.errorbar(SIZES, errors.mean(1), errors.std(1, ddof=1), marker=".", capsize=2, label=f"KCQF-{d}")
    ax.axhline(limit, color="gray", linestyle=":", label="published limit")
    if exact is not None:
        ax.axhline(exact.mean(), color="k", linestyle="--", label="exact Bayes")
    ax.set(xscale="log", xlabel="samples", ylabel="time-averaged error ± sd", title=f"Fig. {number}. Example {example}")
    figure.legend(loc="outside right center", fontsize="small")
    save(figure, f"paper_{number}.png")


def figure_5():
    model = MODELS["B"]
    noise_only = kx.Model(
        model.initial, lambda x, w, k, u: w, model.process_noise, model.measurement, model.measurement_noise
    )
    w = np.asarray(kx.simulate(noise_only, 26, runs=10**6, key=KEYS[0]).states)
    figure, (left, right) = new_axes(2)
    points = np.linspace(-11, 11, 200)
    left.hist(w[:, 25], 120, density=True, histtype="step", label="$w_{26}$")
    left.plot(points, stats.norm.pdf(points, w[:, 25].mean(), w[:, 25].std()), "--", label="Gaussian")
    left.set(xlabel="$w_{26}$", ylabel="density", title="Fig. 5a. The noise is not Gaussian")

    # Given x_0 and x_1, w_1 is known. So keep the paths whose w_1 is near it, over the prior of x_0 or at -0.5.
    drift = lambda x, k: np.asarray(model.transition(jnp.asarray(x), 0.0, k, None))
    x0 = np.asarray(model.initial.sample(KEYS[1], (len(w),)))
    for label, start in (("$p(x_2 | x_1)$", x0), ("$p(x_2 | x_1, x_0)$", -0.5)):
        near = abs(drift(start, 0) + w[:, 0] + 0.2) < 0.1
        right.hist(drift(-0.2, 1) + w[near, 1], np.linspace(-12, 8, 100), density=True, histtype="step", label=label)
    right.set(xlabel="$x_2$", title="Fig. 5b. Nor is x Markov: $x_1 = -0.2$, $x_0 = -0.5$")
    left.legend(), right.legend()
    save(figure, "paper_5.png")


def main():
    jobs = [(example, name) for example in MODELS for name in METHODS]
    sweeps = [(example, d, size) for example in MODELS for d in CURVES[example] for size in SIZES]
    results, curves = {}, {}
    with tqdm(total=len(jobs) + len(sweeps) + 1, unit="experiment") as bar:
        for job in jobs + sweeps:
            if len(job) == 2:
                results[job] = experiment(METHODS[job[1]], job[0], time_it=True)
            else:
                curves[job] = experiment(kx.KCQF(job[2], job[1]), job[0])[0]
            jax.clear_caches()
            bar.update()
        means = grid_filter(np.concatenate([truth.measurements for truth in truths("A")]))[0].reshape(
            REPEATS, RUNS, STEPS
        )
        exact = np.sqrt(((means - [truth.states for truth in truths("A")]) ** 2).mean(1))
        bar.update()
    figure_1(results, exact)
    figures_2_and_3(results, exact)
    convergence(4, "A", curves, 4.5, exact)
    figure_5()
    convergence(6, "B", curves, 1.75)

    table = pd.DataFrame(
        {
            "A: error": [spread(results["A", name][0]) for name in METHODS] + [spread(exact)],
            "B: error": [spread(results["B", name][0]) for name in METHODS] + [""],
            "B: published": [f"{error:.2f}" for error in PUBLISHED_ERRORS] + ["", ""],
            "B: ms per run": [f"{results['B', name][1]:.3f}" for name in METHODS] + [""],
            "published ms": [f"{time:.3g}" for time in PUBLISHED_MILLISECONDS] + ["", ""],
        },
        index=pd.Index([*METHODS, "exact Bayes"], name="Filter"),
    )
    fill("paper.md", "table", f"{table.to_markdown(disable_numparse=True)}\n\n{machine()}")
    limits = [
        f"{example}, KCQF-{d}: {spread(curves[example, d, SIZES[-1]])}" for example in MODELS for d in CURVES[example]
    ]
    fill("paper.md", "limits", f"With {SIZES[-1]:,} samples: {'; '.join(limits)}.")


if __name__ == "__main__":
    main()
