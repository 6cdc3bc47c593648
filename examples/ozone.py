"""New York's ozone in 1973, as a drifting trend plus the weather: the posterior of five parameters.

ozone.csv is R's airquality, from the New York State Department of Conservation and the National Weather Service.
The model and its priors are those in the README of the R package bssm (Helske and Vihola).
"""

import jax
import jax.numpy as jnp
import pandas as pd
from common import parse, save
from numpyro.distributions import Gamma

import kcqf_jax as kx

options = parse(__doc__, "the folder with ozone.csv")
air = pd.read_csv(options.data / "ozone.csv")


def build(p):
    move = lambda x, w, k, u: jnp.stack([x[0] + x[1] + p["level"] * w[0], x[1] + p["slope"] * w[1]])
    read = lambda x, k, u: x[0] + p["wind"] * u["Wind"] + p["temp"] * u["Temp"]
    start, steps = kx.Normal(jnp.zeros(2), std=10.0), kx.Normal(jnp.zeros(2), std=1.0)
    return kx.Model(start, move, steps, read, kx.Normal(std=p["error"]), initial_is_measured=True)


std, effect = Gamma(2.0, 0.01), kx.Normal(std=1.0)
prior = {"error": std, "level": std, "slope": std, "wind": effect, "temp": effect}
posterior = kx.infer(kx.EKF(), build, prior, air.Ozone, inputs=air[["Wind", "Temp"]], key=jax.random.key(0))
print(posterior)
save(kx.plot.parameters(posterior)[0, 0].figure, options, "ozone.png")
