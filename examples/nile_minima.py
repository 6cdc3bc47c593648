"""Long memory: the Nile's yearly minimum level at the Roda gauge, 622-1284, as fractional Gaussian noise.

The data (Toussoun 1925; Beran 1994) are `NileMin` in the R package longmemo, on CRAN. Save them as
nile_minima.csv, with the columns year and level.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__, "the folder with nile_minima.csv")
level = pd.read_csv(options.data / "nile_minima.csv", index_col="year")["level"]
ys = (level - level.mean()).iloc[: 100 if options.quick else None]

memory = kx.noise.FractionalGaussian(hurst=0.87, std=80.0)
model = kx.Model(kx.Normal(0.0, std=80.0), lambda x, w, k, u: w, memory, lambda x, k, u: x, kx.Normal(0.0, std=40.0))

# Everything is Gaussian, so the exact filter comes from one Cholesky factor, in float64.
lag = abs(np.subtract.outer(np.arange(len(ys)), np.arange(len(ys)))).astype(float)
cov = 80**2 / 2 * ((lag + 1) ** 1.74 - 2 * lag**1.74 + abs(lag - 1) ** 1.74)
root = np.linalg.cholesky(cov + 40**2 * np.eye(len(ys)))
exact_mean = ys.to_numpy() - 40**2 * np.linalg.solve(root, ys) / np.diag(root)
exact_std = np.sqrt(40**2 - 40**4 / np.diag(root) ** 2)

filters = {
    "Kalman filter, no memory": (kx.EKF(), kx.forget_memory(model)),
    "KCQF, n_keys=3": (kx.KCQF(65_536, n_keys=3), model),
    "KCQF, n_keys=6": (kx.KCQF(65_536, n_keys=6), model),
    "particle filter, n_keys=16": (kx.ParticleFilter(8192, n_keys=16), model),
    "EKF, n_keys=32": (kx.EKF(n_keys=32), model),
}
figure, (top, bottom) = plt.subplots(2, figsize=(9, 6), layout="constrained", sharex=True)
distances = {}
print("RMS distance from the exact posterior mean, in its standard deviations")
for name, (method, own_model) in filters.items():
    estimate = kx.run(method, own_model, ys, key=jax.random.key(0))
    distance = (estimate.mean - exact_mean) / exact_std
    distances[name] = jnp.sqrt(jnp.mean(distance**2))
    print(f"  {name:26} {distances[name]:.3f}")
    bottom.plot(ys.index, distance, linewidth=0.8, label=name)
top.plot(ys, ".", color="gray", markersize=2, label="readings")
kx.plot.estimate(estimate, label=name, ax=top).set(
    title="The Nile's yearly minimum level", xlabel="", ylabel="level less its mean"
)
bottom.set(xlabel="year", ylabel="error, in exact standard deviations")
bottom.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
save(figure, options, "nile_minima.png")
