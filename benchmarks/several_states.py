"""Random nonlinear problems of two to four states, with answers from a plain particle filter that is very large."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

PARTICLES = 2**18


class Problem(NamedTuple):
    """The states turn into each other. All but one mixture of them are read, each through a curve of its own."""

    turn: np.ndarray
    wave: np.ndarray
    wells: np.ndarray
    step: np.ndarray
    prior: np.ndarray
    seen: np.ndarray
    bend: np.ndarray
    saturation: np.ndarray
    scale: np.ndarray

    @staticmethod
    def draw(random, size):
        def rotation():
            return np.linalg.qr(random.normal(size=(size, size)))[0]

        curved = random.uniform()  # so that some are nearly linear
        return Problem(
            random.uniform(0.6, 0.95) * rotation(),
            curved * random.uniform(-1, 1, size),
            curved * random.uniform(0, 2, size),
            random.uniform(0.1, 0.6, size),
            random.uniform(0.5, 2.5, size),
            rotation()[1:],
            curved * random.uniform(-0.2, 0.2, size - 1),
            curved * random.uniform(0, 1, size - 1),
            random.uniform(0.3, 1.0, size - 1),
        )

    def drift(self, x):
        return self.turn @ x + self.wave * jnp.sin(x[::-1]) + self.wells * x / (1 + x**2)

    def read(self, x):
        z = self.seen @ x
        return z + self.bend * z**2 - self.saturation * (z - 3 * jnp.tanh(z / 3))

    def model(self, law):
        return kx.Model(
            kx.Normal(std=self.prior),
            lambda x, w, k, u: self.drift(x) + w,
            kx.Normal(std=self.step),
            lambda x, k, u: self.read(x),
            law(self.scale),
        )


@jax.jit
def exact(problem, ys, key):
    """Each row's means and standard deviations, under Gaussian errors. It uses nothing of the package."""

    def row(states, item):
        y, (to_move, to_pick) = item[0], jax.random.split(item[1])
        states = jax.vmap(problem.drift, 1, 1)(states) + problem.step[:, None] * draw(to_move)
        misses = (y[:, None] - jax.vmap(problem.read, 1, 1)(states)) / problem.scale[:, None]
        weights = jax.nn.softmax(-jnp.sum(misses**2, 0) / 2)
        mean = states @ weights
        ends = jnp.floor(jnp.cumsum(weights) * PARTICLES + jax.random.uniform(to_pick)).astype(int)
        picked = jnp.cumsum(jnp.zeros(PARTICLES, int).at[ends].add(1, mode="drop"))
        return jnp.take(states, picked, 1, mode="clip"), (mean, jnp.sqrt((states - mean[:, None]) ** 2 @ weights))

    draw, keys = partial(jax.random.normal, shape=(len(problem.prior), PARTICLES)), jax.random.split(key, len(ys) + 1)
    return jax.lax.scan(row, problem.prior[:, None] * draw(keys[0]), (ys, keys[1:]))[1]
