"""What was released keeps working. Lines may be added to interface.txt, and none may change."""

import functools
import inspect
import io
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import kcqf_jax as kx
import kcqf_jax.method

from .models import released_models

HERE = Path(__file__).parent


def parameters_of(function):
    if inspect.isclass(function) and not issubclass(function, tuple):
        function = function.__init__
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def test_every_released_name_takes_its_released_arguments():
    for line in (HERE / "interface.txt").read_text().splitlines():
        path, callable_, arguments = line.partition("(")
        *owners, name = path.split(".")
        owner = functools.reduce(getattr, owners, kx)
        assert hasattr(owner, name) or name in owner.__dataclass_fields__, line
        if not callable_:
            continue
        released = parameters_of(eval(f"lambda {arguments[:-1]}: None"))
        current = {p.name: p for p in parameters_of(getattr(owner, name))}
        positional = [p.name for p in released if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert list(current)[: len(positional)] == positional, line
        for old in released:
            new = current.pop(old.name)
            assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD), line
            assert old.default is old.empty or new.default == old.default, line
        assert all(added.default is not added.empty for added in current.values()), line


def test_the_released_tuples_keep_their_fields():
    assert kx.Fit._fields == ("params", "losses", "skipped")
    assert kx.Simulation._fields == ("states", "measurements", "initial")


def test_the_status_bits_keep_their_values():
    names = ["COLLAPSED", "IMPOSSIBLE", "BLOWN_UP", "BAD_READING", "COARSE", "KEY_DROPPED", "PAST_END", "NOT_FINITE"]
    assert [kx.Status[name] for name in ["OK", *names]] == [0, 1, 2, 4, 8, 16, 32, 64, 128]


def test_saved_models_open_whole():
    """format_1.eqx holds `released_models(1.5)`, as commit 0ab761f saved them."""
    file = io.BytesIO((HERE / "format_1.eqx").read_bytes())
    loaded, expected = eqx.tree_deserialise_leaves(file, released_models(1.0)), released_models(1.5)
    assert file.read() == b""
    for ours, saved in zip(*(jax.tree.leaves(eqx.filter(m, eqx.is_array)) for m in (loaded, expected)), strict=True):
        assert ours.shape == saved.shape and np.asarray(ours) == pytest.approx(np.asarray(saved), rel=1e-6)
