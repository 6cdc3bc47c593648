"""A sensor's attitude from its gyro, accelerometer and magnetometer, with the gyro's noise fitted to the readings.

The log is tests/repoIMU.csv of github.com/Mayitzin/ahrs (MIT licence). Cameras recorded the true attitude too, and
that is used only to judge the result.
"""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

SETTLED = 500  # rows


def times(p, q):
    """The product of two quaternions."""
    return jnp.append(p[0] * q[0] - p[1:] @ q[1:], p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:]))


def turn(attitude, w, when, rate):
    """The gyro reads the rate of turn, with an error w."""
    half = (rate - w) * when.interval / 2
    return times(attitude, jnp.append(1 - half @ half / 2, half * (1 - half @ half / 6)))


def in_the_body(attitude, vector):
    inverse = attitude * jnp.array([1.0, -1, -1, -1])
    return times(times(inverse, jnp.append(0.0, vector)), attitude)[1:]


def read_log(folder):
    log = pd.read_csv(folder / "repoIMU.csv", sep=";", skiprows=2, header=None).to_numpy()
    stamps, truth, (force, rate, field) = log[:, 0], log[:, 1:5], np.split(log[:, 5:14], 3, 1)
    return stamps, truth, rate, {"force": force, "field": np.where(np.arange(len(log))[:, None] % 5, np.nan, field)}


def white(std):
    return kx.Normal(jnp.zeros(3), std=std)


def with_a_wandering_bias(std, bias_std, timescale):
    return kx.noise.Sum(white(std), kx.noise.OrnsteinUhlenbeck(timescale, std=bias_std * jnp.ones(3)))


GYROS = {
    "white noise": (white, {"std": 0.1}),
    "with a wandering bias": (with_a_wandering_bias, {"std": 0.1, "bias_std": 0.01, "timescale": 10.0}),
}

if __name__ == "__main__":
    options = parse(__doc__, "the folder with repoIMU.csv")
    stamps, truth, rate, readings = jax.tree.map(lambda a: a[: 1500 if options.quick else None], read_log(options.data))
    data = {"inputs": rate, "times": stamps}
    at_rest = {name: np.nanmean(values[:100], 0) for name, values in readings.items()}  # gravity, and the field

    def directions(attitude, when, rate):
        return {name: in_the_body(attitude, vector) for name, vector in at_rest.items()}

    def build(gyro, logs):
        """The accelerometer's error is mostly the body's own acceleration."""
        start, errors = kx.RandomRotation([1.0, 0.0, 0.0, 0.0], std=0.05), {"force": white(1.0), "field": white(0.1)}
        return kx.Model(start, turn, gyro(**jax.tree.map(jnp.exp, logs)), directions, errors, timed=True)

    figure, axes = plt.subplots(len(GYROS), sharex=True, sharey=True, figsize=(9, 5.5), layout="constrained")
    results = {}
    for (name, (gyro, guess)), ax in zip(GYROS.items(), axes, strict=True):
        fit = kx.fit(kx.EKF(), partial(build, gyro), jax.tree.map(jnp.log, guess), readings, **data)
        model = build(gyro, fit.params)
        estimate = kx.run(kx.EKF(), model, readings, **data)
        late = estimate[SETTLED:], truth[SETTLED:]
        results[name] = {
            "log-likelihood": float(estimate.log_likelihood.sum()),
            "error, degrees": np.degrees(np.sqrt(np.mean(kx.metrics.rms_error(*late) ** 2))),
            "in the 95% bands": float(kx.metrics.coverage(*late)),
            "ok": float(estimate.ok.mean()),
        }
        print(f"{name}:", ", ".join(f"{key} {jnp.exp(log):.3g}" for key, log in fit.params.items()))
        kx.plot.estimate(estimate, truth, component="z", label=name, ax=ax).set_ylabel("about the z axis (rad)")
    results = pd.DataFrame(results).T
    print(results.round(2))
    save(figure, options, "attitude.png")
