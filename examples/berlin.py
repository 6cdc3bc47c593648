"""Locate a car among tall buildings, from its odometry and its ranges to GPS and GLONASS satellites.

A signal that reaches the car by a reflection reads tens of metres too long, and stays so for many seconds. Each model
of that error is fitted from the readings alone, and the likeliest is then smoothed. The true track only scores them.

The data are the Potsdamer Platz drive of "The smartLoc Dataset", copyright 2016-2022 Pierre Reisdorf, Tim Pfeifer,
Julia Breßler, Sven Bauer, Peter Weissig and Sven Lange, TU Chemnitz, CC BY-SA 4.0. Download it from the folder
datasets/smartLoc of github.com/TUC-ProAut/libRSF.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

EARTH_TURN = 7.2921151467e-5 / 299_792_458  # radians, for each metre that a signal flies
# Standard deviations at the start, and of the change over a second. The heading is a vector, and is not known at all.
PRIOR = {"position": [50.0] * 3, "heading": [0.7] * 2, "clock": 100.0, "rate": 30.0, "glonass": 20.0, "gyro": 0.003}
STEP = {"position": [0.1, 0.1, 0.05], "heading": 0.003, "clock": 0.1, "rate": 0.03, "glonass": 0.01, "gyro": 1e-5}


class Log(NamedTuple):
    time: np.ndarray
    ranges: np.ndarray  # a channel for each satellite, less the distance to the first fix
    inputs: dict
    true_position: np.ndarray  # east and north of the first fix


def beyond(signals, place):
    """What each range has beyond the distance to a place, and the direction from there to its satellite."""
    towards = signals[:, 3:6] - place
    distance, turned = np.linalg.norm(towards, axis=1), signals[:, 3] * place[1] - signals[:, 4] * place[0]
    return signals[:, 1] - distance - EARTH_TURN * turned, towards / distance[:, None]


def first_fix(signals):
    """The position and the clock's offset that fit one row's ranges best."""
    place = np.zeros(3)
    for _ in range(10):
        left, towards = beyond(signals, place)
        step = np.linalg.lstsq(np.column_stack([-towards, signals[:, 7] == 1, signals[:, 7] != 1]), left)[0]
        place += step[:3]
    return place, step[3]


def read_log(folder, steps=None):
    """A range of 20,000 km does not fit in float32. So the first fix and the clock's trend are taken out in NumPy."""
    lines = [line.split() for file in sorted(folder.glob("Berlin*.txt")) for line in file.read_text().splitlines()]
    if not lines:
        raise SystemExit(f"{folder} must hold Berlin_Potsdamer_Platz_Input.txt and Berlin_Potsdamer_Platz_GT.txt.")
    signals, odometry, points = (
        np.array([words[1:] for words in lines if words[:1] == [kind]], float)
        for kind in ("pseudorange3", "odom3", "point3")
    )
    time, row = np.unique(signals[:, 0], return_inverse=True)
    satellites, channel = np.unique(signals[:, 6:8], axis=0, return_inverse=True)
    origin, clock = first_fix(signals[row == 0])
    up = origin / np.linalg.norm(origin)
    east = np.cross([0, 0, 1], up) / np.hypot(*up[:2])
    axes, (left, towards) = np.stack([east, np.cross(up, east), up], 1), beyond(signals, origin)

    def by_channel(values, unread):
        table = np.full((len(time), len(satellites), *values.shape[1:]), unread)
        table[row, channel] = values
        return table

    inputs = {
        "speed": odometry[:, 1],
        "turn": odometry[:, 6],
        "towards": by_channel(towards @ axes, 0.0),
        "glonass": by_channel(signals[:, 7] == 4, False),
        "weakness": by_channel((38 - signals[:, 9]) / 10, 0.8),  # in tens of dB below a typical signal
    }
    ranges = by_channel(left - clock - np.polyfit(signals[:, 0], left, 1)[0] * signals[:, 0], np.nan)
    return jax.tree.map(lambda rows: rows[:steps], Log(time, ranges, inputs, (points[:, 1:4] - origin) @ axes[:, :2]))


def drive(x, w, when, u):
    dt, (east, north) = when.interval, x["heading"]
    turn = (u["turn"] - x["gyro"]) * dt + w["heading"] * dt**0.5
    heading = jnp.cos(turn) * x["heading"] + jnp.sin(turn) * jnp.array([-north, east])
    moved = {name: x[name] + w[name] * dt**0.5 for name in STEP}
    moved["position"] += jnp.append(u["speed"] * dt * (x["heading"] + heading) / 2, 0)
    return moved | {"heading": heading, "clock": moved["clock"] + x["rate"] * dt}


def ranges(x, when, u):
    return x["clock"] + u["glonass"] * x["glonass"] - u["towards"] @ x["position"] + x.get("extra", 0)


def normals(stds):
    return {name: kx.Normal(std=std) for name, std in stds.items()}


def mixture(log_odds, means, stds, channels):
    laws = [kx.Normal(mean, std=std) for mean, std in zip(means, stds, strict=True)]
    return kx.Independent(kx.Mixture(jax.nn.softmax(jnp.append(0, log_odds)), laws), channels)


def car(errors):
    return kx.Model(normals(PRIOR), drive, normals(STEP), ranges, errors, timed=True)


def gaussian(p, channels):
    return car(kx.Normal(jnp.zeros(channels), std=jnp.exp(p["std"])))


