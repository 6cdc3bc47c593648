"""The memory and the time of a long gradient, beside one that keeps every row: python -m benchmarks.gradient_memory"""

import timeit
from unittest import mock

import jax

import kcqf_jax as kx
from kcqf_jax._support import loops

from .pages import fill, machine, table

KEY, MODEL = jax.random.key(0), kx.systems.example_a()
METHODS = {"ParticleFilter(1024)": kx.ParticleFilter(1024), "KCQF(4096, 3)": kx.KCQF(4096, 3)}


def compiled_gradient(method, ys):
    jax.clear_caches()
    score = lambda model, ys: kx.log_likelihood(method, model, ys, key=KEY, batched=True).sum()
    return jax.jit(jax.grad(score)).lower(MODEL, ys).compile()


def row_for(name, ys):
    programs = [compiled_gradient(METHODS[name], ys)]
    with mock.patch.object(loops, "_MOST_STORED", float("inf")):
        programs.append(compiled_gradient(METHODS[name], ys))
    seconds = lambda program: timeit.timeit(lambda: jax.block_until_ready(program(MODEL, ys)), number=1)
    turns = [[seconds(program) for program in programs] for _ in range(3)]
    ours, whole = map(min, zip(*turns, strict=True))
    sizes = [f"{program.memory_analysis().temp_size_in_bytes / 1e6:,.0f}" for program in programs]
    return [f"`{name}`", *sizes, f"{ours / whole:.2f}x"]


if __name__ == "__main__":
    ys = kx.simulate(MODEL, 2000, runs=64, key=KEY).measurements
    header = ["Filter", "MB of scratch", "MB if every step is kept", "Time, against that"]
    fill("training.md", "memory", f"{table([row_for(name, ys) for name in METHODS], header)}\n\n{machine()}")
