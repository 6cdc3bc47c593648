"""What float32 swallows is flagged or refused."""

import jax.numpy as jnp
import numpy as np
import pytest

import kcqf_jax as kx

from ..linear import KEY, METHODS

N = kx.Normal
pytestmark = pytest.mark.optimised


def test_unix_times_in_the_inputs():
    model = kx.Model(N(std=0.0), lambda x, w, k, u: x + u["t"] - u["before"], N(std=0.0), lambda x, k, u: x, N(std=1.0))
    run = lambda t: kx.run(kx.EKF(), model, [None] * 3, inputs={"t": t[1:], "before": t[:-1]})
    with pytest.raises(ValueError, match=r"inputs\['before'\].*Subtract an origin"):
        run(1.7e9 + 10 * np.arange(4))
    assert run(10.0 * np.arange(4)).mean.tolist() == [10, 20, 30]
    with pytest.warns(kx.FilterWarning, match=r"inputs\['before'\].*Subtract an origin"):
        run(86_000 + 0.03 * np.arange(4))
    with pytest.warns(kx.FilterWarning, match=r"u\['t'\].*Subtract an origin"):
        kx.start(kx.EKF(), model, u={"t": 1.7e9 + 10, "before": 1.7e9})


@pytest.mark.long
@pytest.mark.parametrize("name", METHODS)
def test_a_state_too_far_from_zero_for_its_spread(name):
    far = kx.Model(N(6.4e6, std=0.1), lambda x, w, k, u: x + 0.2 + w, N(std=0.02), lambda x, k, u: x - u, N(std=0.1))

    near = kx.Model(**vars(far) | {"initial": N(100.0, std=0.1)})
    lost, fine = (
        kx.run(METHODS[name], model, 0.2 * np.arange(1, 21), key=KEY, inputs=np.full(20, origin))
        for model, origin in ((far, 6.4e6), (near, 100.0))
    )
    assert (lost.status & kx.Status.COARSE).all() and fine.ok.all() and abs(fine.mean[-1] - 104) < 0.03


def test_the_flag_of_coarse_readings_lasts_until_finer_ones_have_replaced_them():
    model = kx.Model(N(std=1.0), lambda x, w, k, u: x + w, N(std=1.0), lambda x, k, u: x + u, N(std=1.0))
    zeros = np.where((np.arange(40) >= 18) & (np.arange(40) < 20), 1e6, 0)  # where floats are a sixteenth apart
    ys = np.where((np.arange(40) >= 20) & (np.arange(40) < 25), np.nan, zeros)
    filtered, smoothed = (driver(kx.EKF(), model, ys, inputs=zeros).status for driver in (kx.run, kx.smooth))
    assert not filtered[:18].any() and (filtered[18:26] == kx.Status.COARSE).all() and not filtered[-5:].any()
    assert not smoothed[:5].any() and (smoothed[16:26] == kx.Status.COARSE).all()


@pytest.mark.long
def test_measurement_noise_too_smooth_for_float32():
    def is_coarse(noise):
        model = kx.Model(**vars(kx.systems.example_a()) | {"measurement_noise": noise})
        return (kx.run(kx.KCQF(64), model, [1.0, 2.0], key=KEY).status & kx.Status.COARSE) != 0

    assert is_coarse(kx.noise.GaussianProcess(lambda i, j: jnp.exp(-(((i - j) / 100) ** 2)), steps=3)).all()
    assert not is_coarse(kx.noise.AR([1.98, -0.9801], N(std=1.0))).any()  # as smooth, but it knows its root


def test_a_component_that_is_known_exactly_gets_no_spread_from_rounding():
    def move(x, w, k, dose):
        absorbed = (x["gut"] + dose) * (1 - jnp.exp(-0.8))
        return {"gut": x["gut"] + dose - absorbed, "blood": x["blood"] * jnp.exp(-0.15 * jnp.exp(w)) + absorbed}

    model = kx.Model({"gut": 0, "blood": 0}, move, kx.Normal(std=0.1), lambda x, k, u: x["blood"], kx.Normal(std=20.0))
    estimate = kx.run(kx.UKF(), model, np.full(24, 70.0), inputs=100.0 * (np.arange(24) % 8 == 0))
    assert estimate.ok.all() and not estimate.std["gut"].any()


@pytest.mark.optimised
@pytest.mark.long
@pytest.mark.parametrize(
    "method, rows, trusted",
    [(kx.EnKF(50), 20_000, 20_000), (kx.EnKF(50, rotate=False), 20_000, 500), (kx.EKF(), 1_000_000, 30_000)],
    ids=["rotating members", "members", "EKF"],
)
def test_a_constant_is_the_running_mean_until_it_is_flagged(method, rows, trusted):
    start, nothing, unit = kx.Normal(300.0, var=100.0), kx.Normal(std=0.0), kx.Normal(std=1.0)
    ys, counts = 300 + np.random.default_rng(0).normal(size=rows), np.arange(1, rows + 1)
    estimate = kx.run(method, kx.Model(start, lambda x, w, k, u: x, nothing, lambda x, k, u: x, unit), ys, key=KEY)
    errors = np.abs([(estimate.mean - ys.cumsum() / counts) * counts**0.5, estimate.std * counts**0.5 - 1])
    assert estimate.ok[:trusted].all() and errors[:, estimate.status & kx.Status.COARSE == 0].max() < 1
