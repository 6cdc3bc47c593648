"""The README, the docs, the examples and the package as a user gets it."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def names_of(page):
    """Run a page's code, and return what it defines."""
    names = {"__name__": "manual"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.S):
        exec(compile(block, str(page), "exec"), names)
    return names


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.optimised] * (page.stem == "tutorial")) for page in PAGES],
)
def test_every_code_block_runs_and_every_link_leads_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cache = jax.config.jax_compilation_cache_dir
    names_of(page)
    jax.config.update("jax_compilation_cache_dir", cache)  # one page shows how to set it
    plt.close("all")
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def public_objects():
    for path in ("", ".noise", ".parts", ".metrics", ".plot", ".systems", ".method"):
        module = importlib.import_module(f"kcqf_jax{path}")
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield name, value


def test_every_public_name_documents_its_arguments_and_its_result():
    for name, value in public_objects():
        text = value.__doc__ or ""
        assert ">>> " in text, f"{name} has no example"
        assert inspect.isclass(value) or "Returns:" in text, f"{name} does not say what it returns"
        if name not in ("Status", "FilterWarning", "Draws"):  # users never make these
            for argument in inspect.signature(value).parameters:
                assert re.search(rf"^ +{argument}: ", text, flags=re.M), f"{name} does not describe {argument}"


@pytest.mark.long
def test_every_docstrings_example_runs():
    names, runner = names_of(ROOT / "docs" / "reference.md"), doctest.DocTestRunner(verbose=False)
    for name, value in public_objects():
        runner.run(doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, None))
        plt.close("all")
    assert runner.failures == 0 and runner.tries >= len(list(public_objects()))


def test_the_gallery_shows_every_example():
    shown = set(re.findall(r"examples/(\w+)\.py", (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")))
    assert shown == {path.stem for path in (ROOT / "examples").glob("*.py")} - {"common"}


@pytest.mark.long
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
