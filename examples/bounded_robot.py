"""Bound where a real robot is, with no density for any error. The bounds come from the first 100 seconds of its log.

The data are those of labyrinth.py: "The Labyrinth Dataset", copyright 2017-2023 Tim Pfeifer, TU Chemnitz, CC BY-SA 4.0.
The log has no true heading to take bounds from, so the robot may move any way, as far as its wheels have turned.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save
from labyrinth import read_log

import kcqf_jax as kx

SECONDS = 100.0
options = parse(__doc__, "the folder with the long log")
log = read_log(options.data, 1000 if options.quick else None)
early, truth = log.time <= SECONDS, log.true_position
range_errors = (log.ranges - np.linalg.norm(truth[:, None] - log.anchors, axis=2))[early]
least, most = np.nanmin(range_errors), np.nanmax(range_errors)
speeds = np.abs(np.diff(truth, axis=0)).max(1) / np.diff(log.time)
slip = np.max((speeds - log.inputs.speed.abs().to_numpy()[1:])[early[1:]])
print(f"Ranges are off by {least:.2f} to {most:.2f} m, and the robot outruns its wheels by up to {slip:.2f} m/s.")


def robot(margin):
    """With the spans of both errors multiplied by the margin."""
    spare = (margin - 1) * (most - least) / 2
    return kx.Model(
        initial=kx.Bounded(log.anchors.min(0) - 1, log.anchors.max(0) + 1),
        transition=lambda x, w, when, u: x + w * (jnp.abs(u["speed"]) + margin * slip) * when.interval,
        process_noise=kx.Bounded(-1.0, np.ones(2)),
        measurement=lambda x, when, u: jnp.linalg.norm(x[None] - log.anchors, axis=1),
        measurement_noise=kx.Bounded(least - spare, np.full(len(log.anchors), most + spare)),
        timed=True,
    )


methods, rest, rows = (
    {"ZonotopeFilter()": kx.ZonotopeFilter(), "BoxFilter()": kx.BoxFilter()},
    slice(early.sum(), None),
    [],
)
for margin in (1.5, 1.0):
    for name, method in methods.items():
        found = kx.run(method, robot(margin), log.ranges, inputs=log.inputs)[rest]
        widths, inside = kx.metrics.mean_width(found), kx.metrics.containment(found, truth[rest])
        rows.append([f"`{name}`", margin, "{:.2f}, {:.2f}".format(*widths), f"{inside:.2%}", int((~found.ok).sum())])
columns = ["Filter", "Margin", "Mean widths, m", f"Inside, of {len(found.status):,} steps", "Flagged"]
print(table := pd.DataFrame(rows, columns=columns).to_markdown(index=False))

figure, axes = plt.subplots(2, figsize=(9, 5), layout="constrained", sharex=True)
for component, ax in enumerate(axes):
    kx.plot.estimate(found[:400], truth[rest][:400], component=component, label="boxes", ax=ax)
    ax.set(xlabel="time (s)" * component, ylabel=f"{'xy'[component]} (m)")
axes[0].set_title("Data: Tim Pfeifer, CC BY-SA 4.0")
save(figure, options, "bounded_robot.png")
