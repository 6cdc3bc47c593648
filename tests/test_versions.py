"""The installed compiler is sound, and a user who has the faulty one is told."""

import subprocess
import sys

import jax
import jaxlib
import numpy as np
import pytest


@pytest.mark.parametrize("shape", [(3, 2, 20_000), (3, 5, 70_000)])
def test_a_large_sum_of_broadcast_terms_is_right(shape):
    def mix(matrix, values):
        return (matrix[:, :, None, None] * values[:, None]).sum(0)

    random = np.random.default_rng(0)
    matrix, values = random.normal(size=(3, 3)), random.normal(size=shape)
    np.testing.assert_allclose(jax.jit(mix)(matrix, values), mix(matrix, values), atol=1e-5)


@pytest.mark.parametrize("faulty", [True, False])
def test_the_import_reports_only_the_faulty_jaxlib_and_does_not_raise(faulty):
    version = "0.10.2" if faulty else jaxlib.__version__
    program = f"import jax, jaxlib; jaxlib.version.__version__ = {version!r}; import kcqf_jax"
    done = subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ("computes some large sums wrongly" in done.stderr) == faulty
