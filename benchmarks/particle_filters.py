"""What the particle filter's settings gain and cost: python -m benchmarks.particle_filters

It rewrites the tables of docs/particles.md.
"""

import timeit

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import kcqf_jax as kx

from .census.cases import TRACKER, A
from .pages import fill, machine, ratio, span, table

KEY = jax.random.key(0)


def _lorenz63_move(x, w, k, u):
    def rate(x):
        return 10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]

    def after(time, x, rates):
        return tuple(own + time * change for own, change in zip(x, rates, strict=True))

    def runge_kutta(x, _):
        second = rate(after(0.005, x, first := rate(x)))
        fourth = rate(after(0.01, x, third := rate(after(0.005, x, second))))
        return after(0.01 / 6, x, after(2, after(1, first, fourth), after(1, second, third))), None

    return jnp.stack(lax.scan(runge_kutta, tuple(x), length=25)[0])


LORENZ63 = kx.Model(
    kx.Normal(jnp.array([1.509, -1.531, 25.46]), var=2.0),
    _lorenz63_move,
    kx.Normal(jnp.zeros(3), std=0.0),
    lambda x, k, u: x,
    kx.Normal(jnp.zeros(3), var=2.0),
)
PENDULUM = kx.Model(
    kx.Normal(jnp.array([1.0, 0.0]), std=0.3),
    lambda x, w, k, u: x + 0.05 * jnp.stack([x[1], -9.8 * jnp.sin(x[0])]) + w,
    kx.Normal(jnp.zeros(2), std=0.1),
    lambda x, k, u: jnp.sin(x[0]),
    kx.Normal(std=0.05),
)


def on_lorenz63(jitter, runs, rows):
    """Each run's error after the first 64 rows, and the share of the steps that are flagged."""
    truth = kx.simulate(LORENZ63, rows, runs=runs, key=KEY)
    found = kx.run_batch(kx.ParticleFilter(800, jitter=jitter), LORENZ63, truth.measurements, key=KEY)
    return np.sqrt(((found.mean - truth.states) ** 2).mean(-1))[:, 64:].mean(1), 1 - float(found.ok.mean())


def jitters():
    for jitter in (0.0, 0.4):
        errors, flagged = on_lorenz63(jitter, runs=32, rows=1000)
        yield f"`ParticleFilter(800, jitter={jitter})`", f"{errors.mean():.3f}", span(errors, 2), f"{flagged:.0%}"


def seconds(model, runs, **settings):
    ys = kx.simulate(model, 52, runs=runs, key=KEY).measurements
    call = jax.jit(lambda ys: kx.run_batch(kx.ParticleFilter(1024, **settings), model, ys, key=KEY))
    return min(timeit.repeat(lambda: jax.block_until_ready(call(ys)), number=1, repeat=4))


def costs():
    for name, model, runs, each in (
        ("Example A", A, 500, [{"shared_draws": True}]),
        (
            "A linear tracker, 4 states",
            TRACKER,
            100,
            [{"shared_draws": True}, {"jitter": 0.4}, {"proposal": "linearised"}],
        ),
        ("A pendulum, 2 states", PENDULUM, 100, [{"proposal": "linearised"}]),
    ):
        plain = seconds(model, runs)
        for settings in each:
            ((setting, value),) = settings.items()
            yield name, f"`{setting}={value!r}`".replace("'", '"'), ratio(seconds(model, runs, **settings) / plain)


if __name__ == "__main__":
    fill("particles.md", "lorenz63", table(list(jitters()), ["Filter", "Error", "Of single runs", "Steps flagged"]))
    fill("particles.md", "costs", f"{table(list(costs()), ['Model', 'Setting', 'Time'])}\n\n{machine()}")
