"""Whether `infer` is calibrated, and how fast it is beside its peers: python -m benchmarks.posteriors [ranks] [speed]

It rewrites the tables of docs/posterior.md.
"""

import sys
import warnings

import jax
import numpy as np
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.inference.checks import Mixing

from .contenders.volatility import TRUE, returns
from .launch import WORK, install_peers, launch
from .pages import fill, machine, ratio, table, two_digits

COUNTS_PRIOR = {"level": kx.Normal(0.5, std=1.0), "shock": kx.Uniform(0.1, 1.2)}
COUNTS_STEPS, KEPT = 12, 0.7
SAMPLERS = {
    "Metropolis": {"method": kx.ParticleFilter(48)},
    "SMC": {"method": kx.ParticleFilter(48), "sampler": "smc"},
    "NUTS, corrected": {"method": kx.EKF(update="density"), "correct": kx.ParticleFilter(256)},
}


def counts(params):
    """Poisson counts, whose log rate is an autoregression about a level."""
    return kx.Model(
        kx.Normal(std=params["shock"]),
        lambda x, w, k, u: KEPT * x + w,
        kx.Normal(std=params["shock"]),
        lambda x, k, u: jax.numpy.exp(params["level"] + x),
        kx.noise.Reading(lambda rate, k, u: kx.Poisson(rate)),
    )


def ranks(trials, method, **options):
    """Each true parameter's rank among 19 draws that lie far apart. Parameters and data are drawn in NumPy."""
    random, found = np.random.default_rng(0), []
    for trial in range(trials):
        truth = {"level": random.normal(0.5), "shock": random.uniform(0.1, 1.2)}
        shocks = truth["shock"] * random.normal(size=COUNTS_STEPS + 1)
        path = np.convolve(shocks, KEPT ** np.arange(COUNTS_STEPS + 1))[1 : COUNTS_STEPS + 1]
        ys = random.poisson(np.exp(truth["level"] + path)).astype(float)
        sizes = {"draws": 95, "chains": 2, "warmup": 60, "progress": False}
        with warnings.catch_warnings(action="ignore", category=kx.FilterWarning):  # so few draws are never ok
            draws = kx.infer(method, counts, COUNTS_PRIOR, ys, key=jax.random.key(trial), **sizes, **options).params
        found.append([np.sum(np.ravel(draws[name])[::10] < value) for name, value in truth.items()])
    return np.array(found)


def chance_if_uniform(ranks):
    """For each parameter, by the chi-squared test on ten bins."""
    return [stats.chisquare(np.bincount(own // 2, minlength=10)).pvalue for own in ranks.T]


def calibration():
    rows = [[name, *(f"{p:.2f}" for p in chance_if_uniform(ranks(300, **own)))] for name, own in SAMPLERS.items()]
    return table(rows, ["Sampler", "p-value for the level", "For the shock's std"])


def effective(found):
    """The least among the parameters. A population that is drawn several times is judged by its means' scatter."""
    if "chains" in found:
        return Mixing.of(np.array(found["chains"])).ess_bulk.min()
    return np.min(np.mean(found["variances"], 0) / np.var(found["means"], 0, ddof=1))


def speed():
    install_peers("cpu", ["particles", "smcx"])
    np.savez(WORK / "returns.npz", ys=returns())
    ours, corrected = "infer_volatility", {"correct": True, "n": 400}
    jobs = {
        "`particles`, PMMH": ("with_particles_pmmh", {"n": 300}),
        "smcx, SMC²": ("with_smcx_smc2", {"n": 100}),
        '`EKF(update="density")`, Metropolis, corrected': (
            ours,
            corrected | {"sampler": "metropolis"},
        ),
        "The same, with NUTS": (ours, corrected),
        "`ParticleFilter(200)`, Metropolis": (ours, {"n": 200}),
    }
    rows, base = [], None
    for name, (script, job) in jobs.items():
        found = launch(script, example="returns", **job)
        draws, means = effective(found), np.mean(found.get("means") or np.mean(found["chains"], 1), 0)
        base, rates = base or draws / found["seconds"], [draws / found[time] for time in ("seconds", "first")]
        rates = [f"{two_digits(rate)} ({ratio(rate / base)})" for rate in rates]
        rows.append([name, ", ".join(f"{mean:.3f}" for mean in means), f"{found['seconds']:.0f}", *rates])
        print(rows[-1], flush=True)
    header = ["Sampler", f"Means of {', '.join(TRUE)}", "Seconds", "Effective draws a second", "With compiling"]
    return f"{table(rows, header)}\n\n{machine()}"


if __name__ == "__main__":
    for name, measure in {"ranks": calibration, "speed": speed}.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            fill("posterior.md", name, measure())
