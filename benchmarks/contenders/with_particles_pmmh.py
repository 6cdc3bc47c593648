"""Each core gets a chain, which starts at the true parameters with a proposal of about the right size."""

import multiprocessing
import os
import time

import numpy as np
import particles
from harness import serve
from particles import distributions, mcmc
from volatility import TRUE, log_density

STEPS, WARMUP = 3000, 300
PRIOR = {"mu": distributions.Normal(scale=2), "rho": distributions.Beta(9, 1), "sigma": distributions.Gamma(2, 2)}


class Bootstrap(particles.FeynmanKac):
    """Written at this level, particles is faster than through its state-space classes."""

    def __init__(self, ssm, data):
        super().__init__(len(data))
        self.ys, (self.mu, self.rho, self.sigma) = data, (float(ssm[name]) for name in TRUE)
        self.random = np.random.default_rng(np.random.randint(2**31))

    def M0(self, N):
        return self.random.normal(self.mu, self.sigma / np.sqrt(1 - self.rho**2), N)

    def M(self, t, xp):
        return self.random.normal(self.mu + self.rho * (xp - self.mu), self.sigma, len(xp))

    def logG(self, t, xp, x):
        return log_density(self.ys[t], x, np)


def chain(n, ys, seed, steps=STEPS):
    np.random.seed(seed)
    prior = distributions.StructDist(PRIOR)
    start = {"theta0": np.array([tuple(TRUE.values())], prior.dtype), "rw_cov": np.diag([0.2, 0.02, 0.04]) ** 2}
    sampler = mcmc.PMMH(steps, ssm_cls=dict, fk_cls=Bootstrap, prior=prior, data=ys, Nx=n, **start)
    sampler.run()
    return sampler.arr[WARMUP:].tolist()


def measure(job, data):
    first = time.perf_counter()
    chain(job["n"], data["ys"], 0, steps=3)  # Numba compiles
    began = time.perf_counter()
    with multiprocessing.get_context("fork").Pool(os.cpu_count()) as pool:
        chains = pool.starmap(chain, [(job["n"], data["ys"], seed) for seed in range(os.cpu_count())])
    return {"chains": chains, "seconds": time.perf_counter() - began, "first": time.perf_counter() - first}


serve(measure)
