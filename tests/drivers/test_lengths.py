"""Sequences of many lengths share a few programs, and get the results that their own would give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax.drivers import padding

from .. import linear
from ..linear import KEY, METHODS, assert_same

SYSTEM, MODEL = linear.vector()
YS = SYSTEM.readings(gaps=0.2) + 9 * (np.arange(12)[:, None] == 9)  # so that the last rows are flagged
UNIT = kx.Normal(std=1.0)


@pytest.fixture
def padded(monkeypatch):
    """Call a function as if its filter had met many lengths before."""

    def call(function, *arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(padding, "_has_own_program", lambda *_: False)
            return function(*arguments, **options)

    return call


@pytest.mark.long_except("run")
@pytest.mark.parametrize("call", [kx.run, kx.log_likelihood], ids=["run", "log_likelihood"])
def test_a_hundred_lengths_compile_at_most_eight_times(call, compilations):
    model = kx.Model(UNIT, lambda x, w, k, u: x / 2 + u + w, UNIT, lambda x, k, u: {"level": x}, {"level": UNIT})
    random = np.random.default_rng(0)
    series = [(jnp.asarray(random.normal(size=n), float), np.ones(n)) for n in random.permutation(451)[:100] + 50]
    compilations.clear()
    results = [call(kx.EKF(), model, {"level": np.asarray(ys)}, inputs=inputs) for ys, inputs in series]
    assert 0 < len(compilations) <= 8
    if call is kx.run:
        assert [len(result.mean) for result in results] == [len(ys) for ys, _ in series]
        assert isinstance(results[-1].mean, jax.Array)


CALLS = {
    "run": kx.run,
    "smooth": kx.smooth,
    "run_batch": lambda method, model, ys, key: kx.run_batch(method, model, [ys, ys[::-1]], key=key),
    "forecast": lambda *arguments, key: kx.forecast(*arguments, steps=3, key=key),
    "prepared": lambda method, model, ys, key: kx.prepare(method, model, steps=20, key=key)(ys),
}
CASES = METHODS | {"all": kx.KCQF(512, "all"), "chunks": kx.CellKCQF(512, 32, block_size=40_000)}
PAIRS = [
    *(f"{name} run" for name in CASES),
    *(f"{name} smooth" for name in ("KCQF", "cells", "EKF", "particle", "all", "chunks")),
    *(f"{name} run_batch" for name in ("KCQF", "cells", "EKF")),
    *(f"{name} prepared" for name in ("KCQF", "cells")),
    "EKF forecast",
]


@pytest.mark.long_except("KCQF run", "EKF run_batch", "particle run")
@pytest.mark.parametrize("pair", PAIRS)
def test_padding_changes_no_result(pair, padded):
    name, call = pair.split()
    arguments = CASES[name], MODEL, YS
    assert_same(padded(CALLS[call], *arguments, key=KEY), CALLS[call](*arguments, key=KEY))


def test_padding_adds_nothing_to_a_likelihood_or_a_diagnosis_even_where_the_model_would_blow_up(padded):
    model = kx.Model(UNIT, lambda x, w, k, u: x + w + u / jnp.maximum(12 - k, 0), UNIT, lambda x, k, u: x, UNIT)
    arguments, inputs = (kx.EKF(), model, YS[:, 0]), np.arange(12.0)
    for call in (kx.log_likelihood, lambda *a, **o: kx.diagnose(*a, **o).residuals):
        np.testing.assert_allclose(padded(call, *arguments, inputs=inputs), call(*arguments, inputs=inputs), rtol=1e-5)


def test_noise_that_is_drawn_for_the_length_of_the_data_is_not_padded(padded):
    model = kx.Model(UNIT, lambda x, w, k, u: w, kx.noise.FractionalGaussian(0.8), lambda x, k, u: x, UNIT)
    arguments = kx.KCQF(64, 1), model, YS[:, 0]
    assert_same(padded(kx.run, *arguments, key=KEY), kx.run(*arguments, key=KEY), 0)


def test_a_parameter_in_a_closure_keeps_its_gradient(padded):
    def score(a):
        return kx.log_likelihood(
            kx.EKF(), kx.Model(0.0, lambda x, w, k, u: a + w, UNIT, lambda x, k, u: x, UNIT), [3.0]
        )

    assert padded(jax.grad(score), 1.0) == pytest.approx(1.0)
