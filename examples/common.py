"""What the examples share: the command line, and saving a figure."""

import argparse
import warnings
from pathlib import Path

import jax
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


def beside_a_grid(posterior, method, build, prior, ys, axes):
    """Print a posterior, and the moments of a grid over its parameters. Also returns the grid's log evidence."""
    grid = dict(zip(axes, (values.ravel() for values in np.meshgrid(*axes.values())), strict=True))

    def log_posterior(params, key):
        log_prior = sum(prior[name].log_prob(value) for name, value in params.items())
        return log_prior + kx.log_likelihood(method, build(params), ys, key=key)

    keys = jax.random.split(jax.random.key(1), len(next(iter(grid.values()))))
    logs = np.asarray(jax.lax.map(lambda each: log_posterior(*each), (grid, keys)), float)
    weights, cell = np.exp(logs - logs.max()), np.prod([values[1] - values[0] for values in axes.values()])
    means = {name: np.average(values, weights=weights) for name, values in grid.items()}
    stds = {name: np.average((values - means[name]) ** 2, weights=weights) ** 0.5 for name, values in grid.items()}
    print(posterior, *(f"The grid has {name} = {means[name]:.3f} +/- {stds[name]:.3f}." for name in axes), sep="\n")
    return posterior.summary().assign(grid_mean=means, grid_std=stds), logs.max() + np.log(weights.sum() * cell)
