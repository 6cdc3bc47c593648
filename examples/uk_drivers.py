"""What Britain's seat belt law of 1983 did, beside the season and the price of petrol.

uk_drivers.csv is uk_drivers of github.com/stan-dev/posteriordb (BSD 3 licence; Harvey and Durbin, 1986). For each month
it has the log of the number of drivers who were killed or badly hurt, the log of the price, and whether the law held.
"""

import jax.numpy as jnp
import pandas as pd
from common import parse, save

import kcqf_jax as kx
from kcqf_jax.parts import Level, Regression, Seasonal

options = parse(__doc__, "the folder with uk_drivers.csv")
inputs = pd.read_csv(options.data / "uk_drivers.csv", index_col="month", parse_dates=True)
hurt = inputs.pop("log_drivers")


def build(logs):
    parts = {"level": Level(jnp.exp(logs[0])), "season": Seasonal(12), "effects": Regression(inputs.columns)}
    return kx.systems.structural(parts, kx.Normal(std=jnp.exp(logs[1])))


fitted = kx.fit(kx.EKF(), build, jnp.full(2, -3.0), hurt, inputs=inputs).params
smoothed = kx.smooth(kx.EKF(), build(fitted), hurt, inputs=inputs)

variances, law = jnp.exp(2 * fitted), [own["effects"]["seat_belt_law"][-1] for own in (smoothed.mean, smoothed.std)]
summary = (
    f"The level's variance is {variances[0]:.6f} and the error's {variances[1]:.6f}. The log-likelihood is "
    f"{smoothed.log_likelihood.sum():.3f}, and the law changed the log by {law[0]:.4f} ± {law[1]:.4f}."
)
print(summary)
save(kx.plot.parts(build(fitted), smoothed, hurt, inputs=inputs)[0].figure, options, "uk_drivers.png")
