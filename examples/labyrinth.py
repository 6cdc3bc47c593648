"""Locate a real robot from its wheel odometry and its ranges to four radio anchors.

The data are "The Labyrinth Dataset", copyright 2017-2023 Tim Pfeifer, TU Chemnitz, CC BY-SA 4.0. Download
the folder datasets/Indoor_UWB of github.com/TUC-ProAut/libRSF. Today it holds a 30 s log. The 933 s log is
in datasets/Indoor UWB at commit 472342e. This script reads either as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

SETTLED = 300  # steps, by which every filter has found the heading
# The default sigma points of an unknown heading lie half a turn to each side, where they coincide and learn nothing.
UKF = kx.UKF(alpha=0.5)


class Log(NamedTuple):
    time: np.ndarray
    true_position: np.ndarray
    anchors: np.ndarray
    ranges: pd.DataFrame  # a channel for each anchor, of which one is read at each step
    inputs: pd.DataFrame


def read_log(folder, steps=None):
    lines = [line.split() for file in sorted(folder.glob("*Indoor_UWB*.txt")) for line in file.read_text().splitlines()]
    if not lines:
        raise SystemExit(f"{folder} must hold Indoor_UWB_Input.txt and Indoor_UWB_GT.txt, or Data_Indoor_UWB.txt.")

    def records(*kinds):
        return np.array([words[1:] for words in lines if words and words[0] in kinds], float)[:steps]

    ranges, wheels = records("range2"), records("odom2diff")
    time, true_position = ranges[:, 0], records("point2", "gt2")[:, 1:3]
    _, first, anchor = np.unique(ranges[:, 5], return_index=True, return_inverse=True)
    ys = np.where(anchor[:, None] == np.arange(len(first)), ranges[:, 1:2], np.nan)
    inputs = {
        "speed": (wheels[:, 1] + wheels[:, 2]) / 2,
        "yaw_rate": (wheels[:, 2] - wheels[:, 1]) / (2 * wheels[:, 4]),
    }
    return Log(time, true_position, ranges[first, 3:5], pd.DataFrame(ys, time), pd.DataFrame(inputs, time))


def drive(state, w, when, u):
    """The state is (x, y, heading). The wheels' errors add up as random walks, so w is for one second."""
    distance, turn = jnp.array([u["speed"], u["yaw_rate"]]) * when.interval + w * jnp.sqrt(when.interval)
    course = state[2] + turn / 2
    return state + jnp.array([distance * jnp.cos(course), distance * jnp.sin(course), turn])


def robot(log, range_noise, initial=None):
    return kx.Model(
        initial=initial or kx.Normal([*log.true_position[0], 0.0], std=[0.1, 0.1, np.pi / 3**0.5]),  # any heading
        transition=drive,
        process_noise=kx.Normal(0.0, std=[0.018, 0.054]),
        measurement=lambda state, when, u: jnp.linalg.norm(state[None, :2] - log.anchors, axis=1),
        measurement_noise=range_noise,
        angles=[2],
        timed=True,
    )


def noise_with_memory(params, channels=4):
    """For each anchor: white noise about a common offset, an error that fades, and one that stays."""
    white, fading, bias = (jnp.full(channels, jnp.exp(params[name])) for name in ("white", "fading", "bias"))
    memory = kx.noise.OrnsteinUhlenbeck(jnp.exp(params["seconds"]), std=fading)
    return kx.noise.Sum(kx.Normal(params["offset"] / 10, std=white), kx.noise.Sum(memory, kx.noise.Bias(bias)))


