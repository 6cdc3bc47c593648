"""What `infer` refuses, and what it holds against a result."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest

import kcqf_jax as kx
from kcqf_jax.engine.binding import bind
from kcqf_jax.inference import cores
from kcqf_jax.inference.checks import Filtering, Findings, Mixing
from kcqf_jax.inference.correction import Weights
from kcqf_jax.inference.matching import valid_example

from ..linear import KEY

WIDE = kx.Uniform(1.0, 9.0)


def level(params):
    return kx.systems.local_level(q=params["q"], r=params["r"])


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"prior": {"q": WIDE}}, r"KeyError\('r'\).*prior\['q'\] of shape \(\)"),
        ({"prior": {"q": WIDE, "r": WIDE, "s": WIDE}}, r"never uses prior\['s'\]"),
        ({"prior": {"q": WIDE, "r": 3.0}}, r"prior\['r'\] must be a distribution"),
        ({"prior": {"q": kx.Poisson(3.0), "r": WIDE}}, r"prior\['q'\] must be continuous"),
        ({"prior": {"q": kx.Bounded(1.0, 2.0), "r": WIDE}}, r"prior\['q'\] must have a density"),
        ({"prior": {"q": numpyro.ImproperUniform(numpyro.constraints.real, (), ())}}, r"prior\['q'\].*improper"),
        ({"prior": {"q": kx.Uniform(-9.0, -1.0), "r": WIDE}}, "build fails on its draws"),
        ({"prior": {}}, "prior must hold a distribution"),
        ({"sampler": "gibbs"}, "sampler must be one of"),
        ({"sampler": "nuts", "method": kx.ParticleFilter(9)}, "whose likelihood is noisy"),
        ({"correct": True}, "correct must be a filter"),
        ({"correct": kx.ParticleFilter(9, jitter=0.1)}, "correct must have an unbiased likelihood"),
        ({"draws": 0}, "draws"),
        ({"key": None}, "key is missing"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    given = {"method": kx.EKF(), "build": level, "prior": {"q": WIDE, "r": WIDE}, "ys": np.ones(5), "key": KEY}
    with pytest.raises((ValueError, TypeError), match=message):
        kx.infer(**given | changes)


def test_it_cannot_be_traced():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda ys: kx.infer(kx.EKF(), level, {"q": WIDE, "r": WIDE}, ys, key=KEY))(np.ones(5))


def test_a_leaf_whose_draws_are_often_invalid_is_named():
    draws = {"q": np.ones(16, np.float32), "r": np.linspace(-1, 1, 16, dtype=np.float32)}
    with pytest.warns(kx.FilterWarning, match=r"draws of prior\['r'\] give no model"):
        assert valid_example(level, draws)["r"] > 0


def walk(**changes):
    unit = kx.Normal(std=1.0)
    parts = {"initial": unit, "process_noise": unit, "measurement_noise": unit}
    return kx.Model(**parts | {"transition": lambda x, w, k, u: x + w, "measurement": lambda x, k, u: x} | changes)


@pytest.mark.parametrize(
    "method, changes, is_exact",
    [
        (kx.UKF(), {}, True),
        (kx.EKF(), {"initial_is_measured": True, "measurement_noise": kx.noise.AR([0.5], kx.Normal(std=1.0))}, True),
        (kx.Iterated(kx.EKF()), {"timed": True}, True),
        (kx.EKF(), {"measurement": lambda x, k, u: jnp.sin(x)}, False),
        (kx.EKF(), {"initial": kx.Uniform(0.0, 1.0)}, False),
        (kx.EKF(), {"process_noise": kx.Laplace(0.0, 1.0)}, False),
        (kx.EKF(update="density"), {"measurement_noise": kx.Laplace(0.0, 1.0)}, False),
        (kx.EKF(), {"measurement_noise": lambda x, k, u: kx.Normal(std=jnp.exp(x))}, False),
        (kx.EKF(2), {"measurement_noise": kx.noise.FractionalGaussian(hurst=0.8)}, False),
        (kx.ParticleFilter(9), {"measurement": lambda x, k, u: jnp.sin(x)}, True),
        (kx.ParticleFilter(9, n_keys=2), {"measurement_noise": kx.noise.FractionalGaussian(hurst=0.8)}, False),
        (kx.CellKCQF(64), {}, False),
    ],
)
def test_only_the_models_own_likelihood_counts_as_exact(method, changes, is_exact):
    assert method.has_exact_likelihood(bind(walk(**changes), 5, None), None) == is_exact


DRAWS = np.random.default_rng(0).normal(size=(4, 1000, 2))


def with_second(values):
    return {"mixing": Mixing.of(np.stack([DRAWS[..., 0], values], -1))}


@pytest.mark.parametrize(
    "changes, message",
    [
        (lambda: {"divergences": 3}, "3 of NUTS's trajectories diverged"),
        (lambda: with_second(DRAWS[..., 1] + [[0], [0], [0], [1]]), 'disagree on b,.*sampler="smc"'),
        (lambda: with_second(np.repeat(DRAWS[:, :50, 1], 20, 1)), "effective draws of b,"),
        (lambda: with_second(np.zeros((4, 1000))), "disagree on b,"),
        (lambda: {"filtering": Filtering(3.0, 0.0, kx.Status.OK)}, "too few particles.*about 900"),
        (lambda: {"filtering": Filtering(0.0, 0.2, kx.Status.SURPRISED)}, "flags 20% of the steps.*kx.diagnose"),
        (lambda: {"weights": Weights(0.05, 0.3, np.zeros(4))}, "uneven"),
        (lambda: {"weights": Weights(0.5, 0.9, np.zeros(4))}, "uneven"),
        (lambda: {"power": 0.2}, "only the power 0.2"),
        (lambda: {"evidence_error": 0.6}, "standard error of 0.6"),
    ],
)
def test_each_fault_is_told_with_what_to_try(changes, message):
    filtering, weights = Filtering(1.0, 0.02, kx.Status.SURPRISED), Weights(0.5, 0.3, np.zeros(4))
    healthy = Findings("nuts", ["a", "b"], Mixing.of(DRAWS), np.ones(2, bool), 0, filtering, 100, weights, 1.0, 0.1)
    assert not healthy.problems()
    assert re.search(message, " ".join(dataclasses.replace(healthy, **changes()).problems()))


@pytest.mark.parametrize("count", [1, 3, 4])
def test_any_number_of_cores_gives_the_same_in_the_callers_precision(count, monkeypatch, float64):
    monkeypatch.setattr(cores, "core_count", lambda: count)
    values = 1 + 1e-12 * np.arange(8)
    np.testing.assert_array_equal(cores.OnCores(jax.jit(lambda shared, part: shared * part))(values, 2.0), 2 * values)
