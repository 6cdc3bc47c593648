"""A GNSS station's drift, with an error bar that allows for power-law noise.

The data are example0/canp.e of github.com/langbein-usgs/est_noise (John Langbein, MIT licence): the daily east
position of station CANP, in mm, from 2000 to 2015. The trend and the published noise are its author's.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

PUBLISHED = {"white": 0.76868, "amplitude": 1.17329, "index": 1.35496}
EVENTS = ["slowdown", "step_2003", "creep_2003", "step_2004", "creep_2004"]
PARTS = {
    "trend": kx.parts.Trend(0.0, 0.0),
    "year": kx.parts.Seasonal(365.25, harmonics=2),
    "events": kx.parts.Regression(EVENTS),
}


def day(year, number):
    return (pd.Timestamp(year, 1, 1) - pd.Timestamp(2000, 1, 1)).days + number - 1


def read_station(folder):
    """The position on every day, with NaN for gaps, and the inputs that stand for a change of rate and two quakes."""
    table = np.loadtxt(folder / "canp.e")
    position = pd.Series(table[:, 2], [day(int(year), int(number)) for year, number in table[:, :2]])
    position = position.drop(day(2004, 272) + np.arange(3)).reindex(range(position.index[-1] + 1))
    t = position.index.to_numpy() / 365.25
    events = [np.minimum(t, day(2007, 120) / 365.25)]
    for quake in (day(2003, 356) / 365.25, day(2004, 272) / 365.25):
        events += [t >= quake, np.log10(1 + np.maximum(t - quake, 0) / 0.0054)]
    return position.to_numpy(), dict(zip(EVENTS, np.array(events), strict=True))


def station_noise(white, amplitude, index):
    return kx.noise.Sum(kx.noise.PowerLaw(index, std=amplitude * 365.25 ** (-index / 4)), kx.Normal(std=white))


def station(noise):
    return kx.systems.structural(PARTS, noise)


def build(logs):
    return station(station_noise(**jax.tree.map(jnp.exp, logs)))


if __name__ == "__main__":
    options = parse(__doc__, "the folder with canp.e")
    jax.config.update("jax_enable_x64", not options.quick)
    position, events = read_station(options.data)

    def fitted_curve(noise):
        smoothed = kx.smooth(kx.EKF(), station(noise), position, inputs=events)
        return sum(kx.parts.shares(station(noise), smoothed, inputs=events).mean.values())

    scatter = np.nanstd(position - fitted_curve(kx.Normal(std=1.0)))
    noises = {"white noise": kx.Normal(std=scatter), "published noise": station_noise(**PUBLISHED)}
    if not options.quick:
        start = jax.tree.map(jnp.log, PUBLISHED)
        fitted = kx.fit(kx.EKF(), build, start, position, inputs=events).params
        print("Fitted:", ", ".join(f"{name} {jnp.exp(value):.3f}" for name, value in fitted.items()))
        noises["fitted noise"] = build(fitted).measurement_noise

    rates = {"published by the author": (-12.749, 0.106)}  # after his own removal of outliers
    for name, noise in noises.items():
        last = kx.run(kx.EKF(), station(noise), position, inputs=events)[-1]
        rates[name] = 365.25 * float(last.mean["trend"]["slope"]), 365.25 * float(last.std["trend"]["slope"])
    for name, (rate, error) in rates.items():
        print(f"{name:24} {rate:.4f} +/- {error:.4f} mm a year")

    figure, axes = plt.subplot_mosaic([["days", "days"], ["allan", "rates"]], figsize=(10, 7), layout="constrained")
    years, fit = 2000 + np.arange(len(position)) / 365.25, fitted_curve(noise)
    axes["days"].plot(years, position, ".", color="gray", markersize=2)
    axes["days"].plot(years, fit)
    axes["days"].set(ylabel="east (mm)", title="Station CANP (data: John Langbein)")
    kx.plot.allan(position - fit, noises, ax=axes["allan"]).set(xlabel="averaging time (days)")
    rate, error = np.transpose(list(rates.values()))
    axes["rates"].errorbar(rate, list(rates), xerr=error, fmt="o", capsize=4)
    axes["rates"].set(xlabel="rate (mm a year), with one standard error", ylim=(-0.5, len(rates) - 0.5))
    save(figure, options, "gnss.png")
