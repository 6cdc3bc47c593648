"""Stochastic volatility with leverage, beside a grid filter. Then rough volatility, by changing only the noise."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parse, save

import kcqf_jax as kx

options, key = parse(__doc__), jax.random.key(0)
KEPT, SHOCK, LEVERAGE, DAYS = 0.95, 0.3, -0.6, 60 if options.quick else 300


def market(noise):
    """The shock that raises the log variance also lowers the day's return."""

    def returns(x, k, u):
        volatility = jnp.exp(x["log_variance"] / 2)
        return {"mean": LEVERAGE * x["shock"] * volatility, "std": (1 - LEVERAGE**2) ** 0.5 * volatility}

    return kx.Model(
        initial={"log_variance": kx.Normal(std=1.0), "shock": 0.0},
        transition=lambda x, w, k, u: {"log_variance": KEPT * x["log_variance"] + SHOCK * w, "shock": w},
        process_noise=noise,
        measurement=returns,
        measurement_noise=kx.noise.Reading(lambda day, k, u: kx.Normal(day["mean"], std=day["std"])),
    )


def grid_filter(ys):
    """The exact mean and standard deviation under white noise, from every pair of yesterday's and today's value."""
    today = np.linspace(-6, 6, 401)
    shock, volatility = (today[:, None] - KEPT * today) / SHOCK, np.exp(today[:, None] / 2)
    belief = np.exp(-(today**2) / 2)
    for y in np.asarray(ys):
        belief = np.exp(-(shock**2) / 2 - (y / volatility - LEVERAGE * shock) ** 2 / (2 - 2 * LEVERAGE**2)) @ belief
        belief = belief / volatility[:, 0] / (belief @ (1 / volatility[:, 0]))
        yield belief @ today, np.sqrt(belief @ (today - belief @ today) ** 2)


noises = {"White shocks": kx.Normal(std=1.0), "Rough: H = 0.1": kx.noise.FractionalGaussian(hurst=0.1)}
figure, axes = plt.subplots(2, figsize=(9, 5.5), layout="constrained", sharex=True)
results = []
for ax, (name, noise) in zip(axes, noises.items(), strict=True):
    truth = kx.simulate(market(noise), DAYS, key=key)
    estimate = kx.run(kx.ParticleFilter(8192, n_keys=16), market(noise), truth.measurements, key=key)
    results.append((truth.measurements, estimate))
    kx.plot.estimate(estimate, truth, component="log_variance", ax=ax).set(title=name, xlabel="day")
    print(f"{name}: the 95% intervals cover {kx.metrics.coverage(estimate, truth):.0%}")

ys, estimate = results[0]
mean, std = np.transpose(list(grid_filter(ys)))
distance = np.sqrt(np.mean(((estimate.mean["log_variance"] - mean) / std) ** 2))
print(f"Under white shocks the filter is {distance:.3f} standard deviations from the grid.")
save(figure, options, "volatility.png")
