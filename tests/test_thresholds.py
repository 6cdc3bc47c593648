"""Where the code changes with a size, both sides give the exact answer, and docs/thresholds.md says where that is.

Each case runs at one small size, with its limits first far above that size and then below it. The limits note the
comparisons that they take part in, so a case that never reaches one of them fails.
"""

import ast
import importlib
import operator
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax._support import forms

from . import linear
from .linear import KEY
from .test_forms import in_form
from .test_layout import MODULES

STEPS, STDS = 6, np.linspace(1.5, 3, 5)
SENSORS = np.random.default_rng(0).normal(size=(5, 2))


def independent():
    system = linear.Linear(linear.A2, SENSORS, linear.white(linear.Q2, STEPS), linear.white(np.diag(STDS**2), STEPS))
    return system, system.model(kx.Normal(jnp.zeros(2), cov=linear.Q2), kx.Normal(0.0, std=STDS))


def lasting():
    errors = np.kron(linear.autoregressive([0.6], 1.0, STEPS), np.eye(2))
    system = linear.Linear(linear.A2, linear.H2, linear.white(linear.Q2, STEPS), errors)
    return system, system.model(kx.Normal(jnp.zeros(2), cov=linear.Q2), kx.noise.AR([0.6], kx.Normal([0, 0], std=1.0)))


def correlated():
    return linear.vector(STEPS)


def watched(value, outcomes):
    def noting(compare):
        return lambda limit, size: (outcomes.add((compare, result := compare(int(limit), size))), result)[1]

    comparisons = {
        f"__{compare.__name__}__": noting(compare) for compare in (operator.lt, operator.le, operator.gt, operator.ge)
    }
    return type("Watched", (int,), comparisons)(value)


KCQF, CELLS = kx.KCQF(16384, 3), kx.CellKCQF(16384, 64)
CASES = {
    "EKF, many channels": (kx.EKF(), independent, forms.CPU, "MOST_DENSE_CHANNELS _MOST_OUTER_PRODUCTS"),
    "UKF, memory": (kx.UKF(), lasting, forms.CPU, "_FEWEST_FOR_SPARE_COLUMNS _MOST_UNROLLED MANY_ENTRIES"),
    "parallel": (kx.EKF(parallel=True), independent, forms.CPU, "_MOST_FUSED_PRODUCTS MOST_DENSE_CHANNELS"),
    "particles": (kx.ParticleFilter(16384), correlated, forms.GPU, "MOST_FUSED_COMPONENTS _LONGEST_SLICED_STRIDE"),
    "PGM": (kx.PGM(16384, 1), independent, forms.CPU, "MOST_DENSE_CHANNELS"),
    "EnKF": (kx.EnKF(16384), lasting, forms.CPU, "MANY_ENTRIES _MOST_NUDGED_ALONE"),
    "KCQF": (
        KCQF,
        independent,
        forms.CPU,
        "MOST_UNROLLED_KEYS MOST_DENSE_CHANNELS _MOST_RANKING_ROUNDS _MOST_ADDED_IN_SEQUENCE",
    ),
    "KCQF, streamed": (
        kx.KCQF(16384, 3, block_size=2**15),
        lasting,
        forms.CPU,
        "MOST_UNROLLED_KEYS _MOST_COMPARISONS _MOST_SEPARATE_WRITES",
    ),
    "KCQF on a GPU": (KCQF, correlated, forms.GPU, "MOST_FUSED_COMPONENTS"),
    "KCQF on a TPU": (KCQF, correlated, forms.TPU, "_MOST_PICKED_BY_PRODUCT"),
    "cells": (
        CELLS,
        correlated,
        forms.CPU,
        "_MOST_UNROLLED_FEATURES _MOST_SEPARATE_SUMS _MOST_UNROLLED_READINGS _MOST_WRITTEN_PAIRS",
    ),
    "cells, many channels": (CELLS, independent, forms.GPU, "MOST_DENSE_CHANNELS _MOST_FUSED_TERMS"),
}


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name", CASES)
def test_both_sides_of_a_limit_are_exact(name, monkeypatch):
    method, make, form, limits = CASES[name]
    (system, model), outcomes = make(), {limit: set() for limit in limits.split()}
    ys = system.readings(gaps=0.2)
    for value in (2**20, 1):
        for module in [module for path, module in sys.modules.items() if path.startswith("kcqf_jax.")]:
            for limit in outcomes.keys() & vars(module).keys():
                monkeypatch.setattr(module, limit, watched(value, outcomes[limit]))
        estimate = in_form(form, lambda: kx.run(method, model, ys, key=KEY))
        mean, cov = system.condition(ys, linear.everything_so_far(ys) if estimate.keys is None else estimate.keys)
        # Five standard errors, where the weights and the rows before leave a tenth of the samples.
        std, tolerance = np.sqrt(np.einsum("kii->ki", cov)), 5 * 1638**-0.5 if method.random else 1e-3
        np.testing.assert_array_less(np.abs([estimate.mean - mean, estimate.std - std]) / std, tolerance)
        assert estimate.ok.all()
    for limit, found in outcomes.items():
        assert any((compare, not result) in found for compare, result in found), limit


def test_every_limit_that_the_code_compares_with_is_in_the_manual():
    page = (Path(__file__).parents[1] / "docs" / "thresholds.md").read_text(encoding="utf-8")
    for parts, tree in MODULES.items():
        module = importlib.import_module(".".join(["kcqf_jax", *parts]).removesuffix(".__init__"))
        compared = (node for test in ast.walk(tree) if isinstance(test, ast.Compare) for node in ast.walk(test))
        for name in {node.id for node in compared if isinstance(node, ast.Name) and node.id.isupper()}:
            if type(value := getattr(module, name, None)) is int:
                assert f"`{name}` = {value:,}" in page, f"{name} of {module.__name__}"
