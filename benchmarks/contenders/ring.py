"""Our ensemble filter on Lorenz-96, in a process of its own, so that the peak memory is its own."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import serve, timed

import kcqf_jax as kx


def measure(job, data):
    rows, sites = data["ys"].shape
    distance = lambda i, j: jnp.minimum(abs(i - j), sites - abs(i - j))
    method = kx.EnKF(job["members"], inflation=job["inflation"], distance=distance, radius=job["radius"])
    model = kx.systems.lorenz96(sites)
    estimate, seconds, longer = timed(lambda: kx.run(method, model, data["ys"], key=jax.random.key(1)))
    errors = np.sqrt(np.mean((estimate.mean - data["states"]) ** 2, 1))
    return {"error": float(errors[job["settled"] :].mean()), "row": seconds / rows, "compile": longer}


serve(measure)
