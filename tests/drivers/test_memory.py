"""Every call refuses at once what the device cannot hold, and a mesh holds more than one device."""

import jax
import numpy as np
import pytest

import kcqf_jax as kx

from ..linear import KEY, mesh_of

MODEL, YS, EKF = kx.systems.local_level(), np.zeros(3), kx.EKF()
PUSHED = kx.systems.linear(1.0, 1.0, 1.0, 1.0, B=1.0, initial=[0.0])


def blank(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


@pytest.fixture(autouse=True)
def _devices_of_60_gb(monkeypatch):
    monkeypatch.setattr("kcqf_jax._support.checks._device_bytes", lambda: 60e9)


CALLS = {
    "forecast": lambda: kx.forecast(EKF, MODEL, YS, steps=10**7, readings=True),
    "start": lambda: kx.start(kx.ParticleFilter(10**5), MODEL, key=KEY, runs=10**6),
    "advance": lambda: jax.eval_shape(
        lambda ys: kx.advance(EKF, MODEL, kx.start(EKF, MODEL, runs=10**5), ys), blank(10**5, 10**5)
    ),
    "sample_paths": lambda: kx.sample_paths(EKF, MODEL, YS, n_paths=10**10, key=KEY),
    "prepare": lambda: kx.prepare(kx.KCQF(10**6, 1), MODEL, steps=10**5, key=KEY),
    "simulate": lambda: jax.eval_shape(
        lambda u: kx.simulate(PUSHED, 10**5, key=KEY, runs=10**5, inputs=u, per_run_inputs=True), blank(10**5, 10**5)
    ),
    "the samples of a mixture filter": lambda: jax.eval_shape(
        lambda ys: kx.run(kx.PGM(10**6, 1, keep_samples=True), MODEL, ys, key=KEY), blank(10**5)
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_that_cannot_fit_is_refused(name):
    with pytest.raises(ValueError, match="GB of memory, but the device has 60 GB"):
        CALLS[name]()


def test_two_devices_hold_what_one_cannot():
    def traced(runs, mesh):
        return jax.eval_shape(lambda ys: kx.run_batch(EKF, MODEL, ys, mesh=mesh), blank(runs, 10**5))

    mesh = mesh_of((2,), ("runs",))
    assert traced(50_000, mesh).mean.shape == (50_000, 10**5)  # 80 GB
    with pytest.raises(ValueError, match="the device has 60 GB"):
        traced(50_000, None)
    with pytest.raises(ValueError, match="the 2 devices have 120 GB"):
        traced(100_000, mesh)
