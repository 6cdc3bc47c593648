"""A position and a speed sensor, each with its own time stamps. Some are equal, and some arrive out of order."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

options, random = parse(__doc__), np.random.default_rng(0)
STD = {"position": 0.5, "speed": 0.2}


def log_of(signal, std, readings):
    time = random.uniform(0, 30, readings).round(1)
    return pd.Series(random.normal(signal(time), std), pd.Index(time, name="time"))


logs = {
    "position": log_of(lambda t: 3 * np.sin(t / 3), STD["position"], 25),
    "speed": log_of(lambda t: np.cos(t / 3), STD["speed"], 90),
}
model = kx.Model.continuous(
    initial={"position": kx.Normal(std=2.0), "speed": kx.Normal(std=2.0)},
    drift=lambda x, t, u: {"position": x["speed"], "speed": 0.0},
    diffusion={"position": 0.0, "speed": 0.3},
    measurement=lambda x, t, u: x,
    measurement_noise={sensor: kx.Normal(std=std) for sensor, std in STD.items()},
    max_step=1.0,
)
estimate = kx.run(kx.EKF(), model, logs)
print(f"{sum(map(len, logs.values()))} readings became {len(estimate.index)} rows.")
print(estimate.to_frame().tail(3))

figure, axes = plt.subplots(2, figsize=(9, 5), layout="constrained", sharex=True)
for ax, sensor in zip(axes, STD, strict=True):
    ax.plot(logs[sensor], "k.", markersize=4, label="readings")
    kx.plot.estimate(estimate, component=sensor, ax=ax)
save(figure, options, "two_sensors.png")
