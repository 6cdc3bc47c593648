"""What the programs for a GPU and a TPU must and must not hold."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax._support.numerics import spacing

from ..linear import A2, KEY, METHODS, vector

MATRIX = A2.astype(np.float32)


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


class Tilted:
    def sample(self, key):
        return jnp.dot(MATRIX, jax.random.normal(key, (2,)))


def products_everywhere(**changes):
    parts = {
        "initial": lambda u: kx.Normal(jnp.dot(MATRIX, u), std=1.0),
        "transition": lambda x, w, k, u: jnp.dot(MATRIX, x) + w,
        "process_noise": Tilted(),
        "measurement": lambda x, k, u: jnp.dot(MATRIX, x),
        "measurement_noise": kx.noise.Reading(lambda y, k, u: kx.Normal(jnp.dot(MATRIX, y), std=1.0)),
    }
    return kx.Model(**parts | changes)


SENSOR = kx.noise.LogDensity(lambda x, y, k, u: -jnp.dot(x, y), encoder=lambda y: jnp.dot(MATRIX, y))
CALLS = {
    "run": lambda ys: kx.run(kx.EKF(), products_everywhere(), ys, inputs=ys),
    "simulate": lambda ys: kx.simulate(products_everywhere(), 3, key=KEY, inputs=ys),
    "start": lambda ys: kx.start(kx.EKF(), products_everywhere(), u=ys[0]),
    "a learned sensor": lambda ys: kx.run(
        kx.ParticleFilter(8, keep_samples=True), products_everywhere(measurement_noise=SENSOR), ys, inputs=ys, key=KEY
    ).posterior.expectation(lambda x: jnp.dot(MATRIX, x)),
}


@pytest.mark.long_except("run")
@pytest.mark.parametrize("name", CALLS)
def test_every_product_of_the_users_has_full_precision(name):
    products = re.findall(r"stablehlo.dot_general.*", lowered(CALLS[name], "cuda", jnp.ones((3, 2))))
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", METHODS)
def test_a_tpu_is_not_asked_for_the_bits_of_a_float64(name, float64):
    program = lowered(lambda ys: kx.run(METHODS[name], vector()[1], ys, key=KEY), "tpu", jnp.ones((3, 2)))
    # From JAX 0.12.2, `jax.random.normal` itself takes such bits.
    ours = "".join(part for part in program.split("func.func") if not part.startswith(" private @_normal_real"))
    assert "f64" in ours and not re.search(r"bitcast_convert.*f64>\) -> ", ours)


def test_the_spacing_of_float64(float64):
    values = np.array([0.0, 1e-200, 0.3, -1.5, 300.0, 1e200])
    np.testing.assert_allclose(spacing(jnp.asarray(values)), np.spacing(abs(values)), rtol=1e-9, atol=1e-300)
