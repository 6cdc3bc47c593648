"""Filter the Nile's real flow, and the paper's example B, whose noise has memory."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import parse, save

import kcqf_jax as kx

options, key = parse(__doc__), jax.random.key(0)
figure, (top, bottom) = plt.subplots(2, figsize=(9, 6), layout="constrained")

years, flow = kx.systems.nile_flow()
river = kx.systems.local_level()
kalman = kx.run(kx.EKF(), river, flow)  # exact, since the model is linear and Gaussian
ours = kx.run(kx.CellKCQF(n_samples=8192, n_cells=128), river, flow, key=key)
print("The Nile's flow at Aswan, in 10^8 m^3\n  year  reading  CellKCQF     exact Kalman filter")
for i in range(9, 100, 18):
    both = (f"{estimate.mean[i]:4.0f} +/- {estimate.std[i]:2.0f}" for estimate in (ours, kalman))
    print(f"  {years[i]}  {flow[i]:7.0f}", *both, sep="  ")
distance = np.sqrt(np.mean(((ours.mean - kalman.mean) / kalman.std) ** 2))
print(f"  RMS distance from the exact answer: {distance:.3f} standard deviations")
print(f"  log-likelihood: {ours.log_likelihood.sum():.2f}; exact: {kalman.log_likelihood.sum():.2f}\n")
top.plot(years, flow, ".", color="gray", markersize=4, label="readings")
kx.plot.estimate(ours, times=years, label="CellKCQF", ax=top)
top.plot(years, kalman.mean, "k--", linewidth=1, label="exact Kalman filter")
top.set(title="The Nile's flow at Aswan", xlabel="year", ylabel="$10^8$ m$^3$")
top.legend(fontsize="small", ncols=3)

model, method = kx.systems.example_b(), kx.CellKCQF(n_samples=2048, n_cells=64)
truth = kx.simulate(model, steps=52, runs=4 if options.quick else 200, key=key)
white = kx.forget_memory(model)
methods = {
    "CellKCQF": method,
    "particle filter, no memory": (kx.ParticleFilter(2048), white),
    "UKF, no memory": (kx.UKF(), white),
}
print(f"Example B against the truth, over {len(truth.states)} runs, with 2,048 samples")
print(kx.metrics.compare(methods, model, truth=truth, key=key).round(3).to_string())
kx.plot.estimate(
    kx.run_batch(method, model, truth.measurements, key=key)[0], truth.states[0], label="CellKCQF", ax=bottom
)
bottom.set_title("Example B: smooth non-Gaussian noise, read through $x^2/20$")
save(figure, options, "demo.png")
