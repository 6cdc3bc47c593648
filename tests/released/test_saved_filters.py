"""Online states and prepared filters that commits 6d1d6b7 and d6ceb1b saved open whole, and go on as they did."""

import io

import equinox as eqx
import jax
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax._support.trees import updated

from .saved_filters import (
    CONVERTED,
    PREPARED,
    SAVED_AFTER,
    STATES,
    folder_of,
    prepare,
    readings_for,
    start,
    step_through,
)

FOLDER = folder_of("ekf")
OTHER_KEY = jax.random.key(1)  # so that nothing which is compared can come from the object that is filled


def opened(name, make):
    file = io.BytesIO((folder_of(name) / f"{name}.eqx").read_bytes())
    load = kx.load if name in CONVERTED else eqx.tree_deserialise_leaves
    loaded = load(file, eqx.filter_eval_shape(make, name, OTHER_KEY))
    assert file.read() == b""
    return loaded


def assert_as_released(name, estimate):
    with np.load(folder_of(name) / "results.npz") as released:
        np.testing.assert_array_equal(estimate.status, released[f"{name} status"])
        for field in ("mean", "cov"):
            np.testing.assert_allclose(getattr(estimate, field), released[f"{name} {field}"], rtol=1e-3, atol=1e-4)


@pytest.mark.long_except("ekf", "particle", "kcqf", "cells")
@pytest.mark.parametrize("name", [name for name in STATES if name != "kcqf_many"])
def test_a_saved_state_goes_on(name):
    method = STATES[name][0]
    method = updated(method, rotate=False) if isinstance(method, kx.EnKF) else method  # as it was then
    assert_as_released(name, step_through(name, opened(name, start), slice(SAVED_AFTER, None), method)[1])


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


def test_load_refuses_a_file_with_other_arrays_than_like(tmp_path):
    plain = kx.systems.local_level()
    eqx.tree_serialise_leaves(tmp_path / "heavy", kx.Model(**vars(plain) | {"measurement_noise": kx.StudentT(4, 0, 3)}))
    eqx.tree_serialise_leaves(tmp_path / "both", (plain, plain))
    eqx.tree_serialise_leaves(tmp_path / "plain", plain)
    (tmp_path / "empty.eqx").touch()
    for name, like, cause in [
        ("heavy", plain, "more arrays"),
        ("plain", (plain, plain), "cut short"),
        ("empty", plain, "empty"),
    ]:
        with pytest.raises(ValueError, match=cause):
            kx.load(tmp_path / name, like)
    with (tmp_path / "both.eqx").open("rb") as file:
        with pytest.warns(kx.FilterWarning, match="more arrays"):
            kx.load(file, plain)
        assert eqx.tree_equal(kx.load(file, plain), plain)
