"""A position and a speed sensor, each with its own time stamps. Some are equal, and some arrive out of order."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

options, random = parse(__doc__), np.random.default_rng(0)
STD = {"position": 0.5, "speed": 0.2}


def log_of(sensor, signal, readings):
    time = random.uniform(0, 30, readings).round(1)
    return pd.DataFrame({"sensor": sensor, "time": time, "value": random.normal(signal(time), STD[sensor])})


log = pd.concat([log_of("position", lambda t: 3 * np.sin(t / 3), 25), log_of("speed", lambda t: np.cos(t / 3), 90)])

# A row for each time, and a further one where a sensor reports twice at that time.
log["repeat"] = log.groupby(["sensor", "time"]).cumcount()
rows = log.pivot(index=["time", "repeat"], columns="sensor", values="value").droplevel("repeat")
intervals = np.diff(rows.index, prepend=0)


def move(x, w, k, dt):
    """The acceleration is white noise, and this is its exact effect over dt."""
    kick = jnp.sqrt(dt) * w
    return {
        "position": x["position"] + dt * (x["speed"] + kick[0] / 2 + kick[1] / 12**0.5),
        "speed": x["speed"] + kick[0],
    }


model = kx.Model(
    initial={"position": kx.Normal(std=2.0), "speed": kx.Normal(std=2.0)},
    transition=move,
    process_noise=kx.Normal(std=[0.3, 0.3]),
    measurement=lambda x, k, dt: x,
    measurement_noise={sensor: kx.Normal(std=std) for sensor, std in STD.items()},
)
estimate = kx.run(kx.EKF(), model, rows, inputs=intervals)
print(f"{len(log)} readings became {len(rows)} rows, which hold {rows.count().sum()} of them.")
print(estimate.to_frame().tail(3))

figure, axes = plt.subplots(2, figsize=(9, 5), layout="constrained", sharex=True)
for ax, sensor in zip(axes, STD, strict=True):
    ax.plot(rows[sensor], "k.", markersize=4, label="readings")
    kx.plot.estimate(estimate, component=sensor, ax=ax)
save(figure, options, "two_sensors.png")
