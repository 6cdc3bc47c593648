"""Models that hold Flax modules."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import kcqf_jax as kx

from .. import linear
from ..linear import KEY, METHODS, assert_same

# Flax uses JAX's private names, so a new JAX can break its import. Flax 0.12.12 cannot be imported with JAX 0.12.2.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

SYSTEM, MODEL = linear.vector()


class Force(nnx.Module):
    def __init__(self, rngs):
        self.layer = nnx.Linear(2, 2, use_bias=False, rngs=rngs)

    def __call__(self, x, w, k, u):
        return self.layer(x) + w


def holding(force):
    return kx.Model(MODEL.initial, force, MODEL.process_noise, MODEL.measurement, MODEL.measurement_noise)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", ["EKF", "particle", "KCQF", "cells"])
def test_a_model_may_hold_a_flax_module(name):
    method, force, ys = METHODS[name], Force(nnx.Rngs(0)), SYSTEM.readings()
    force.layer.kernel[...] = jnp.asarray(linear.A2.T)
    assert_same(kx.run(method, holding(force), ys, key=KEY), kx.run(method, MODEL, ys, key=KEY))
    found = nnx.jit(nnx.grad(lambda force: kx.log_likelihood(method, holding(force), ys, key=KEY)))(force)
    expected = jax.grad(lambda model: kx.log_likelihood(method, model, ys, key=KEY))(MODEL).transition.args[0]
    np.testing.assert_allclose(found["layer"]["kernel"][...].T, expected, rtol=1e-2, atol=1e-3)


@pytest.mark.long
def test_fit_trains_a_flax_module():
    ys = kx.simulate(MODEL, 100, runs=16, key=KEY).measurements
    result = kx.fit(kx.EKF(), holding, Force(nnx.Rngs(0)), ys, batched=True, optimizer=optax.adam(0.05))
    np.testing.assert_allclose(result.params.layer.kernel[...].T, linear.A2, atol=0.1)
