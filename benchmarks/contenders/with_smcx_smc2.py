"""smcx's sampler of parameters. It gives a weighted population, so it is run several times to find its error."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from harness import serve
from jax.scipy import stats
from smcx import smc2
from volatility import log_density

POPULATION, MOVES, REPEATS = 256, 3, 10


def natural(theta):
    return theta[..., 0], jax.nn.sigmoid(theta[..., 1]), jnp.exp(theta[..., 2])


def draw_prior(key, count):
    a, b, c = jax.random.split(key, 3)
    rho, sigma = jnp.minimum(jax.random.beta(b, 9, 1, (count,)), 1 - 1e-6), jax.random.gamma(c, 2, (count,)) / 2
    return jnp.stack([2 * jax.random.normal(a, (count,)), jax.scipy.special.logit(rho), jnp.log(sigma)], 1)


def log_prior(theta):
    mu, rho, sigma = natural(theta)
    jacobian = jnp.log(rho * (1 - rho) * sigma)
    return stats.norm.logpdf(mu, 0, 2) + 8 * jnp.log(rho) + stats.gamma.logpdf(sigma, 2, scale=0.5) + jacobian


def initial(key, count, theta):
    mu, rho, sigma = natural(theta)
    return mu + sigma / jnp.sqrt(1 - rho**2) * jax.random.normal(key, (count, 1))


def transition(key, x, theta):
    mu, rho, sigma = natural(theta)
    return mu + rho * (x - mu) + sigma * jax.random.normal(key, (1,))


def weigh(y, x, theta):
    return log_density(y[0], x[0], jnp)


def measure(job, data):
    means, variances, times, ys = [], [], [], jnp.asarray(data["ys"], float)
    for seed in range(REPEATS):
        began, functions = time.perf_counter(), (draw_prior, log_prior, initial, transition, weigh)
        found = smc2(
            jax.random.key(seed), *functions, ys, POPULATION, job["n"], num_pmmh_steps=MOVES, store_history=False
        )
        values = np.stack(natural(found.filtered_params[-1]), 1)
        times.append(time.perf_counter() - began)
        weights = np.exp(np.asarray(found.filtered_log_weights[-1], float))
        means.append(np.average(values, 0, weights).tolist())
        variances.append(np.average((values - means[-1]) ** 2, 0, weights).tolist())
    return {"means": means, "variances": variances, "first": times[0], "seconds": float(np.median(times[1:]))}


serve(measure)
