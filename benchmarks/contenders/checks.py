"""What the status costs: each method with it, and without it, so that XLA drops every check. The two take turns."""

import operator

import jax
import numpy as np
from equations import swing_model
from harness import serve, timed

import kcqf_jax as kx

KEY, A = jax.random.key(0), kx.systems.example_a()
CASES = {
    "KCQF(2048, 3)": (kx.KCQF(2048, 3, same_gaps=True), A, 1000),
    "CellKCQF(8192, 64)": (kx.CellKCQF(8192, 64), A, 1000),
    "CellKCQF(512, 8)": (kx.CellKCQF(512, 8), A, 1000),
    "ParticleFilter(2000)": (kx.ParticleFilter(2000), A, 32),
    "PGM(500)": (kx.PGM(500), A, 8),
    "EKF()": (kx.EKF(), swing_model(), 1000),
    "UKF()": (kx.UKF(), swing_model(), 1000),
}


def share_of_checks(method, model, runs):
    def call(fields):
        compiled = jax.jit(lambda ys, key: operator.attrgetter(*fields)(kx.run_batch(method, model, ys, key=key)))
        return lambda: jax.block_until_ready(compiled(ys, KEY))

    ys = kx.simulate(model, 52, runs=runs, key=KEY).measurements
    calls = [call(["mean", "cov", "ess", "log_likelihood", *more]) for more in ([], ["status"])]
    without, checked = np.min([[timed(call, budget=0.1)[1] for call in calls] for _ in range(5)], 0)
    return checked / without - 1


serve(lambda job, data: {"shares": {name: share_of_checks(*CASES[name]) for name in job.get("only", CASES)}})
