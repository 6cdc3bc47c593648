"""What `Iterated` costs beside the smoother that it wraps: python -m benchmarks.refining

It rewrites that table of docs/refining.md.
"""

import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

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


if __name__ == "__main__":
    rows = []
    for name, case in CASES.items():
        compiling, (plain, iterated) = seconds(*case)
        rows.append([name, f"{plain * 1e3:.2f}", ratio(iterated / plain), "{:.0f} and {:.0f}".format(*compiling)])
        print(rows[-1], flush=True)
    header = ["Problem", "The plain smoother, ms", "`Iterated` beside that", "Seconds to compile each"]
    fill("refining.md", "cost", f"{table(rows, header)}\n\n{machine()}")
