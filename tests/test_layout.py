"""The package keeps the shape that docs/architecture.md describes."""

import ast
import collections
from pathlib import Path

import jax.numpy as jnp
import jaxtyping
import pytest

from kcqf_jax.kcqf.quotient import integrate

PACKAGE = Path(__file__).parents[1] / "kcqf_jax"
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def test_imports_point_one_way():
    layers = [
        "__init__",
        "plot",
        "metrics systems learning diagnostics allan",
        "drivers",
        "kcqf cells filters",
        "method",
        "estimate innovation",
        "posterior engine",
        "status",
        "model",
        "noise",
        "distributions",
        "_support",
    ]
    depth = {name: i for i, layer in enumerate(layers) for name in layer.split()}
    for parts, module in MODULES.items():
        for node in ast.walk(module):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for target in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert depth[target.split(".")[0]] > depth[parts[0]], f"{parts} imports {target}"


def test_no_two_functions_or_classes_share_a_name():
    names = collections.Counter(
        node.name
        for module in MODULES.values()
        for node in module.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_tests_check_annotated_shapes():
    with pytest.raises(jaxtyping.TypeCheckError, match="states"):
        integrate(jnp.zeros((2, 5)), jnp.zeros((3, 1)))
