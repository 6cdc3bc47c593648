"""What the examples share: the command line, and saving a figure."""

import argparse
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import kcqf_jax as kx


def parse(description, data_help=None):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    if data_help:
        parser.add_argument("data", type=Path, help=data_help)
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the figure")
    parser.add_argument("--quick", action="store_true", help="a small run, only to see that it works")
    warnings.simplefilter("ignore", kx.FilterWarning)  # the examples report their bad steps themselves
    return parser.parse_args()


def save(figure, options, name):
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / name, dpi=100)
    print(f"Saved {options.out / name}")


def beside_a_grid(summary, draws, log_posterior, axes, options, name):
    """Draw a sampler's draws of two parameters on a grid's posterior, and print its summary with the grid's moments."""
    grid = np.meshgrid(*axes.values())
    logs = jax.lax.map(lambda point: log_posterior(*point), [values.ravel() for values in grid])
    weights = np.asarray(jax.nn.softmax(logs)).reshape(grid[0].shape)
    means = [np.sum(weights * values) for values in grid]
    sds = [np.sqrt(np.sum(weights * (values - mean) ** 2)) for values, mean in zip(grid, means, strict=True)]
    summary = summary.loc[list(axes)].assign(grid_mean=means, grid_sd=sds)
    print(summary.round(3).to_string())

    figure, ax = plt.subplots(figsize=(5.5, 4), layout="constrained")
    ax.plot(*(np.ravel(draws[axis]) for axis in axes), ".", markersize=2, alpha=0.5)
    ax.contour(*grid, weights / weights.max(), [0.05, 0.5], colors="k", linewidths=1)
    ax.set(
        **dict(zip(["xlabel", "ylabel"], axes, strict=True)),
        title="Draws, and the grid's density at 50% and 5% of its peak",
    )
    save(figure, options, name)
    return summary
