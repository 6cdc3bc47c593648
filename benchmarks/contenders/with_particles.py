import multiprocessing
import os

import numpy as np
import particles
from equations import log_density, particle_model
from harness import error_of, serve, timed
from particles.collectors import Moments


class Bootstrap(particles.FeynmanKac):
    """Written at this level, particles is faster than through its state-space classes."""

    def __init__(self, example, ys, seed):
        super().__init__(len(ys))
        self.ys, self.random = ys, np.random.default_rng(seed)
        self.size, self.first, self.advance = particle_model(example, np)

    def M0(self, N):
        return self.M(0, self.first(self.random.standard_normal((N, self.size))))

    def M(self, t, xp):
        return self.advance(xp, self.random.standard_normal((len(xp), 1)), t)

    def logG(self, t, xp, x):
        return log_density(self.ys[t], x)


def moments(weights, s):
    mean = weights @ s[:, 0]
    return mean, weights @ (s[:, 0] - mean) ** 2


def one(job, ys, seed):
    smc = particles.SMC(fk=Bootstrap(job["example"], ys, seed), N=job["n"], collect=[Moments(mom_func=moments)])
    smc.run()
    return [mean for mean, _ in smc.summaries.moments]


def measure(job, data):
    ys = data["ys"].astype(float)
    _, one_seconds, compile_seconds = timed(lambda: one(job, ys[0], 0))
    with multiprocessing.get_context("fork").Pool(os.cpu_count()) as pool:  # it gets every core too
        batch = lambda seed: pool.starmap(one, [(job, y, (seed, run)) for run, y in enumerate(ys)])
        means, batch_seconds, _ = timed(lambda: batch(0))
        errors = [error_of(m, data["states"]) for m in [means, *map(batch, range(1, job.get("seeds", 1)))]]
    return {"error": float(np.mean(errors)), "one": one_seconds, "batch": batch_seconds, "compile": compile_seconds}


serve(measure)
