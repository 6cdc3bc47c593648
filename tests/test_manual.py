"""The README, the docs, the examples and the package as a user gets it."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_code_block_runs_and_every_link_leads_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", text, flags=re.S):
        exec(compile(block, str(page), "exec"), names)
    plt.close("all")
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / target).exists(), target


def test_the_wheel_works_outside_the_checkout_without_the_extras(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path)
    program = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "pandas", "tqdm"]))
import jax
before = dict(jax.config.values)
import kcqf_jax as kx
print(kx.__file__, kx.run(kx.EKF(), kx.systems.local_level(), kx.systems.nile_flow()[1]))
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and str(tmp_path) in done.stdout and "all ok" in done.stdout, done.stderr
