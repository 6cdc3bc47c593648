"""The exact Bayes filter for example A, on a grid, in NumPy."""

import numpy as np

from .contenders.equations import drift


def grid_filter(ys, points=1801):
    """The posterior means, (runs, steps), and each run's log-likelihood."""
    ys = np.asarray(ys, float)
    grid, spacing = np.linspace(-45, 45, points, retstep=True)
    mass = lambda offset, var: spacing * np.exp(-(offset**2) / (2 * var)) / np.sqrt(2 * np.pi * var)
    belief = np.tile(mass(grid, 2.0), (len(ys), 1))
    means, log_likelihood = [], 0.0
    for k, y in enumerate(ys.T):
        belief = belief @ mass(grid - drift(grid, k, np)[:, None], 10.0)
        belief *= mass(y[:, None] - grid**2 / 20, 1.0) / spacing
        evidence = belief.sum(1)
        belief /= evidence[:, None]
        log_likelihood += np.log(evidence)
        means.append(belief @ grid)
    return np.transpose(means), log_likelihood
