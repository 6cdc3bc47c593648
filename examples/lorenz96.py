"""Follow a chaotic ring of 400 sites with 20 members, from readings whose errors last from row to row.

A third of the ring is read only at every other site, and for a while a band of it is not read at all.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__)
sites, steps = (120, 150) if options.quick else (400, 300)


def distance(i, j):
    return jnp.minimum(abs(i - j), sites - abs(i - j))


model = kx.systems.lorenz96(sites, measurement_noise=kx.noise.AR([0.8], kx.Normal(jnp.zeros(sites), std=0.6)))
truth = kx.simulate(model, steps, key=jax.random.key(0))
ys = np.array(truth.measurements)
ys[:, : sites // 3 : 2] = np.nan
ys[steps // 2 : steps // 2 + 30, sites // 2 : sites // 2 + 40] = np.nan

method = kx.EnKF(20, inflation=1.03, distance=distance, radius=8)
estimate = kx.run(method, model, ys, key=jax.random.key(1))
forgetful = kx.run(method, kx.forget_memory(model), ys, key=jax.random.key(1))
errors = {
    name: float(np.sqrt(np.nanmean((values - np.asarray(truth.states)) ** 2)))
    for name, values in (("readings", ys), ("taken as white", forgetful.mean), ("with memory", estimate.mean))
}
print("RMS error:", ", ".join(f"{name} {error:.2f}" for name, error in errors.items()))
print(
    f"The 95% intervals cover {kx.metrics.coverage(estimate, truth):.0%}, and {estimate.ok.mean():.0%} of steps are ok."
)

panels = {
    "Truth": (truth.states, "viridis", -8, 12),
    "Estimate": (estimate.mean, "viridis", -8, 12),
    "Error": (estimate.mean - truth.states, "RdBu", -3, 3),
    "Its std": (estimate.std, "magma_r", 0, 3),
}
figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, sharey=True, layout="constrained")
for ax, (title, (values, colours, low, high)) in zip(axes.flat, panels.items(), strict=True):
    figure.colorbar(ax.imshow(values, cmap=colours, vmin=low, vmax=high, aspect="auto", origin="lower"), ax=ax)
    ax.set(title=title, xlabel="site", ylabel="row")
    ax.label_outer()
save(figure, options, "lorenz96.png")
