"""The light curve's likelihood and its gradient, as every contender measures them."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import timed

START = {"level": 0.0, "std": 0.15, "timescale": 0.1, "index": 1.0, "shortest": 0.02, "longest": 100.0}
TERMS = 16


def terms_of(p, noise):
    """The rates and the variances of the Ornstein-Uhlenbeck noises that make up the job's noise."""
    if noise == "OrnsteinUhlenbeck":
        return 1 / p["timescale"][None], p["std"][None] ** 2
    nodes, weights = np.polynomial.legendre.leggauss(TERMS)
    rates = (p["longest"] / p["shortest"]) ** ((nodes - 1) / 2) / p["shortest"]
    shares = weights * rates ** (1 - p["index"])
    return rates, p["std"] ** 2 * shares / shares.sum()


def measure_likelihood(log_likelihood, start, ys):
    """`log_likelihood(params, ys)`. The readings are an argument, so that the compiler can work out nothing ahead."""
    arguments = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), (start, ys))
    found = {"jax": jax.__version__}
    for name, function in (("value", log_likelihood), ("gradient", jax.value_and_grad(log_likelihood))):
        compiled = jax.jit(function)
        result, found[name], found[f"{name}, compiling"] = timed(
            lambda f=compiled: jax.block_until_ready(f(*arguments))
        )
    return found | {"log_likelihood": float(result[0]), "slopes": jax.tree.map(float, result[1])}
