"""What `Iterated` costs, and what the smoothed proposal gains: python -m benchmarks.refining

It rewrites the tables of docs/refining.md.
"""

import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

from . import problems
from .pages import fill, machine, ratio, table

STEPS, KEY = 500, jax.random.key(0)


def swing(x, w, k, u):
    speed = x[1] - 0.1 * jnp.sin(x[0]) + w
    return jnp.stack([x[0] + 0.1 * speed, 0.99 * speed])


def drift(x, w, k, u):
    return jnp.stack([x[0] + x[1], 0.9 * x[1] + w])


START = kx.Normal(jnp.zeros((2, 2)), std=1.0)
PENDULUM = kx.Model(
    kx.Normal(jnp.array([1.0, 0]), std=0.5),
    swing,
    kx.Normal(std=0.05),
    lambda x, k, u: jnp.sin(x[0]),
    kx.Normal(std=0.2),
)
TRACK = kx.Model(START, drift, kx.Normal(jnp.zeros(2), std=0.2), lambda x, k, u: x[0], kx.StudentT(3, jnp.zeros(2), 1))
RETURNS = kx.noise.Reading(lambda x, k, u: kx.Normal(0.0, std=jnp.exp(x / 2)))
VOLATILITY = kx.Model(
    kx.Normal(std=1.0), lambda x, w, k, u: 0.95 * x + w, kx.Normal(std=0.3), lambda x, k, u: x, RETURNS
)
CASES = {
    "A pendulum, `EKF()`": (kx.EKF(), PENDULUM),
    "A pendulum, `UKF()`": (kx.UKF(), PENDULUM),
    'A track with outliers, `EKF(update="density")`': (kx.EKF(update="density"), TRACK),
    'Stochastic volatility, `EKF(update="density")`': (kx.EKF(update="density"), VOLATILITY),
}


def seconds(method, model):
    """To compile and to run, for the plain smoother and then the iterated one. They take turns."""
    ys, calls, compiling = kx.simulate(model, STEPS, key=KEY).measurements, [], []
    for own in (method, kx.Iterated(method)):
        began = time.perf_counter()
        program = jax.jit(kx.smooth).lower(own, model, ys).compile()
        compiling.append(time.perf_counter() - began)
        calls.append(lambda program=program, own=own: jax.block_until_ready(program(own, model, ys)))
    assert not (calls[1]().status & kx.Status.UNCONVERGED).any()
    return compiling, np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(20)], 0)


def steadiness(method, seeds=200):
    """The log-likelihood's standard deviation, the likelihood's mean over the exact one, and the time for a seed."""
    model, ys, (_, _, exact) = problems.volatility(750)
    call = jax.jit(lambda key: kx.log_likelihood(method, model, ys, key=key))
    keys, _ = list(jax.random.split(KEY, seeds)), call(KEY).block_until_ready()
    began, logs = time.perf_counter(), np.array([float(call(key)) for key in keys])
    each, ratios = (time.perf_counter() - began) / seeds, np.exp(logs - exact)
    return f"{logs.std():.2f}", f"{ratios.mean():.3f} ± {ratios.std() / seeds**0.5:.3f}", f"{each * 1e3:.0f}"


if __name__ == "__main__":
    methods = {
        '`ParticleFilter(64, proposal="smoothed")`': kx.ParticleFilter(64, proposal="smoothed"),
        "`ParticleFilter(2000)`": kx.ParticleFilter(2000),
    }
    header = ["Filter", "Std of the log-likelihood", "Mean likelihood, over the exact one", "ms"]
    fill("refining.md", "particles", table([[name, *steadiness(method)] for name, method in methods.items()], header))
    rows = []
    for name, case in CASES.items():
        compiling, (plain, iterated) = seconds(*case)
        rows.append([name, f"{plain * 1e3:.2f}", ratio(iterated / plain), "{:.0f} and {:.0f}".format(*compiling)])
        print(rows[-1], flush=True)
    header = ["Problem", "The plain smoother, ms", "`Iterated` beside that", "Seconds to compile each"]
    fill("refining.md", "cost", f"{table(rows, header)}\n\n{machine()}")
