"""Filter the Nile's real flow with CellKCQF, beside the exact answer."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__)
years, flow = kx.systems.nile_flow()
river = kx.systems.local_level()

print("Compiling and running two filters on the Nile's flow at Aswan, in 10^8 m^3", flush=True)
kalman = kx.run(kx.EKF(), river, flow)  # exact, since the model is linear and Gaussian
ours = kx.run(kx.CellKCQF(n_samples=8192, n_cells=128), river, flow, key=jax.random.key(0))

mean, std, exact_mean, exact_std = map(np.asarray, (ours.mean, ours.std, kalman.mean, kalman.std))
print("  year  reading  CellKCQF     exact Kalman filter")
for i in range(9, 100, 18):
    print(
        f"  {years[i]}  {flow[i]:7.0f}  {mean[i]:4.0f} +/- {std[i]:2.0f}  {exact_mean[i]:4.0f} +/- {exact_std[i]:2.0f}"
    )
distance = np.sqrt(np.mean(((mean - exact_mean) / exact_std) ** 2))
print(f"  RMS distance from the exact answer: {distance:.3f} standard deviations")
print(f"  log-likelihood: {ours.log_likelihood.sum():.2f}; exact: {kalman.log_likelihood.sum():.2f}")

figure, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.plot(years, flow, ".", color="gray", markersize=4, label="readings")
ax.plot(years, exact_mean, "k--", linewidth=1, zorder=3, label="exact Kalman filter")
kx.plot.estimate(ours, times=years, label="CellKCQF", ax=ax).set(xlabel="year", ylabel="flow, in 10⁸ m³")
save(figure, options, "demo.png")
