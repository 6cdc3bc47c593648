"""Online states and prepared filters that commit 6d1d6b7 saved open whole, and go on as they did there."""

import io
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import kcqf_jax as kx

from .saved_filters import CONVERTED, PREPARED, SAVED_AFTER, STATES, prepare, readings_for, start, step_through

FOLDER = Path(__file__).parent / "format_2"
OTHER_KEY = jax.random.key(1)  # so that nothing which is compared can come from the object that is filled


def opened(name, make):
    file = io.BytesIO((FOLDER / f"{name}.eqx").read_bytes())
    load = kx.load if name in CONVERTED else eqx.tree_deserialise_leaves
    loaded = load(file, eqx.filter_eval_shape(make, name, OTHER_KEY))
    assert file.read() == b""
    return loaded


def assert_as_released(name, estimate):
    with np.load(FOLDER / "results.npz") as released:
        np.testing.assert_array_equal(estimate.status, released[f"{name} status"])
        for field in ("mean", "cov"):
            np.testing.assert_allclose(getattr(estimate, field), released[f"{name} {field}"], rtol=1e-3, atol=1e-4)


@pytest.mark.long_except("ekf", "particle", "kcqf", "cells")
@pytest.mark.parametrize("name", [name for name in STATES if name != "kcqf_many"])
def test_a_saved_state_goes_on(name):
    assert_as_released(name, step_through(name, opened(name, start), slice(SAVED_AFTER, None))[1])


@pytest.mark.long
def test_a_state_with_a_longer_window_goes_on_as_if_it_had_always_had_todays():
    resumed = step_through("kcqf_many", opened("kcqf_many", start), slice(SAVED_AFTER, None))[1]
    unbroken = step_through("kcqf_many", start("kcqf_many"), slice(None))[1][SAVED_AFTER:]
    np.testing.assert_array_equal(resumed.keys, unbroken.keys)
    np.testing.assert_allclose(resumed.mean, unbroken.mean, atol=1e-4)


@pytest.mark.long_except("prepared_cells")
@pytest.mark.parametrize("name", PREPARED)
def test_a_saved_prepared_filter_gives_what_it_gave(name):
    assert_as_released(name, opened(name, prepare)(readings_for(name)))


def test_load_opens_a_file_by_name_and_refuses_another_form():
    like = eqx.filter_eval_shape(start, "ekf")
    assert eqx.tree_equal(kx.load(FOLDER / "ekf", like), opened("ekf", start))
    with pytest.raises(ValueError, match=r"like must have the form of what was saved, but like.carry.mean is float32"):
        kx.load(FOLDER / "ukf_memory.eqx", like)
