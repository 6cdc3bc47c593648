"""Our own primitives and jaxprs are in use where they can be, and their plain forms give the same results."""

import ast
import dataclasses
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax._support import extensions, forms
from kcqf_jax._support.extensions import plain

from . import linear
from .linear import KEY

ROOT = Path(__file__).parents[1]
# A JAX whose primitives work in another way, and whose jaxprs have another form.
BROKEN = """
import jax, equinox, optax, jax.extend.core as core
core.Primitive = core.Literal = None
"""


def results():
    """Of calls that between them need every extension, with second derivatives and in the GPU's form."""
    model, found = kx.Model(**vars(linear.scalar()[1]) | {"initial_is_measured": True}), []
    ys = jnp.asarray(np.random.default_rng(0).normal(size=(2, 6)), float).at[:, 2].set(jnp.nan)
    heavy = kx.Model(**vars(model) | {"measurement_noise": lambda predicted, k, u: kx.StudentT(4.0, 0.0, 1.0)})

    def score(method, model):
        return lambda scale: kx.log_likelihood(method, model, scale * jnp.nan_to_num(ys), key=KEY, batched=True).sum()

    found.append(jax.jit(jax.hessian(score(kx.EKF(), model)))(1.0))
    for method, own in [(kx.EKF(update="density"), heavy), (kx.ParticleFilter(64), model), (kx.CellKCQF(64, 4), model)]:
        found.append(jax.jit(jax.value_and_grad(score(method, own)))(1.0))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forms, "CPU", dataclasses.replace(forms.GPU, platforms=("cpu",)))
        score = lambda model: kx.log_likelihood(kx.KCQF(65, 2, same_gaps=True), model, ys, key=KEY, batched=True).sum()
        found.append(jax.jit(jax.value_and_grad(score))(model))
    return jax.tree.leaves(jax.tree.map(np.asarray, found))


def functions_in_use():
    return {name: getattr(extensions, name) is getattr(plain, name) for name in extensions.__all__}


def test_the_fast_forms_are_in_use():
    assert not any(functions_in_use().values())


def test_only_the_extensions_make_primitives_or_read_jaxprs():
    for path in (ROOT / "kcqf_jax").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}
        allowed = {"make_jaxpr"} if path.parent.name == "intervals" else set()  # which reads them by public means
        assert "extensions" in path.parts or not names & {"Primitive", "make_jaxpr", "eval_jaxpr", "_src"} - allowed, (
            path
        )


@pytest.mark.long
def test_a_jax_that_breaks_the_extensions_gives_the_same_results(tmp_path):
    program = f"""{BROKEN}
import pickle, sys
from tests.test_extensions import functions_in_use, results
pickle.dump((functions_in_use(), results()), open(sys.argv[1], "wb"))
"""
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-c", program, tmp_path / "results"]
    done = subprocess.run(
        command, cwd=ROOT, env=environment | {"KCQF_JAX_PLAIN": "recording"}, capture_output=True, text=True
    )
    assert done.returncode == 0 and "This JAX cannot run 'substitution'" in done.stderr, done.stderr[-3000:]
    are_plain, found = pickle.loads((tmp_path / "results").read_bytes())
    assert all(are_plain.values()), are_plain
    for got, wanted in zip(found, results(), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=2e-3, atol=2e-4)
