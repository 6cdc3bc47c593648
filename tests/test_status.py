"""Trouble is flagged, leaves no NaN behind, and is explained."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx
from kcqf_jax import Status

from . import linear
from .linear import KEY, METHODS, assert_same

SYSTEM, MODEL = linear.scalar()
YS = SYSTEM.readings()[:, 0]


def with_reading(value):
    return np.where(np.arange(12) == 4, value, YS)


def walk(noise, transition=lambda x, w, k, u: x / 2 + w):
    return kx.Model(kx.Normal(std=1.0), transition, kx.Normal(std=1.0), lambda x, k, u: x, noise)


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_infinite_readings_and_fill_values_are_flagged_gaps(name):
    gap = kx.run(METHODS[name], MODEL, with_reading(np.nan), key=KEY)
    for value in (np.inf, -np.inf, 1e30, -1e300):
        with pytest.warns(kx.FilterWarning, match="BAD_READING at step 4"):
            estimate = kx.run(METHODS[name], MODEL, with_reading(value), key=KEY)
        assert np.flatnonzero(~estimate.ok).tolist() == [4]
        np.testing.assert_array_equal(estimate.mean, gap.mean)
    if name == "KCQF":
        assert_same(estimate[6:], kx.run(METHODS[name], MODEL, YS, key=KEY)[6:], 0)


@pytest.mark.long_except("KCQF-bounded", "particle-bounded", "cells-bounded")
@pytest.mark.parametrize(
    "noise, value", [(kx.Uniform(-3.0, 3.0), 50.0), (kx.Normal(std=1.0), 1e6)], ids=["bounded", "wild"]
)
@pytest.mark.parametrize(
    "method",
    [kx.KCQF(2000, 2), kx.KCQF(2000, "all"), kx.ParticleFilter(2000), kx.CellKCQF(2000)],
    ids=["KCQF", "all", "particle", "cells"],
)
def test_an_impossible_reading_gives_the_prior(method, noise, value):
    model = walk(noise)
    estimate = kx.run(method, model, with_reading(value), key=KEY)
    prior = kx.run(method, model, YS * np.nan if isinstance(method, kx.KCQF) else with_reading(np.nan), key=KEY)
    assert estimate.status[4] == Status.IMPOSSIBLE and not (estimate.status[6:] & Status.IMPOSSIBLE).any()
    np.testing.assert_allclose([estimate.mean[4], estimate.cov[4]], [prior.mean[4], prior.cov[4]], atol=1e-5)
    assert np.isfinite(estimate.cov).all()


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [kx.KCQF(20000, 2), kx.ParticleFilter(20000), kx.PGM(20000, 1), kx.CellKCQF(20000)],
    ids=["KCQF", "particle", "PGM", "cells"],
)
def test_trajectories_that_blow_up_spoil_nothing(method):
    """A third of them turn NaN or inf, by a noise that has no other effect."""

    def build(a):
        move = lambda x, w, k, u: (
            a * x + w[0] + jnp.where(k == 3, 0 * jnp.sqrt(w[1] + 1) + jnp.where(w[1] > 1, jnp.inf, 0), 0)
        )
        return kx.Model(
            kx.Normal(std=1.0), move, kx.Normal(jnp.zeros(2), var=[0.5, 1.0]), lambda x, k, u: x, kx.Normal(std=1.0)
        )

    estimate = kx.run(method, build(0.8), YS, key=KEY)
    assert estimate.ok[:3].all() and estimate.status[3] == Status.BLOWN_UP
    keys = linear.everything_so_far(YS[:, None]) if estimate.keys is None else estimate.keys
    linear.assert_within_monte_carlo_error(
        estimate, *SYSTEM.condition(YS, keys), inflation=1 if estimate.keys is not None else 2
    )


@pytest.mark.long
def test_when_every_trajectory_blows_up_the_numbers_stay_finite():
    model = walk(kx.Normal(std=1.0), lambda x, w, k, u: x**2 + 2)
    estimate = kx.run(kx.CellKCQF(100), model, YS, key=KEY)
    assert estimate.status[-1] & Status.BLOWN_UP and np.isfinite(estimate.cov).all()
    estimate = kx.run(kx.KCQF(100), model, YS, key=KEY)
    assert estimate.status[-1] == Status.BLOWN_UP | Status.IMPOSSIBLE and np.isfinite(estimate.cov).all()


def test_a_collapse_warns_once_with_steps_cause_and_cure():
    with pytest.warns(kx.FilterWarning) as caught:
        estimate = kx.run(METHODS["KCQF"], MODEL, with_reading(30.0), key=KEY)
    assert len(caught) == 1 and caught[0].filename == __file__
    for words in ("COLLAPSED at steps 4, 5", "fewer key readings", "more samples", "drifts", "ParticleFilter"):
        assert words in str(caught[0].message)
    assert estimate.ess[4] < 3 and "COLLAPSED at 2 of 12" in repr(estimate)
    with warnings.catch_warnings(action="error"):
        kx.run(METHODS["KCQF"], MODEL, YS, key=KEY)


@pytest.mark.parametrize("name", METHODS)
def test_coarse_data_name_float64(name):
    far = linear.model_of(1.0, 1.0, kx.Normal(var=1.0), kx.Normal(var=0.01), start=5.6e6)
    with pytest.warns(kx.FilterWarning, match="float64"):
        kx.run(METHODS[name], far, YS + 5.6e6, key=KEY)


@pytest.mark.long_except("KCQF", "EKF")
@pytest.mark.parametrize("name", ["KCQF", "cells", "EKF", "particle", "PGM"])
def test_an_invalid_traced_parameter_is_flagged(name):
    ok = jax.jit(
        lambda q, r: kx.run(METHODS[name], kx.systems.local_level(q=q, r=r, initial=kx.Normal(std=1.0)), YS, key=KEY).ok
    )
    assert ok(1.0, 1.0).all() and not ok(-1.0, 1.0).any() and not ok(1.0, -1.0).any()


def test_an_explosive_traced_ar_noise_is_flagged():
    ok = jax.jit(
        lambda a: (
            kx.run(
                METHODS["KCQF"], SYSTEM.model(kx.noise.AR(a, kx.Normal(std=1.0)), kx.Normal(std=1.0)), YS, key=KEY
            ).ok
        )
    )
    assert ok(0.5).all() and not ok(1.0).any() and not ok(1.1).any()
