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
PRIOR_STD = 1000.0  # of each of the trend's terms: next to no knowledge


def day(year, number):
    return (pd.Timestamp(year, 1, 1) - pd.Timestamp(2000, 1, 1)).days + number - 1


def read_station(folder):
    """The position on every day, with NaN for gaps, and the trend's 11 terms."""
    table = np.loadtxt(folder / "canp.e")
    position = pd.Series(table[:, 2], [day(int(year), int(number)) for year, number in table[:, :2]])
    position = position.drop(day(2004, 272) + np.arange(3)).reindex(range(position.index[-1] + 1))
    t = position.index.to_numpy() / 365.25
    terms = [np.ones_like(t), t, np.minimum(t, day(2007, 120) / 365.25)]
    terms += [wave(2 * np.pi * cycles * t) for cycles in (1, 2) for wave in (np.cos, np.sin)]
    for quake in (day(2003, 356) / 365.25, day(2004, 272) / 365.25):
        terms += [t >= quake, np.log10(1 + np.maximum(t - quake, 0) / 0.0054)]
    return position.to_numpy(), np.stack(terms, 1)


def station_noise(white, amplitude, index):
    return kx.noise.Sum(kx.noise.PowerLaw(index, std=amplitude * 365.25 ** (-index / 4)), kx.Normal(std=white))


def constant(coefficients, w, k, terms):
    return coefficients


def trend(coefficients, k, terms):
    return terms @ coefficients


def station(noise):
    """The state is the trend's coefficients. The second is the rate."""
    return kx.Model(kx.Normal(jnp.zeros(11), std=PRIOR_STD), constant, kx.Normal(std=0.0), trend, noise)


def build(logs):
    return station(station_noise(**jax.tree.map(jnp.exp, logs)))


if __name__ == "__main__":
    options = parse(__doc__, "the folder with canp.e")
    jax.config.update("jax_enable_x64", not options.quick)
    position, terms = read_station(options.data)

    scatter = np.nanstd(
        position - terms @ kx.run(kx.EKF(), station(kx.Normal(std=1.0)), position, inputs=terms).mean[-1]
    )
    noises = {"white noise": kx.Normal(std=scatter), "published noise": station_noise(**PUBLISHED)}
    if not options.quick:
        start = jax.tree.map(jnp.log, PUBLISHED)
        fitted = kx.fit(kx.EKF(), build, start, position, inputs=terms).params
        print("Fitted:", ", ".join(f"{name} {jnp.exp(value):.3f}" for name, value in fitted.items()))
        noises["fitted noise"] = build(fitted).measurement_noise

    rates = {"published by the author": (-12.749, 0.106)}  # after his own removal of outliers
    for name, noise in noises.items():
        last = kx.run(kx.EKF(), station(noise), position, inputs=terms)[-1]
        rates[name] = float(last.mean[1]), float(last.std[1])
    for name, (rate, error) in rates.items():
        print(f"{name:24} {rate:.4f} +/- {error:.4f} mm a year")

    figure, axes = plt.subplot_mosaic([["days", "days"], ["allan", "rates"]], figsize=(10, 7), layout="constrained")
    years, fit = 2000 + terms[:, 1], terms @ last.mean
    axes["days"].plot(years, position, ".", color="gray", markersize=2)
    axes["days"].plot(years, fit)
    axes["days"].set(ylabel="east (mm)", title="Station CANP (data: John Langbein)")
    kx.plot.allan(position - fit, noises, ax=axes["allan"]).set(xlabel="averaging time (days)")
    rate, error = np.transpose(list(rates.values()))
    axes["rates"].errorbar(rate, list(rates), xerr=error, fmt="o", capsize=4)
    axes["rates"].set(xlabel="rate (mm a year), with one standard error", ylim=(-0.5, len(rates) - 0.5))
    save(figure, options, "gnss.png")