def skewed(p, channels):
    """A range is direct, or a little too long, or far too long, afresh at each row."""
    return car(mixture(p["odds"], jnp.append(0, jnp.exp(p["means"])), jnp.exp(p["stds"]), channels))


def fading(p, channels):
    """A Gaussian error that fades over some seconds, and a white one."""
    memory = kx.noise.OrnsteinUhlenbeck(jnp.exp(p["seconds"]), std=jnp.full(channels, jnp.exp(p["std"])))
    return car(kx.noise.Sum(memory, kx.Normal(jnp.zeros(channels), std=jnp.exp(p["white"]))))


def lasting(p, channels):
    """Each range's extra length is a state. It is longer for a weak signal, and moves faster when it is long."""

    def by_weakness(name, u):
        return jnp.exp(p[name][0] + p[name][1] * u["weakness"])

    def initial(u):
        return normals(PRIOR) | {"extra": kx.Normal(by_weakness("length", u), std=by_weakness("spread", u))}

    def with_reflections(x, w, when, u):
        length, spread, lasts = (by_weakness(name, u) for name in ("length", "spread", "lasts"))
        spread *= (1 + (x["extra"] / 10) ** 2) ** (p["growth"] / 2)
        kept = jnp.exp(-when.interval / lasts)
        extra = length + kept * (x["extra"] - length) + jnp.sqrt(1 - kept**2) * spread * w["extra"]
        return drive(x, w, when, u) | {"extra": extra}

    steps = normals(STEP | {"extra": jnp.ones(channels)})
    glitches = mixture(p["odds"], [0.0, 0.0], [0.1, jnp.exp(p["glitch"])], channels)
    return kx.Model(initial, with_reflections, steps, ranges, glitches, timed=True)


def fitted(method, build, start, log, steps):
    def model_at(params):
        return build(params, log.ranges.shape[1])

    found = kx.fit(method, model_at, start, log.ranges, inputs=log.inputs, times=log.time, steps=steps, progress=True)
    return model_at(found.params)


def scores(estimate, log):
    first = estimate.labels.index("position_0")
    error = np.asarray(estimate.mean["position"])[:, :2] - log.true_position
    precision = np.linalg.inv(np.asarray(estimate.cov)[:, first : first + 2, first : first + 2])
    inside = np.einsum("ki,kij,kj->k", error, precision, error) < -2 * np.log(0.05)
    return np.linalg.norm(error, axis=1), inside


if __name__ == "__main__":
    options = parse(__doc__, "the folder with the log")
    log, steps = read_log(options.data, 300 if options.quick else None), 4 if options.quick else 40
    plain, density = kx.EKF(), kx.EKF(update="density")
    rough = {"odds": np.zeros(2), "means": np.log([20.0, 60.0]), "stds": np.log([5.0, 15.0, 40.0])}
    slow = {name: np.array([np.log(size), 0.5]) for name, size in (("length", 20), ("spread", 10), ("lasts", 10))}
    candidates = {
        "White Gaussian errors": (plain, gaussian, {"std": np.log(25.0)}),
        "White skewed errors": (density, skewed, rough),
        "Fading Gaussian errors": (plain, fading, {"seconds": np.log(10.0), "std": np.log(25.0), "white": 0.0}),
        "Lasting errors": (density, lasting, slow | {"growth": 0.3, "odds": -2.0, "glitch": np.log(10.0)}),
    }
    models = {name: (own[0], fitted(*own, log, steps)) for name, own in candidates.items()}
    data = {"ys": log.ranges, "inputs": log.inputs, "times": log.time}
    estimates = {name: kx.run(*own, **data) for name, own in models.items()}
    likeliest = max(estimates, key=lambda name: estimates[name].log_likelihood.sum())
    method, model = models[likeliest]
    iterated = {"iterated": kx.Iterated(method), "iterated by moments": kx.Iterated(plain)}
    smoothers = {"smoothed": method} | ({} if options.quick else iterated)
    estimates |= {f"{likeliest}, {name}": kx.smooth(own, model, **data) for name, own in smoothers.items()}

    rows, notes = {}, []
    figure, (streets, errors) = plt.subplots(1, 2, figsize=(11, 5.5), layout="constrained")
    streets.plot(*log.true_position.T, "k", linewidth=2, label="True track")
    for name, estimate in estimates.items():
        error, inside = scores(estimate, log)
        if (unsettled := np.count_nonzero(estimate.status & kx.Status.UNCONVERGED)) and name not in candidates:
            notes.append(
                f"{name}: {unsettled:,} of {len(error):,} steps did not settle, and it is {error.mean():.0f} m off."
            )
            continue
        rows[name] = [error.mean(), 100 * inside.mean(), 100 * estimate.ok.mean(), estimate.log_likelihood.sum()]
        streets.plot(*estimate.mean["position"][:, :2].T, linewidth=1, label=name)
        errors.plot(log.time, error, linewidth=1)
    columns = ["Mean horizontal error, m", "In the 95% ellipse, %", "Steps `ok`, %", "Log-likelihood"]
    results = pd.DataFrame(rows, columns).T.astype(float)
    print(table := "\n\n".join([results.to_markdown(floatfmt=["", ".1f", ".0f", ".0f", ",.0f"]), *notes]))
    streets.set(aspect="equal", xlabel="east (m)", ylabel="north (m)", title="Data: TU Chemnitz, CC BY-SA 4.0")
    errors.set(xlabel="time (s)", ylabel="horizontal error (m)", ylim=(0, 70))
    figure.legend(loc="outside lower center", ncols=3, fontsize="small")
    save(figure, options, "berlin.png")
