"""A particle in a double well, read at irregular times. Its equation is dx = (x - x^3) dt + 0.7 dW."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import parse, save

import kcqf_jax as kx

options, key = parse(__doc__), jax.random.key(0)

model = kx.Model.continuous(
    kx.Normal(std=1.0), lambda x, t, u: x - x**3, 0.7, lambda x, t, u: x, kx.Normal(std=0.5), max_step=0.1
)
times = np.random.default_rng(0).uniform(0.05, 1.0, 20 if options.quick else 100).cumsum()
truth = kx.simulate(model, times=times, key=key)
estimate = kx.run(kx.ParticleFilter(4096), model, truth.measurements, times=times, key=key)
error, raw = (np.sqrt(np.mean((values - truth.states) ** 2)) for values in (estimate.mean, truth.measurements))
print(f"RMS error {error:.2f}; that of the readings is {raw:.2f}.")

figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.plot(times, truth.measurements, "x", color="gray", markersize=4, label="readings")
kx.plot.estimate(estimate, truth, ax=ax).set(ylabel="position")
save(figure, options, "sde.png")
