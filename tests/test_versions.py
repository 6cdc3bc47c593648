"""The installed compiler is sound, and a user who has a faulty one is told."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest


@pytest.mark.parametrize("shape", [(3, 2, 20_000), (3, 5, 70_000)])
def test_a_large_sum_of_broadcast_terms_is_right(shape):
    def mix(matrix, values):
        return (matrix[:, :, None, None] * values[:, None]).sum(0)

    random = np.random.default_rng(0)
    matrix, values = random.normal(size=(3, 3)), random.normal(size=shape)
    np.testing.assert_allclose(jax.jit(mix)(matrix, values), mix(matrix, values), atol=1e-5)


def in_a_new_process(program):
    """The other tests compile with flags that hide some of these faults."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", program]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done


SUMS = """
import jax, jax.numpy as jnp, numpy as np

# jaxlib 0.10.2 gives the last rows the sums of others.
rows = np.random.default_rng(0).normal(size=(2**15 + 1, 3)).astype(np.float32)
lengths = jax.jit(jax.vmap(lambda row: jnp.sum((jnp.eye(3) @ row) ** 2)))(rows)
np.testing.assert_allclose(lengths, np.sum(rows**2, 1), rtol=1e-4)

# In jaxlib 0.11 the threads race, so it takes many calls to be sure.
total = jax.jit(lambda column: jnp.broadcast_to(column, (2, 1024, 1024)).sum())
assert {float(total(jnp.ones((1024, 1)))) for _ in range(1000)} == {2**21}
"""


@pytest.mark.long
def test_the_sums_that_faulty_releases_get_wrong():
    in_a_new_process(SUMS)


@pytest.mark.long
@pytest.mark.parametrize("version", ["0.10.1", "0.10.2", "0.11.0", "0.11.2", "0.12.0"])
def test_the_import_reports_the_jaxlibs_that_an_install_excludes_and_does_not_raise(version):
    dependencies = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = (line for line in dependencies if line.startswith("jaxlib"))
    said = in_a_new_process(f"import jax, jaxlib; jaxlib.version.__version__ = {version!r}; import kcqf_jax").stderr
    assert ("computes some large sums wrongly" in said) == (f"!={version}" in allowed) == (f'jax "{allowed}"' in said)
