"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "kcqf_jax"
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
FAMILIES = "kcqf cells kalman particles enkf bounds"


def imported_by(parts):
    """The modules of the package that this one imports, for type checking too."""
    for node in ast.walk(MODULES[parts]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*parts[: -node.level], *(node.module.split(".") if node.module else []))
            for alias in node.names:
                options = [(*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")]
                yield next(option for option in options if option in MODULES)


def test_imports_point_one_way():
    layers = [
        "__init__",
        "plot",
        "inference",
        "metrics systems learning diagnostics allan verification",
        "parts",
        "drivers",
        "data",
        "health",
        "particles",  # one of its proposals is built on the Kalman smoother
        FAMILIES.replace("particles", ""),
        "ensemble",
        "readings",
        "kernels method intervals",
        "record sets",
        "estimate",
        "posterior engine",
        "status",
        "model",
        "observation continuous",
        "noise",
        "distributions",
        "_support",
    ]
    depth = {name: i for i, layer in enumerate(layers) for name in layer.split()}
    for parts in MODULES:
        for target in imported_by(parts):
            assert target[0] == parts[0] or depth[target[0]] > depth[parts[0]], f"{parts} imports {target}"
            assert parts[0] != "kernels" or target[0] in ("kernels", "_support"), f"{parts} imports {target}"


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter({parts: set(imported_by(parts)) for parts in MODULES}).prepare()


def test_no_filter_sets_a_status_bit_itself():
    for parts, module in MODULES.items():
        if parts[0] in (*FAMILIES.split(), "ensemble", "readings", "kernels"):
            assert not any(isinstance(node, ast.Name) and node.id == "Status" for node in ast.walk(module)), parts


@pytest.mark.long
def test_arrays_have_their_annotated_shapes():
    done = subprocess.run([sys.executable, "-m", "tests.shapes"], cwd=PACKAGE.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]
