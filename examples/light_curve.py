"""Find where the spectrum of a galaxy's X-ray brightness bends, from readings at very uneven times.

The galaxy is MCG-6-30-15, as the RXTE and XMM-Newton satellites saw it. Download
src/paper/data/mcg-6-30-15_rxte_xmm.txt of github.com/brandonckelly/carma_pack (Brandon Kelly, MIT licence).
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__, "the folder with the file")
day, brightness, error_bar = np.loadtxt(options.data / "mcg-6-30-15_rxte_xmm.txt").T
data = {"ys": brightness - brightness.mean(), "times": day, "inputs": error_bar}


def galaxy(flicker, level=0.0):
    sensor = kx.noise.Sum(lambda predicted, k, error_bar: kx.Normal(std=error_bar), flicker)
    return kx.Model(level, lambda x, w, k, u: x, kx.Normal(std=0.0), lambda x, k, u: x, sensor)


def build(p):
    return galaxy(kx.noise.Flicker(p["index"], jnp.exp(p["shortest"]), jnp.exp(p["longest"]), std=p["std"]), p["level"])


start = {"index": 1.0, "shortest": np.log(0.02), "longest": np.log(100.0), "std": 0.15, "level": 0.0}
params = kx.fit(kx.EKF(), build, start, **data, steps=12 if options.quick else 200).params

noises = {
    "Ornstein-Uhlenbeck": kx.noise.OrnsteinUhlenbeck(0.1, std=0.15),
    "Flicker": kx.noise.Flicker(1, 0.02, 100, std=0.15),
}
fixed = {name: float(kx.log_likelihood(kx.EKF(), galaxy(noise), **data)) for name, noise in noises.items()}
estimate = kx.run(kx.EKF(), build(params), **data)
best, bend = estimate.log_likelihood.sum(), 1 / (2 * np.pi * 86_400 * np.exp(params["shortest"]))
print("Log-likelihoods:", *(f"{value:.2f} for a fixed {name}," for name, value in fixed.items()), f"{best:.2f} fitted.")
print(f"The index is {params['index']:.2f}. The bend is at {bend:.2g} Hz; McHardy and others (2005) found 7.6e-05.")
if not options.quick:
    errors = kx.uncertainty(kx.EKF(), build, params, **data).std

figure, (record, allan) = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=[3, 2], layout="constrained")
record.plot(day, brightness, "k.", markersize=2)
record.set(xlabel="day", ylabel="log10 of the brightness")
fitted = kx.noise.Sum(build(params).measurement_noise.b, kx.Normal(std=np.sqrt(np.mean(error_bar**2))))
kx.plot.allan(brightness, fitted, times=day, label="fitted noise", ax=allan).set(xlabel="averaging time, in days")
save(figure, options, "light_curve.png")
