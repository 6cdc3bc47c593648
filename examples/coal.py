"""How often British coal mines had an explosion that killed ten or more, from yearly counts (Jarrett, 1979).

The log of the rate is a level that wanders. The smoother is an approximation, so `kx.verify` measures its error.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import parse, save

import kcqf_jax as kx

options = parse(__doc__)
DIGITS = (
    "454014340633402633545314415534252234213221111300101100310322011101010002100011023311211112420014000100000100101"
)
counts = pd.Series([float(digit) for digit in DIGITS], pd.RangeIndex(1851, 1962, name="year"))
poisson = kx.noise.Reading(lambda log_rate, k, u: kx.Poisson(jnp.exp(log_rate)))


def build(log_std):
    """The check draws samples, so the level needs a start."""
    return kx.systems.structural({"level": kx.parts.Level(jnp.exp(log_std), start=kx.Normal(std=2.0))}, poisson)


method = kx.EKF(update="density")
model = build(log_std := kx.fit(method, build, -2.0, counts).params)
found = kx.verify(method, model, counts, key=jax.random.key(0))
print(f"The level moves by {np.exp(log_std):.2f} a year.", found, sep="\n")

smoothed = found.estimate
ax = kx.plot.estimate(smoothed, component="level", label="log of the rate")
ax.plot(np.log(counts[counts > 0]), ".", color="gray")
ax.set(ylabel="log of the explosions in a year", title="Years with none have no dot")
save(ax.figure, options, "coal.png")
