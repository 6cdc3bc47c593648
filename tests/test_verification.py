"""`verify` measures what a grid filter would, and passes nothing that it has not measured."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from benchmarks.exact import scalar_grid_filter

from .linear import KEY

N, GRID, YS = kx.Normal, np.linspace(-4, 4, 2001), np.array([8.1, 7.9, 8.0])


def walk(x, w, k, u):
    return x + w


CUBE = kx.Model(N(1.0, std=0.5), walk, N(std=0.1), lambda x, k, u: x**3, N(std=0.3))


@pytest.mark.long
def test_it_reports_the_grids_figures_and_names_a_method_that_passes():
    moves, likelihoods = stats.norm.pdf(GRID[:, None] - GRID, 0, 0.1), stats.norm.pdf(YS[:, None], GRID**3, 0.3)
    mean, std, total = scalar_grid_filter(GRID, stats.norm.pdf(GRID, 1, 0.5), moves, likelihoods, smoothed=True)
    found = kx.verify(kx.EKF(), CUBE, YS, key=KEY)
    assert found.settled and not found.ok and "Use kx.Iterated(kx.EKF())" in found.advice
    np.testing.assert_array_less(np.abs(found.reference.mean - mean) / std, 5 * found.reference_error)
    # A standard deviation's relative error is below a mean's.
    own, rough = found.estimate, {"rel": 5 * found.reference_error}
    assert found.mean_error == pytest.approx(float(np.max(np.abs(own.mean - mean) / std)), **rough)
    assert found.std_ratio == pytest.approx(float(np.max(own.std / std)), **rough)
    assert found.log_likelihood_error == pytest.approx(float(own.log_likelihood.sum() - total), abs=0.1)
    assert "not ok" in str(found) and len(kx.plot.verification(found)[0].lines) == 2
    plt.close("all")
    mended = kx.verify(kx.Iterated(kx.EKF()), CUBE, YS, key=KEY)
    assert mended.ok and not mended.advice and mended.mean_error < 0.2


@pytest.mark.long
def test_a_reference_that_has_not_settled_passes_nothing():
    """On a linear model the EKF is exact."""
    model, flow = kx.systems.local_level(), kx.systems.nile_flow()[1][:20]
    found = kx.verify(kx.EKF(), model, flow, key=KEY, smoothed=False, max_samples=16, reference=kx.ParticleFilter)
    assert not (found.settled or found.ok) and "max_samples=16" in found.advice and "no verdict" in str(found)
    assert kx.verify(kx.EKF(), model, flow, key=KEY, smoothed=False).ok


@pytest.mark.long
def test_a_peak_that_the_smoother_misses_is_not_missed_by_the_reference():
    """The sign is never read. Guided particles would agree with the method, and with each other."""
    model = kx.Model(N(0.1, std=2.0), walk, N(std=0.1), lambda x, k, u: x**2, N(std=0.1))
    found = kx.verify(kx.Iterated(kx.EKF()), model, [4.0, 4.1, 3.9], key=KEY)
    assert found.settled and not found.ok and found.std_ratio < 0.1 and "Use kx.ParticleFilter(" in found.advice
    assert found.log_likelihood_error == pytest.approx(-np.log(1 + np.exp(-0.1)), abs=0.2)


@pytest.mark.long
def test_a_filter_that_forgets_fails_on_a_batch_with_names_and_angles():
    model = kx.Model(
        {"heading": N(3.0, std=0.5), "known": 2.0},
        lambda x, w, k, u: x | {"heading": x["heading"] + w},
        N(std=0.02),
        lambda x, k, u: x["heading"],
        kx.Wrapped(N(std=0.5)),
        angles=["heading"],
    )
    options = {"key": KEY, "batched": True, "smoothed": False}
    ys = kx.simulate(model, 20, runs=3, key=KEY).measurements
    found = kx.verify(kx.KCQF(4096, 1), model, ys, **options)
    assert found.settled and not found.ok and "key readings" in found.advice and found.mean_errors.shape == (3, 20, 2)
    assert kx.verify(kx.KCQF(4096, "all"), model, ys, **options).ok


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="tolerance must be positive"):
        kx.verify(kx.EKF(), CUBE, YS, key=KEY, tolerance=0)
    with pytest.raises(TypeError, match="reference must be a function"):
        kx.verify(kx.EKF(), CUBE, YS, key=KEY, reference=kx.ParticleFilter(10))
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda ys: kx.verify(kx.EKF(), CUBE, ys, key=KEY))(jnp.asarray(YS))


@pytest.mark.long
def test_a_noise_that_the_particle_filter_would_approximate_gets_the_kcqf_as_its_reference():
    """With as many keys as rows the EKF is exact, and with one it forgets that every other error is alike."""
    errors = kx.noise.GaussianProcess(lambda i, j: 0.9 * ((i - j) % 2 == 0) + 0.1 * (i == j), steps=4)
    model, ys = kx.Model(N(std=1.0), walk, N(std=0.3), lambda x, k, u: x, errors), [1.0, -1.0, 2.0, 0.0]
    exact, forgetful = (kx.verify(kx.EKF(keys), model, ys, key=KEY, tolerance=0.2) for keys in (4, 1))
    assert exact.ok and "KCQF" in exact.reference_method and forgetful.settled and not forgetful.ok
