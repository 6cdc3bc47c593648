import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import kcqf_jax as kx

from ..linear import KEY

PARAMS = {"start": 0.8, "spread": 1.5, "a": 0.5, "push": 0.3, "q": 1.1, "c": 0.8, "r": 0.7, "memory": 0.3}


def build(p, side):
    noises = {"process": kx.Normal(std=p["q"]), "errors": kx.Normal(std=p["r"])}
    if side:
        noises[side] = kx.noise.AR(p["memory"], noises[side])
    move, read = lambda x, w, k, u: p["a"] * x + p["push"] + w, lambda x, k, u: p["c"] * x
    return kx.Model(kx.Normal(p["start"], std=p["spread"]), move, noises["process"], read, noises["errors"])


def kalman_score(p, side, ys):
    """The memory goes into the Kalman filter's state by hand."""
    memory, process = p["memory"] * bool(side), side != "errors"
    std, white = (p["q"], p["r"]) if process else (p["r"], p["q"])

    def move(x, w, k, u):
        noise = memory * x[1] + std * w[0]
        return jnp.array([p["a"] * x[0] + p["push"] + (noise if process else white * w[1]), noise])

    model = kx.Model(
        kx.Normal(jnp.array([p["start"], 0]), std=jnp.array([p["spread"], std / jnp.sqrt(1 - memory**2)])),
        move,
        kx.Normal(jnp.zeros(2), std=1.0),
        lambda x, k, u: p["c"] * x[0] + (0 if process else x[1]),
        kx.Normal(std=white * process),
    )
    return kx.log_likelihood(kx.EKF(), model, ys, batched=True).mean()


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("side", [None, "process", "errors"])
def test_the_gradient_is_the_kalman_filters(side):
    """Far from the maximum, within the Monte Carlo error and 2% of its length for the width of the cells."""
    other = PARAMS | {"start": -0.5, "a": 0.8, "push": 0.0, "q": 0.5, "r": 0.4}
    ys = kx.simulate(build(other, None), 8, runs=16, key=KEY).measurements
    method = kx.CellKCQF(16384, 256 if side == "process" else 64)  # those cells span four features

    @jax.jit
    def gradient(key):
        score = lambda p: kx.log_likelihood(method, build(p, side), ys, key=key, batched=True).mean()
        return ravel_pytree(jax.grad(score)(PARAMS))[0]

    ours = np.array([gradient(key) for key in jax.random.split(KEY, 12)])
    exact = ravel_pytree(jax.jit(jax.grad(lambda p: kalman_score(p, side, ys)))(PARAMS))[0]
    error = ours.std(0, ddof=1) / 12**0.5
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(exact)
    np.testing.assert_array_less(np.abs(ours.mean(0) - exact), 4.5 * error + 0.02 * np.linalg.norm(exact))
