"""Fit how fast a drug is absorbed and cleared, from blood samples that 12 people gave at their own times.

The data are R's Theoph (Boeckmann, Sheiner and Beal, 1994). In R: write.csv(Theoph, "theophylline.csv").
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__, "the folder with the file")
table = pd.read_csv(options.data / "theophylline.csv")
conc, hours, dose = (table[name].to_numpy().reshape(12, -1) for name in ("conc", "Time", "Dose"))
data = {"times": hours, "inputs": dose, "batched": True, "per_run_inputs": True}


def build(p):
    """Each person has an absorption rate ka and a clearance of their own, which are constants in the state."""

    def initial(dose):
        own = {name: kx.Normal(p[name], std=p[f"{name}_std"]) for name in ("log_ka", "log_clearance")}
        return own | {"gut": dose, "conc": 0.0}

    def drift(x, t, dose):
        absorbed, ke = jnp.exp(x["log_ka"]) * x["gut"], jnp.exp(p["log_ke"])
        rise = ke * (absorbed / jnp.exp(x["log_clearance"]) - x["conc"])
        return {"gut": -absorbed, "conc": rise, "log_ka": 0.0, "log_clearance": 0.0}

    return kx.Model.continuous(initial, drift, None, lambda x, t, u: x["conc"], kx.Normal(std=p["error"]), max_step=0.1)


start = {
    "log_ke": -2.5,
    "log_ka": 0.5,
    "log_ka_std": 0.5,
    "log_clearance": -3.0,
    "log_clearance_std": 0.2,
    "error": 1.0,
}
method = kx.Iterated(kx.EKF())
params = kx.fit(method, build, start, conc, **data).params
print(", ".join(f"{name} {value:.3f}" for name, value in params.items()))
print(checked := kx.verify(method, build(params), conc, **data, key=jax.random.key(0)))

curves = kx.smooth(method, build(params), conc, **data, at=np.linspace(0, 1, 150) ** 2 * hours[:, -1:])
figure, axes = plt.subplots(3, 4, figsize=(10, 6.5), sharex=True, sharey=True, layout="constrained")
for person, ax in enumerate(axes.flat):
    kx.plot.estimate(curves[person], component="conc", ax=ax)
    ax.plot(hours[person], conc[person], "k.")
    ax.set(xlabel="hours" * (person >= 8), ylabel="mg / L" * (person % 4 == 0), title=f"Person {person + 1}")
    ax.get_legend().remove()
save(figure, options, "theophylline.png")
