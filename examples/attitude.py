"""A sensor's attitude from its gyro, accelerometer and magnetometer, with the gyro's noise fitted to the readings.

The log is tests/repoIMU.csv of github.com/Mayitzin/ahrs (MIT licence). Cameras recorded the true attitude too, and
that is used only to judge the result.
"""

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


def sensor(readings, gyro_noise, reading_noise):
    """It lies still at first, which shows gravity and the magnetic field."""
    at_rest = {name: jnp.asarray(np.nanmean(values[:100], 0)) for name, values in readings.items()}
    return kx.Model(
        initial=kx.RandomRotation([1.0, 0.0, 0.0, 0.0], std=0.05),
        transition=turn,
        process_noise=gyro_noise,
        measurement=lambda attitude, when, rate: {name: in_the_body(attitude, at_rest[name]) for name in at_rest},
        measurement_noise=reading_noise,
        timed=True,
    )


def white(std):
    return kx.Normal(jnp.zeros(3), std=std)


def lasting(std, timescale, white_std):
    return kx.noise.Sum(kx.noise.OrnsteinUhlenbeck(timescale, std=std * jnp.ones(3)), white(white_std))


GYRO = {"white": {"std": 0.1}, "lasting": {"std": 0.01, "timescale": 1.0, "white_std": 0.1}}
READINGS = {"white": {"force": {"std": 1.0}, "field": {"std": 0.1}}}
READINGS["lasting"] = {
    "force": {"std": 0.5, "timescale": 0.3, "white_std": 0.1},
    "field": {"std": 0.03, "timescale": 3.0, "white_std": 0.02},
}
STARTS = {
    "white noise": (GYRO["white"], READINGS["white"]),
    "a gyro with memory": (GYRO["lasting"], READINGS["white"]),
    "all with memory": (GYRO["lasting"], READINGS["lasting"]),
}

if __name__ == "__main__":
    options = parse(__doc__, "the folder with repoIMU.csv")
    stamps, truth, rate, readings = jax.tree.map(lambda a: a[: 1500 if options.quick else None], read_log(options.data))
    data = {"inputs": rate, "times": stamps}

    def noise(logs):
        return (lasting if "timescale" in logs else white)(**jax.tree.map(jnp.exp, logs))

    def build(logs):
        return sensor(readings, noise(logs[0]), {name: noise(own) for name, own in logs[1].items()})

    figure, axes = plt.subplots(len(STARTS), sharex=True, sharey=True, figsize=(9, 7), layout="constrained")
    results = {}
    for (name, start), ax in zip(STARTS.items(), axes, strict=True):
        fit = kx.fit(kx.EKF(), build, jax.tree.map(jnp.log, start), readings, steps=40, **data)
        model = build(fit.params)
        estimate = kx.run(kx.EKF(), model, readings, **data)
        late = estimate[SETTLED:], truth[SETTLED:]
        results[name] = {
            "log-likelihood": float(estimate.log_likelihood.sum()),
            "error, degrees": np.degrees(np.sqrt(np.mean(kx.metrics.rms_error(*late) ** 2))),
            "in the 95% bands": float(kx.metrics.coverage(*late)),
            "ok": float(estimate.ok.mean()),
        }
        print(name, jax.tree.map(lambda log: round(float(jnp.exp(log)), 4), fit.params), estimate)
        kx.plot.estimate(estimate, truth, component="z", label=name, ax=ax).set_ylabel("about the z axis (rad)")
    results = pd.DataFrame(results).T
    print(results.round(2))
    save(figure, options, "attitude.png")
