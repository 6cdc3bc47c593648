"""How time and memory grow with the number of independent channels: python -m benchmarks.channels

It rewrites that table of docs/speed.md.
"""

import timeit

import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

from .pages import fill, machine, table

SIZES, STEPS, KEY = (100, 1000), 30, jax.random.key(0)
METHODS = {
    "`EKF()`": lambda channels: kx.EKF(),
    "`UKF()`": lambda channels: kx.UKF(),
    "`ParticleFilter(1000)`": lambda channels: kx.ParticleFilter(1000),
    "`PGM(1000)`": lambda channels: kx.PGM(1000),
    "`CellKCQF(4096)`": lambda channels: kx.CellKCQF(4096),
    "`KCQF(1000)`, `n_keys` = channels": lambda channels: kx.KCQF(1000, channels),
}


def model_with(channels):
    """Two states. The noise grows with the channels, so that all sizes have about the same posterior."""
    sensors, unit = jnp.asarray(np.random.default_rng(0).normal(size=(channels, 2))), kx.Normal(jnp.zeros(2), std=1.0)
    noise = kx.Normal(jnp.zeros(channels), var=float(channels))
    return kx.Model(unit, lambda x, w, k, u: 0.8 * x + w, unit, lambda x, k, u: sensors @ x, noise)


def seconds_and_bytes(make):
    """For each size. The sizes take turns, so that a slow spell of the machine falls on both."""
    calls, memory = [], []
    for channels in SIZES:
        model = model_with(channels)
        arguments = make(channels), model, kx.simulate(model, STEPS, key=KEY).measurements
        program = jax.jit(lambda *arguments: kx.run(*arguments, key=KEY)).lower(*arguments).compile()
        calls.append(lambda program=program, arguments=arguments: jax.block_until_ready(program(*arguments)))
        memory.append(program.memory_analysis().temp_size_in_bytes)
    return np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(5)], 0), memory


if __name__ == "__main__":
    rows = []
    for name, make in METHODS.items():
        (few, many), memory = seconds_and_bytes(make)
        rows.append(
            [name, f"{few * 1e3:,.1f}", f"{many * 1e3:,.1f}", f"{many / few:.1f}x", f"{memory[1] / memory[0]:.1f}x"]
        )
        print(rows[-1], flush=True)
    header = ["Filter", *(f"{size:,} channels, ms" for size in SIZES), "Time", "Scratch memory"]
    fill("speed.md", "channels", f"{table(rows, header)}\n\n{machine()}")
