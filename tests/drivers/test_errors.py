"""Bad input gets an error that names the cause and the cure, from every method and driver."""

import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kcqf_jax as kx
from kcqf_jax.noise import AR, FractionalGaussian, GaussianProcess, KarhunenLoeve, Sampled, Sum

from .. import linear
from ..linear import KEY, METHODS, mesh_of

_, MODEL = linear.vector()
YS, UNIT, KCQF = np.zeros((5, 2)), kx.Normal(jnp.zeros(2), var=1.0), METHODS["KCQF"]
LEVEL = kx.systems.local_level()


def changed(**fields):
    return kx.Model(**{**vars(MODEL), **fields})


def kernel(i, j):
    return 0.5 ** jnp.abs(i - j) * jnp.eye(2)


def run(model=MODEL, method=KCQF, ys=YS, key=KEY):
    return kx.run(method, model, ys, key=key)


DRIVERS = {
    "run": kx.run,
    "run_batch": lambda method, model, ys, **options: kx.run_batch(method, model, [ys], **options),
    "smooth": kx.smooth,
    "forecast": lambda *arguments, **options: kx.forecast(*arguments, steps=1, **options),
    "log_likelihood": kx.log_likelihood,
    "fit": lambda method, model, ys, **options: kx.fit(method, lambda params: model, 0.0, ys, **options),
}
MISTAKES = {
    "transposed": ({"ys": YS.T}, r"ys must have shape.*transposed"),
    "a channel too many": ({"ys": np.zeros((5, 3))}, r"2 channel.*shape \(.*3\)"),
    "no steps": ({"ys": YS[:0]}, "at least one step"),
    "ragged": ({"ys": [[1, 2], [3]]}, "Pad"),
    "text": ({"ys": pd.DataFrame({"a": [1.0], "b": ["x"]})}, "column 'b' holds text"),
    "dates": (
        {"ys": pd.DataFrame({"a": [1.0], "day": pd.to_datetime(["2020"]), "t": pd.to_datetime(["2021"])})},
        "column 't'.*index",
    ),
    "text array": ({"ys": [["1", "2"]]}, "real numbers"),
    "short inputs": ({"inputs": {"dt": np.ones(3)}}, r"inputs\['dt'\].*\(3,\)"),
    "NaN inputs": ({"inputs": np.full(5, np.nan)}, "inputs must be finite"),
    "state changes shape": ({"model": changed(transition=lambda x, w, k, u: x[0])}, r"keep the state's shape, \(2,\)"),
    "wrong arguments": ({"model": changed(transition=lambda x, w: x + w)}, r"transition\(x, w, k, u\)"),
    "NumPy": ({"model": changed(transition=lambda x, w, k, u: np.sin(x))}, "jax.numpy"),
    "math": ({"model": changed(measurement=lambda x, k, u: x * math.cos(k))}, "measurement.*jax.numpy"),
    "no inputs": ({"model": changed(transition=lambda x, w, k, u: x + u)}, "pass inputs="),
    "process noise size": ({"model": changed(process_noise=kx.Normal(jnp.zeros(3), var=1.0))}, r"w of shape \(3,\)"),
    "measurement noise size": (
        {"model": changed(measurement_noise=kx.Normal(std=1.0))},
        "size 1.*one entry per channel",
    ),
    "noise too short": (
        {"model": kx.forget_memory(changed(process_noise=GaussianProcess(kernel, steps=4)))},
        "only 4.*steps=",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_every_method_and_driver_explains(mistake):
    change, message = MISTAKES[mistake]
    for method in METHODS.values():
        for driver in DRIVERS.values():
            if driver is kx.smooth and not isinstance(method, kx.method.Smoother):
                continue
            arguments = {"model": MODEL, "ys": YS, "key": KEY, **change}
            with pytest.raises((ValueError, TypeError), match=f"(?s){message}"):
                driver(method, arguments.pop("model"), arguments.pop("ys"), **arguments)


CALLS = [
    (lambda: run(ys=np.zeros((3, 5, 2))), "run_batch"),
    (lambda: run(LEVEL, ys=np.zeros((3, 5))), "run_batch"),
    (lambda: kx.run_batch(KCQF, LEVEL, np.zeros(5), key=KEY), "use kx.run"),
    (lambda: kx.run_batch(KCQF, MODEL, YS, key=KEY), "use kx.run"),
    (lambda: kx.run_batch(KCQF, MODEL, [YS] * 3, key=KEY, inputs=np.ones((3, 5))), "per_run_inputs=True"),
    (lambda: run(key=None), "key is missing"),
    (lambda: run(key=0), "key must be a JAX key"),
    (lambda: kx.start(METHODS["particle"], MODEL), "key is missing"),
    (lambda: kx.run(MODEL, KCQF, YS), "before the model"),
    (lambda: kx.Normal(0.0), "exactly one of"),
    (lambda: kx.Normal(0.0, var=-1.0), "var.*positive.*-1"),
    (lambda: kx.Normal(0.0, var=np.eye(2)), "A matrix is cov="),
    (lambda: kx.Normal(0.0, cov=[[1.0, 0.5], [0.0, 1.0]]), "symmetric"),
    (lambda: kx.Normal(0.0, cov=[[1.0, 2.0], [2.0, 1.0]]), "positive semi-definite"),
    (lambda: kx.Normal([0.0, 0.0], var=[1.0, 1.0, 1.0]), "one length"),
    (lambda: kx.Uniform(1.0, 0.0), "high - low"),
    (lambda: AR([0.6, 0.5], kx.Normal(std=1.0)), "explosive"),
    (lambda: FractionalGaussian(1.0), "hurst"),
    (lambda: GaussianProcess(lambda i, j: -jnp.cos(i - j), steps=5), "positive semi-definite"),
    (lambda: GaussianProcess(lambda i, j: np.exp(-abs(i - j)), steps=5), "jax.numpy"),
    (lambda: KarhunenLoeve(kernel, steps=2, order=5), "order must be at most 4"),
    (lambda: run(changed(process_noise=Sum(UNIT, kx.Normal(std=1.0)))), "one size"),
    (lambda: run(changed(process_noise=Sampled(lambda key, steps: jnp.zeros((3, 2))[:steps]))), "too short"),
    (lambda: run(changed(process_noise=Sampled(lambda key: 0))), r"draw must take \(key, steps\)"),
    (lambda: changed(initial="zero"), "initial must be a distribution"),
    (lambda: changed(process_noise=lambda g, k, u: UNIT), "scale w inside the transition"),
    (lambda: kx.KCQF(0), "n_samples must be at least 1"),
    (lambda: kx.ParticleFilter(1e4), "n_samples must be a Python int"),
    (lambda: kx.CellKCQF(10, 20), "n_cells must be at most n_samples"),
    (lambda: run(method=kx.CellKCQF(10, summary=lambda past: None)), "summary must return"),
    *[
        (lambda m=method: kx.step(m, MODEL, kx.start(m, LEVEL, key=KEY), YS[0]), "this model and these settings")
        for method in METHODS.values()
    ],
    (lambda: kx.step(KCQF, MODEL, kx.start(kx.KCQF(64, 2), MODEL, key=KEY), YS[0]), "these settings of KCQF"),
    (lambda: run(kx.systems.local_level(r=0.0), METHODS["particle"], YS[:, 0]), "some noise, or use kx.EKF"),
    (lambda: kx.PGM(0), "n_samples must be at least 2"),
    (lambda: kx.KCQF(10, "best"), "'all' or 'auto'"),
    (lambda: kx.KCQF(10, lags=[0, 0]), "once"),
    (lambda: kx.ParticleFilter(10, "sorted"), "systematic"),
    (lambda: run(method=kx.KCQF(10, 5, window=2)), "too few for n_keys=5. Use window=3"),
    (lambda: run(method=kx.KCQF(10, lags=[-1])), "kx.smooth"),
    (lambda: run(method=kx.UKF(kappa=-2.0)), "kappa must exceed -2"),
    (lambda: run(changed(measurement_noise=kx.Normal(jnp.zeros(2), var=0.0))), "density"),
    (lambda: run(changed(measurement_noise=kx.Normal(0.0, cov=np.ones((2, 2)))), METHODS["particle"]), "density"),
    (lambda: run(changed(process_noise=kx.StudentT(2.0, jnp.zeros(2), 1.0)), kx.EKF()), "finite variance"),
    (lambda: run(kx.systems.example_b(), kx.ParticleFilter(10)), "KarhunenLoeve.*approximation"),
    (lambda: kx.noise.PowerLaw(2.5), "index must be from 0 to 2"),
    (lambda: run(changed(process_noise=GaussianProcess(kernel, steps=10**6))), "GB of memory.*AR"),
    *[
        (lambda make=make: run(method=make(10**10)), "n_samples=10,000,000,000 needs")
        for make in (kx.KCQF, kx.CellKCQF, kx.ParticleFilter, kx.PGM)
    ],
    (lambda: kx.prepare(kx.KCQF(10**7), MODEL, steps=10**6, key=KEY), "GB of memory"),
    (lambda: kx.simulate(MODEL, 10**6, runs=10**7, key=KEY), "GB of memory"),
    (lambda: kx.simulate(MODEL, 0, key=KEY), "steps must be at least 1"),
    (lambda: kx.prepare(kx.EKF(), MODEL, steps=5, key=KEY), "must be a kx.KCQF"),
    (lambda: kx.prepare(KCQF, MODEL, steps=4, key=KEY)(YS), "only 4 were prepared"),
    (lambda: kx.sample_paths(METHODS["PGM"], MODEL, YS, n_paths=2, key=KEY), "draw paths.*Use kx.KCQF"),
    (lambda: kx.sample_paths(kx.EKF(), MODEL, YS, n_paths=2, key=None), "sample_paths draws random"),
    (lambda: kx.smooth(METHODS["PGM"], MODEL, YS, key=KEY), "cannot. Use kx.KCQF"),
    (lambda: kx.start(KCQF, changed(process_noise=FractionalGaussian(0.7, std=[1.0, 1.0])), key=KEY), "steps="),
    (lambda: kx.step(kx.UKF(), MODEL, kx.start(kx.EKF(), MODEL), YS[0]), "EKF's state"),
    (lambda: kx.step(kx.EKF(), MODEL, kx.start(kx.EKF(), MODEL), YS), r"y must have shape \(2"),
    (lambda: kx.run_batch(KCQF, MODEL, [YS], key=KEY, mesh=mesh_of((2,), ("x",))), "'runs'"),
    (lambda: kx.fit(kx.EKF(), lambda q: kx.systems.local_level(q=q), 4, YS[:, 0]), "Write 4.0"),
]


@pytest.mark.parametrize("call, message", CALLS, ids=[message for _, message in CALLS])
def test_a_bad_call_explains(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("name", ["EKF", "UKF", "particle", "PGM"])
@pytest.mark.parametrize("side", ["process_noise", "measurement_noise"])
def test_memory_with_no_finite_state_asks_for_keys(name, side):
    with pytest.raises(ValueError, match=rf"{side}.*n_keys=.*kx.KCQF.*kx.forget_memory"):
        run(changed(**{side: GaussianProcess(kernel, steps=5)}), METHODS[name])
