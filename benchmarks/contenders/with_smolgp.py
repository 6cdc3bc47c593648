import functools
import operator

import jax
import jax.numpy as jnp
import smolgp
from curve import START, measure_likelihood, terms_of
from harness import serve


def measure(job, data):
    jax.config.update("jax_enable_x64", job["float64"])

    def log_likelihood(p, ys):
        each = zip(*terms_of(p, job["noise"]), strict=True)
        kernel = functools.reduce(operator.add, (smolgp.kernels.Exp(1 / rate, var**0.5) for rate, var in each))
        process = smolgp.GaussianProcess(kernel, jnp.asarray(data["times"]), noise=jnp.asarray(data["errors"] ** 2))
        return process.log_probability(ys - p["level"])

    return measure_likelihood(log_likelihood, START, data["ys"])


serve(measure)
