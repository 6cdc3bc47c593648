"""A Gaussian filter says where a function bends too much for its line."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from benchmarks import flags
from benchmarks.exact import scalar_grid_filter

from ..linear import KEY

N, NONLINEAR, GRID = kx.Normal, kx.Status.NONLINEAR, np.linspace(-4, 4, 2001)


def walk(x, w, k, u):
    return x + w


def cubed(x, k, u):
    return x**3


def itself(x, k, u):
    return x


CUBE, YS = kx.Model(N(1.0, std=0.5), walk, N(std=0.02), cubed, N(std=0.3)), np.full(40, 8.0)


@pytest.mark.long_except("EKF")
@pytest.mark.parametrize("name", ["EKF", "UKF"])
def test_an_update_that_a_bend_has_spoilt_is_flagged_until_it_has_faded(name):
    moves, likelihoods = stats.norm.pdf(GRID[:, None] - GRID, 0, 0.02), stats.norm.pdf(YS[:, None], GRID**3, 0.3)
    mean, std, _ = scalar_grid_filter(GRID, stats.norm.pdf(GRID, 1, 0.5), moves, likelihoods)
    with pytest.warns(kx.FilterWarning, match="NONLINEAR at steps 0, .*Iterated"):
        estimate = kx.run(getattr(kx, name)(), CUBE, YS)
    far_off = np.abs(estimate.mean - mean) > std
    assert far_off[0] and not (far_off & estimate.ok).any() and estimate.ok[-1]


@pytest.mark.long
def test_the_flag_is_the_same_online_and_in_parallel_and_iterating_clears_it():
    wanted, state = kx.run(kx.EKF(), CUBE, YS).status, kx.start(kx.EKF(), CUBE)
    assert wanted[1] & NONLINEAR and not wanted[-1]
    for y, status in zip(YS, wanted, strict=True):
        state, latest = kx.step(kx.EKF(), CUBE, state, y)
        assert latest.status == status
    np.testing.assert_array_equal(kx.run(kx.EKF(parallel=True), CUBE, YS).status, wanted)
    assert not (kx.smooth(kx.Iterated(kx.EKF()), CUBE, YS).status & NONLINEAR).any()


@pytest.mark.long
@pytest.mark.parametrize("part", ["transition", "measurement"])
def test_a_function_that_is_flat_at_the_mean_is_flagged_though_the_estimate_never_moves(part):
    """A product of two components bends along neither of them alone."""
    move, read = {
        "transition": (lambda x, w, k, u: x.at[0].set(x[0] * x[1]) + w, lambda x, k, u: x[1]),
        "measurement": (walk, lambda x, k, u: x[0] * x[1]),
    }[part]
    for spread, wanted in ((5.0, NONLINEAR), (0.2, 0)):
        model = kx.Model(N(jnp.zeros(2), std=spread), move, N(jnp.zeros(2), std=0.1), read, N(std=1.0))
        assert kx.run(kx.EKF(), model, [0.0]).status[0] == wanted


@pytest.mark.long
def test_neither_rounding_nor_a_turn_of_an_angle_passes_for_a_bend():
    heading = kx.Model(N(3.1, std=0.3), walk, N(std=0.1), itself, kx.Wrapped(N(std=0.05)), angles=[0])
    assert kx.run(kx.EKF(), heading, [-3.1, 3.1, -3.0]).ok.all()
    exact = kx.Model(N(1e3, std=1.0), walk, N(std=0.3), lambda x, k, u: jnp.abs(x) / 3, N(std=0.0))
    assert kx.run(kx.EKF(), exact, kx.simulate(exact, 20, key=KEY).measurements).ok.all()


@pytest.mark.long
def test_few_steps_of_random_problems_with_sharp_sensors_are_ok_and_far_off():
    """Without the flag it is about one in seven."""
    (scales, law, density), random = flags.SENSORS["sharp"], np.random.default_rng(7)
    problems = [flags.Problem.draw(random, scales) for _ in range(12)]
    runs = flags.with_readings(problems, law, KEY)
    exact = np.array(
        [flags.exact(*own, np.array(y, float))[0] for *own, y in zip(problems, [density] * 12, runs[1], strict=True)]
    )
    mean, status = flags.filtered(kx.EKF(), law, *runs)
    far_off = np.abs(mean - exact[:, 0]) > exact[:, 1]
    assert far_off.mean() > 0.06 and (far_off & (status == 0)).mean() < 0.03 and (status[~far_off] == 0).mean() > 0.5
