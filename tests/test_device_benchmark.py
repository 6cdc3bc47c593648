"""The command for a GPU, on the CPU at small sizes."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import kcqf_jax as kx
from benchmarks.census.cases import MAIN
from benchmarks.device import checking, plain, timing

from .linear import KEY

pytestmark = pytest.mark.long


@pytest.mark.optimised
@pytest.mark.parametrize("name", ["EKF", "KCQF"])
def test_the_check_tells_a_wrong_result_from_a_right_one(name):
    ys = checking.readings()[1]
    (mean, std, gradient, status), expected = checking.program(name)(ys, KEY), checking.exact(ys)
    assert checking.disagreement(name, (mean, std, gradient, status), expected) < 1
    for wrong in [(mean + std / 5, std, gradient), (mean * np.nan, std, gradient), (mean, std, gradient + 0.2)]:
        assert not checking.disagreement(name, (*wrong, status), expected) < 1


@pytest.mark.optimised
@pytest.mark.parametrize("number, most", [(1, 4.9), (4, 5.2), (6, 4.9), (7, 0.5)])
def test_the_plain_forms_filter(number, most):
    """On example A the exact filter's error is 4.5 by this measure, and the prior's 9.2. A raw reading's is 1."""
    case = timing.shrunk(list(MAIN.values())[number])
    states, ys = timing.simulated(case)
    assert timing.measured(case, timing.plain_form(case), states, ys, KEY)[1] < most


@pytest.mark.optimised
def test_the_plain_gradient_is_the_kcqfs():
    ys = np.array([[0.5, 4.0, 1.0]], np.float32)  # so few that every reading is a key
    ours = jax.grad(
        lambda v: kx.log_likelihood(kx.KCQF(2**17, 3), kx.systems.example_a(q=v[0], r=v[1]), ys[0], key=KEY)
    )
    np.testing.assert_allclose(plain.kcqf_gradient(ys, KEY, 2**17), jax.jit(ours)(np.array(plain.A)), atol=0.03)


@pytest.mark.parametrize("seconds, code", [(400, 0), (0.1, 2)])
def test_the_command_writes_its_table_and_keeps_its_time_limit(tmp_path, seconds, code, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    absent = "import sys, runpy; sys.modules.update(dict.fromkeys(['narwhals', 'pandas', 'tabulate']))"
    program = f"{absent}; runpy.run_module('benchmarks.device', run_name='__main__')"
    options = ["--small", "--only", "parallel", "--seconds", str(seconds), "--out", tmp_path / "table.md"]
    done = subprocess.run([sys.executable, "-c", program, *options], cwd=Path(__file__).parents[1], capture_output=True)
    assert done.returncode == code, done.stderr
    if code == 0:
        table = (tmp_path / "table.md").read_text()
        assert "| `EKF(parallel=True)`" in table and "1 of 8 filters" in table
