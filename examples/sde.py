"""A particle in a double well, read at irregular times. diffrax solves its equation from one reading to the next."""

import diffrax
import jax
import matplotlib.pyplot as plt
import numpy as np
from common import parse, save

import kcqf_jax as kx

options, key = parse(__doc__), jax.random.key(0)


def advance(x, key, k, dt):
    """dx = (x - x^3) dt + 0.7 dW."""
    drift = diffrax.ODETerm(lambda t, x, args: x - x**3)
    diffusion = diffrax.ControlTerm(lambda t, x, args: 0.7, diffrax.UnsafeBrownianPath((), key))
    terms, adjoint = diffrax.MultiTerm(drift, diffusion), diffrax.ForwardMode()
    return diffrax.diffeqsolve(terms, diffrax.Heun(), 0.0, dt, dt / 16, x, adjoint=adjoint).ys[0]


model = kx.Model(kx.Normal(std=1.0), advance, kx.noise.Key(), lambda x, k, dt: x, kx.Normal(std=0.5))
intervals = np.random.default_rng(0).uniform(0.05, 1.0, 20 if options.quick else 100)
truth = kx.simulate(model, len(intervals), key=key, inputs=intervals)
estimate = kx.run(kx.ParticleFilter(4096), model, truth.measurements, key=key, inputs=intervals)
error, raw = (np.sqrt(np.mean((values - truth.states) ** 2)) for values in (estimate.mean, truth.measurements))
print(f"RMS error {error:.2f}; that of the readings is {raw:.2f}.")

figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.plot(intervals.cumsum(), truth.measurements, "x", color="gray", markersize=4, label="readings")
kx.plot.estimate(estimate, truth, times=intervals.cumsum(), ax=ax).set(xlabel="time", ylabel="position")
save(figure, options, "sde.png")
