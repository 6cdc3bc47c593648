"""Stochastic volatility: a return is normal, and its log variance is an autoregression about a mean.

The priors are N(0, 2^2) for mu, Beta(9, 1) for rho, and Gamma(2, rate 2) for sigma.
"""

import numpy as np

TRUE = {"mu": -1.0, "rho": 0.95, "sigma": 0.25}


def returns(steps=750):
    (mu, rho, sigma), random = TRUE.values(), np.random.default_rng(0)
    shocks = sigma * random.normal(size=steps)
    shocks[0] /= np.sqrt(1 - rho**2)
    return np.exp((mu + np.convolve(shocks, rho ** np.arange(steps))[:steps]) / 2) * random.normal(size=steps)


def log_density(y, x, xp):
    return -(np.log(2 * np.pi) + x + y**2 * xp.exp(-x)) / 2
