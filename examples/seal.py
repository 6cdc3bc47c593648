"""Smooth the track of an elephant seal from satellite fixes, a few of which are tens of kilometres off.

The fixes are those of seal ct36-E-09, from sese2 in the R package aniMotum (Jonsen and others, MIT licence).
track.csv has their columns date, lc, lon and lat. If smoothed.csv lies beside it, the results are compared with that.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__, "the folder with track.csv")
fixes = pd.read_csv(options.data / "track.csv", index_col="date", parse_dates=True, dtype={"lc": str})
km = (fixes[["lon", "lat"]] - fixes[["lon", "lat"]].iloc[0]).to_numpy() * [55.6, 111.2]
scale = 0.28 * fixes.lc.map({"2": 1.54, "1": 3.72, "0": 13.51, "A": 23.9, "B": 44.22}).to_numpy()  # by a fix's class


def swim(x, w, when, u):
    """The speed is a random walk of 33.4 km a day over a day, and the place is its integral."""
    days, kick = when.interval, 33.4 * jnp.sqrt(when.interval) * w
    place = x["place"] + days * (x["speed"] + kick[0] / 2 + kick[1] / 12**0.5)
    return {"place": place, "speed": x["speed"] + kick[0]}


vague = kx.Normal(jnp.zeros(2), std=50.0)
model = kx.Model(
    initial={"place": vague, "speed": vague},
    transition=swim,
    process_noise=kx.Normal(jnp.zeros((2, 2)), std=1.0),
    measurement=lambda x, when, scale: x["place"],
    measurement_noise=lambda place, when, scale: kx.StudentT(3.0, jnp.zeros(2), scale),
    timed=True,
    time_unit="D",
)
once = kx.EKF(update="density")
methods = {"one pass": once, "iterated": kx.Iterated(once, max_iterations=50)}  # outliers side by side settle slowly
tracks = {name: kx.smooth(method, model, km, times=fixes.index, inputs=scale) for name, method in methods.items()}

errors = {}
if (options.data / "smoothed.csv").exists():
    exact = pd.read_csv(options.data / "smoothed.csv")
    place, std = exact[["east", "north"]].to_numpy(), exact[["east_std", "north_std"]].to_numpy()
    for name, track in tracks.items():
        off = np.abs(track.mean["place"] - place) / std
        errors[name] = np.sqrt(np.mean(off**2)), off.max(), (track.std["place"] / std).min()
        print("{}: {:.3f} standard deviations off, {:.2f} at worst; least error bar {:.2f}".format(name, *errors[name]))

figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
apart = np.linalg.norm((tracks["one pass"].mean["place"] - tracks["iterated"].mean["place"]), axis=1)
near = slice(max(apart.argmax() - 6, 0), apart.argmax() + 7)
for ax, rows, title in zip(axes, (slice(None), near), ("The whole track", "Where they differ most"), strict=True):
    ax.plot(*km[rows].T, ".", color="gray", label="fixes")
    for name, track in tracks.items():
        ax.plot(*track.mean["place"][rows].T, label=name)
    ax.set(xlabel="km east", ylabel="km north", title=title)
    ax.set_aspect("equal", "datalim")
axes[0].legend(frameon=False)
save(figure, options, "seal.png")
