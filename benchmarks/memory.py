"""The GNSS station beside dense algebra: python -m benchmarks.memory FOLDER"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import linalg, optimize

import kcqf_jax as kx

from .contenders.harness import timed
from .exact import power_law_covariance, station_terms
from .pages import fill, machine

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from gnss import PUBLISHED, build, read_station  # noqa: E402


def dense(position, terms, white, amplitude, index):
    """The diffuse log-likelihood, the rate and its error, from one Cholesky factor."""
    read = ~np.isnan(position)
    cov = power_law_covariance(index, amplitude * 365.25 ** (-index / 4), len(read))[np.ix_(read, read)]
    cov[np.diag_indices(len(cov))] += white**2
    root = linalg.cholesky(cov.T, lower=True, overwrite_a=True, check_finite=False)
    whitened = linalg.solve_triangular(root, np.c_[terms, position][read], lower=True, check_finite=False)
    design, ys = whitened[:, :-1], whitened[:, -1]
    precision = design.T @ design
    mean = np.linalg.solve(precision, design.T @ ys)
    log_determinant = 2 * np.log(np.diag(root)).sum() + np.linalg.slogdet(precision)[1]
    log_likelihood = -(ys @ (ys - design @ mean) + log_determinant + len(ys) * np.log(2 * np.pi)) / 2
    return log_likelihood, 365.25 * mean[1], 365.25 * np.sqrt(np.linalg.inv(precision)[1, 1])


def ours(position, events, logs):
    estimate = kx.run(kx.EKF(), build(logs), position, inputs=events)
    return estimate.log_likelihood.sum(), *(365.25 * own["trend"]["slope"][-1] for own in (estimate.mean, estimate.std))


def seconds(position, events, logs):
    model = build(logs)
    return timed(lambda: kx.log_likelihood(kx.EKF(), model, position, inputs=events).block_until_ready(), 3)[1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", kx.FilterWarning)
    position, events = read_station(Path(sys.argv[1]))
    terms = station_terms(events)
    start = jax.tree.map(np.log, PUBLISHED)

    exact, dense_seconds, _ = timed(lambda: dense(position, terms, **PUBLISHED), 3)
    once = seconds(position, events, start)
    tenfold = seconds(*jax.tree.map(lambda days: np.tile(days, 10), (position, events)), start)
    rows = {"EKF, published noise": [*PUBLISHED.values(), *ours(position, events, start)]}
    rows["Dense, published noise"] = [*PUBLISHED.values(), *exact]
    fitted = kx.fit(kx.EKF(), build, start, position, inputs=events).params
    rows["EKF, fitted"] = [*(np.exp(fitted[name]) for name in PUBLISHED), *ours(position, events, fitted)]
    loss = lambda logs: -dense(position, terms, *np.exp(logs))[0] / len(position)
    best = np.exp(optimize.minimize(loss, np.log(list(PUBLISHED.values())), method="SLSQP", tol=1e-9).x)
    rows["Dense, fitted"] = [*best, *dense(position, terms, *best)]

    read = ~np.isnan(position)
    residuals = position[read] - terms[read] @ np.linalg.lstsq(terms[read], position[read])[0]
    white_error = 365.25 * residuals.std() * np.sqrt(np.linalg.inv(terms[read].T @ terms[read])[1, 1])
    published, own = (rows[f"EKF, {noise}"][-1] / white_error for noise in ("published noise", "fitted"))

    columns = ["White, mm", "Amplitude", "Index", "Log-likelihood", "Rate, mm a year", "Its error"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).astype(float).to_markdown(floatfmt=".3f")
    fill(
        "memory.md",
        "gnss",
        f"{table}\n\nTaking the noise as white gives an error bar of {white_error:.3f}. That is {published:.1f} times "
        f"too small for the published noise, and {own:.1f} times for our own fit.\n\n"
        f"The likelihood takes {once:.2f} s, and the dense one {dense_seconds / once:.1f} times as long. "
        f"Ten times the days take {tenfold / once:.1f} times as long.\n{machine()}",
    )