def fitted_noise(log):
    """From the readings alone. While the heading is unknown the likelihood is rough, so the fit starts after that."""
    start = {"offset": 0.0, "seconds": 0.0} | dict.fromkeys(["white", "fading", "bias"], np.log(0.1))
    if len(log.time) <= 2 * SETTLED:
        return noise_with_memory(start)
    found = kx.run(
        UKF, robot(log, noise_with_memory(start)), log.ranges.iloc[:SETTLED], inputs=log.inputs.iloc[:SETTLED]
    )[-1]

    def build(params):
        return robot(log, noise_with_memory(params), kx.Normal(found.mean, cov=found.cov))

    late = log.ranges.iloc[SETTLED:]
    params = kx.fit(kx.EKF(), build, start, late, inputs=log.inputs.iloc[SETTLED:], steps=80, progress=True).params
    stds = ", ".join(f"{name} {jnp.exp(params[name]):.3f} m" for name in ("white", "fading", "bias"))
    print(f"Fitted: offset {params['offset'] / 10:.3f} m, {stds}, which fades over {jnp.exp(params['seconds']):.2f} s")
    return noise_with_memory(params)


if __name__ == "__main__":
    options = parse(__doc__, "the folder with the log")
    log = read_log(options.data, 200 if options.quick else None)
    time, true_position, anchors = log[:3]
    offset = jnp.full(len(anchors), 0.12)  # by the ground truth, all ranges read this much too long
    gaussian = robot(log, kx.Normal(offset, std=0.115))
    heavy_tailed = robot(log, kx.StudentT(4.0, offset, 0.115 / 2**0.5))  # with the same variance
    fitted = robot(log, fitted_noise(log))
    filters = {
        "particle filter, fitted memory": (kx.ParticleFilter(2000), fitted),
        "UKF, fitted memory": (UKF, fitted),
        "particle filter, Student-t": (kx.ParticleFilter(2000), heavy_tailed),
        "particle filter": (kx.ParticleFilter(2000), gaussian),
        "EKF": (kx.EKF(), gaussian),
        "UKF": (UKF, gaussian),
        "KCQF": (kx.KCQF(2000, n_keys=8, window=2), gaussian),
    }
    rows, estimates = {}, {}
    figure, axes = plt.subplot_mosaic([["map", "error"], ["map", "ess"]], figsize=(11, 5), layout="constrained")
    for name, (method, model) in filters.items():
        estimates[name] = estimate = kx.run(method, model, log.ranges, key=jax.random.key(0), inputs=log.inputs)
        error = np.asarray(estimate.mean[:, :2]) - true_position
        rows[name] = {
            "position RMSE (m)": np.sqrt((error**2).sum(1).mean()),
            "once settled": np.sqrt((error[min(SETTLED, len(time) // 2) :] ** 2).sum(1).mean()),
            "95% coverage": np.mean(abs(error) <= 1.96 * estimate.std[:, :2]),
            "median ESS": np.nan if estimate.ess is None else np.median(estimate.ess),
            "steps ok": estimate.ok.mean(),
        }
        axes["error"].semilogy(
            time, pd.Series((error**2).sum(1)).rolling(150, min_periods=1).mean() ** 0.5, label=name, linewidth=1
        )
    print(pd.DataFrame(rows).T.astype(float).round(4).to_string())
    print(kx.diagnose(UKF, gaussian, log.ranges, inputs=log.inputs))

    shown = slice(-600, None)
    axes["map"].plot(*true_position[shown].T, "k", label="ground truth")
    axes["map"].plot(*estimates["UKF, fitted memory"].mean[shown, :2].T, linewidth=1, label="UKF, fitted memory")
    axes["map"].plot(*anchors.T, "r^", label="anchors")
    axes["map"].set(
        aspect="equal", xlabel="x (m)", ylabel="y (m)", title="The end of the log (data: Tim Pfeifer, CC BY-SA 4.0)"
    )
    axes["map"].legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3)
    axes["error"].set(ylabel="running RMSE (m)", ylim=(0.03, 1))
    axes["error"].legend(fontsize="x-small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    kx.plot.ess(estimates["KCQF"][::10], ax=axes["ess"]).set(
        xlabel="time (s)", title="The KCQF's prior drifts away from the robot"
    )
    save(figure, options, "labyrinth.png")
