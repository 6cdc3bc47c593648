"""Smoothers, fits and error bars beside exact answers: python -m benchmarks.inference [smoothing fits flu errors]"""

import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import kcqf_jax as kx

from . import problems
from .exact import distance, growth_log_likelihood
from .pages import fill, machine, span, table

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from flu import IN_BED, school  # noqa: E402

KEYS = jax.random.split(jax.random.key(0), 5)
FLOW = kx.systems.nile_flow()[1]
NILE_MAXIMUM = jnp.array([1469.1, 15099.0])  # Durbin and Koopman's q and r


def smoothing():
    rows = []
    for name, problem, cells in (
        ("The Nile's flow, 100 years", problems.nile, kx.CellKCQF(8192, 128)),
        ("Stochastic volatility, 1,000 steps", problems.volatility, kx.CellKCQF(8192, 64)),
    ):
        model, ys, (mean, std, _) = problem(smoothed=True)
        for label, method in (("ParticleFilter(8192)", kx.ParticleFilter(8192)), (named(cells), cells)):
            results = [kx.smooth(method, model, ys, key=key) for key in KEYS[:3]]
            worst, ok = max(distance(result, mean, std) for result in results), np.mean([r.ok for r in results])
            rows.append([name, f"`{label}`", f"{worst:.3f}", f"{ok:.1%}"])
    fill("smoothing.md", "smoothing", table(rows, ["Problem", "Method", "Distance", "Steps ok"]))


def named(method):
    second = getattr(method, "n_cells", None) or method.n_keys
    return f"{type(method).__name__}({method.n_samples}{f', {second}' if second else ''})"


def growth(values):
    return kx.systems.example_a(b=values[0], q=values[1], r=values[2])


def nile(logs):
    q, r = jnp.exp(logs)
    return kx.systems.local_level(q=q, r=r, initial=kx.Normal(FLOW[0], var=r))


def exact_maximum(ys):
    loss = jax.jit(jax.value_and_grad(lambda logs: -growth_log_likelihood(ys, *jnp.exp(logs))))
    in_numpy = lambda logs: jax.tree.map(lambda value: np.asarray(value, float), loss(logs))
    return -optimize.minimize(in_numpy, np.log([25, 10, 1]), jac=True, method="L-BFGS-B", tol=1e-6).fun


def fits():
    data = [kx.simulate(kx.systems.example_a(), 52, runs=64, key=key).measurements for key in KEYS[:3]]
    maxima, rows = [exact_maximum(ys) for ys in data], []
    for method in (kx.CellKCQF(2048, 48), kx.KCQF(2048, 3)):
        found = [kx.fit(method, growth, jnp.array([17.5, 4, 4]), ys, key=KEYS[3], batched=True).params for ys in data]
        gaps = [top - growth_log_likelihood(ys, *own) for top, ys, own in zip(maxima, data, found, strict=True)]
        rows.append(["Example A, three data sets", f"`{named(method)}`", span(gaps, 1)])
    raw = lambda variances: nile(jnp.log(variances))
    starts = [jnp.array([q, r]) for q in (1e-2, 1.0, 1e3, 1e8) for r in (1e-2, 1.0, 1e3, 1e8)]
    found = [kx.fit(kx.EKF(), raw, start, FLOW[1:]).params for start in starts]
    ends = np.array([kx.log_likelihood(kx.EKF(), raw(params), FLOW[1:]) for params in found])
    gap = abs(kx.log_likelihood(kx.EKF(), raw(NILE_MAXIMUM), FLOW[1:]) - ends).max()
    rows.append(["The Nile's flow, 16 starts with variances from 0.01 to 10⁸", "`EKF()`", f"at most {gap:.1g}"])
    fill("fitting.md", "fits", table(rows, ["Problem", "Method", "Log-likelihood short of the exact maximum"]))


def flu_rates():
    start, rates, seconds = {"beta": jnp.log(1.5), "gamma": jnp.log(0.3)}, [], []
    for key in KEYS:
        began = time.perf_counter()
        fitted = kx.fit(kx.ParticleFilter(1000), school, start, IN_BED, key=key, gradient=False).params
        rates.append(np.exp([fitted["beta"], fitted["gamma"]]))
        seconds.append(time.perf_counter() - began)
    beta, gamma = np.transpose(rates)
    fill(
        "fitting.md",
        "flu",
        f"From beta = 1.5 and gamma = 0.3, with 1,000 particles, five seeds end at {span(beta, 3)} and "
        f"{span(gamma, 3)}.\nThe first takes {seconds[0]:.0f} s with its compilation, "
        f"and the others {span(seconds[1:], 0)} s. " + machine(),
    )


def errors():
    best = jnp.log(NILE_MAXIMUM)
    rates = lambda logs: school({"beta": logs[0], "gamma": logs[1]})
    top = jnp.log(jnp.array([2.045, 0.525]))
    cases = [
        (
            ["Nile, log q", "Nile, log r"],
            nile,
            best,
            FLOW[1:],
            kx.EKF(),
            kx.ParticleFilter(2000),
            kx.CellKCQF(8192, 128),
        ),
        (
            ["Flu, log beta", "Flu, log gamma"],
            rates,
            top,
            IN_BED,
            kx.ParticleFilter(8000),
            kx.ParticleFilter(1000),
            kx.CellKCQF(4096),
        ),
    ]
    rows = []
    for names, build, params, ys, careful, *methods in cases:
        exact = kx.uncertainty(careful, build, params, ys, key=jax.random.key(1)).std
        for method in methods:
            found = np.array([kx.uncertainty(method, build, params, ys, key=key).std for key in KEYS]).T
            for name, reference, own in zip(names, exact, found, strict=True):
                rows.append([name, f"{reference:.3f}", f"`{named(method)}`", span(own, 3)])
    fill("fitting.md", "errors", table(sorted(rows), ["Parameter", "Reference error", "Method", "Over five seeds"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", kx.FilterWarning)
    sections = {"smoothing": smoothing, "fits": fits, "flu": flu_rates, "errors": errors}
    for section in sys.argv[1:] or sections:
        sections[section]()
