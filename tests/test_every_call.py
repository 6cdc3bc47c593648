"""Every method through every call that it has, on one linear model, against exact conditioning."""

import jax
import numpy as np
import pytest

import kcqf_jax as kx

from . import linear
from .linear import KEY, assert_same
from .test_diagnostics import standardised_innovations

METHODS = linear.METHODS | {"CKF": kx.CKF()}
SYSTEM, MODEL = linear.vector()
YS = SYSTEM.readings(gaps=0.2)
YS[-2:] = np.nan
LOOKING_BACK = [name for name in METHODS if name != "PGM"]


def assert_near_exact(estimate, given):
    """Within five standard errors. Particles share ancestors, which about doubles theirs."""
    mean, cov = SYSTEM.condition(YS, given if estimate.keys is None else estimate.keys)
    tolerance = 1e-4 if estimate.ess is None else 5 * np.sqrt(2 / np.asarray(estimate.ess))[:, None]
    assert np.median(tolerance) < 0.75
    std = np.sqrt(np.einsum("kii->ki", cov))
    np.testing.assert_array_less(np.abs([estimate.mean - mean, estimate.std - std]).max(0), tolerance * std)


@pytest.mark.parametrize("name", METHODS)
def test_run_and_the_calls_that_must_repeat_it(name):
    method = METHODS[name]
    estimate = kx.run(method, MODEL, YS, key=KEY)
    assert_near_exact(estimate, linear.everything_so_far(YS))
    assert_same(kx.forecast(method, MODEL, YS[:-2], steps=2, key=KEY), estimate[-2:])
    keys = KEY if method.shares_samples else jax.numpy.stack([KEY, KEY])
    assert_same(kx.run_batch(method, MODEL, [YS[::-1], YS], key=keys)[1], estimate)
    state = kx.start(method, MODEL, key=KEY)
    for row, y in enumerate(YS):
        state, latest = kx.step(method, MODEL, state, y)
        assert_same(latest, estimate[row])
    if method.shares_samples:
        assert_same(kx.prepare(method, MODEL, steps=12, key=KEY)(YS), estimate)


@pytest.mark.parametrize("name", METHODS)
def test_log_likelihood_and_diagnose(name):
    """The KCQF's rest on its two keys, so for it only the first row is exact."""
    rows, method = slice(1 if name == "KCQF" else None), METHODS[name]
    diagnosis = kx.diagnose(method, MODEL, YS, key=KEY)
    assert_same(diagnosis.estimate, kx.run(method, MODEL, YS, key=KEY))
    errors = np.full(12, 1e-4) if diagnosis.estimate.ess is None else np.sqrt(2 / np.asarray(diagnosis.estimate.ess))
    exact = standardised_innovations(SYSTEM, YS)
    np.testing.assert_allclose(diagnosis.residuals[rows], exact[rows], atol=3 * errors[rows].max())
    terms = kx.log_likelihood(method, MODEL, YS, key=KEY, per_step=True)[rows]
    exact = SYSTEM.log_density(YS, linear.everything(YS[rows])[0])
    assert terms.sum() == pytest.approx(exact, abs=3 * float(np.linalg.norm(errors[rows])))


@pytest.mark.parametrize("name", LOOKING_BACK)
def test_smooth_and_sample_paths(name):
    assert_near_exact(kx.smooth(METHODS[name], MODEL, YS, key=KEY), linear.everything(YS))
    first_rows = np.where(np.arange(12)[:, None] < 2, YS, np.nan)  # few enough for the KCQF's paths to fit them all
    paths = np.asarray(kx.sample_paths(METHODS[name], MODEL, first_rows, n_paths=200, key=KEY))
    mean, cov = SYSTEM.condition(first_rows, linear.everything(first_rows))
    # The paths are 200 draws from at least 100 effective samples.
    np.testing.assert_array_less(
        abs(paths.mean(0) - mean), 5 * np.sqrt(np.einsum("kii->ki", cov) * (1 / 200 + 1 / 100))
    )
