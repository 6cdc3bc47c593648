"""Online states and prepared filters that commit 6d1d6b7 saved open whole, and go on as they did there."""

import io
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

from .saved_filters import PREPARED, READINGS, SAVED_AFTER, STATES, prepare, start, step_through

FOLDER = Path(__file__).parent / "format_2"
OTHER_KEY = jax.random.key(1)  # so that nothing which is compared can come from the object that is filled


def opened(name, make):
    file = io.BytesIO((FOLDER / f"{name}.eqx").read_bytes())
    loaded = eqx.tree_deserialise_leaves(file, eqx.filter_eval_shape(make, name, OTHER_KEY))
    assert file.read() == b""
    return loaded


def assert_as_released(name, estimate):
    with np.load(FOLDER / "results.npz") as released:
        np.testing.assert_array_equal(estimate.status, released[f"{name} status"])
        for field in ("mean", "cov"):
            np.testing.assert_allclose(getattr(estimate, field), released[f"{name} {field}"], rtol=1e-3, atol=1e-4)


@pytest.mark.long_except("ekf", "particle", "kcqf", "cells")
@pytest.mark.parametrize("name", STATES)
def test_a_saved_state_goes_on(name):
    assert_as_released(name, step_through(name, opened(name, start), slice(SAVED_AFTER, None))[1])


@pytest.mark.long_except("prepared_cells")
@pytest.mark.parametrize("name", PREPARED)
def test_a_saved_prepared_filter_gives_what_it_gave(name):
    assert_as_released(name, opened(name, prepare)(READINGS))
