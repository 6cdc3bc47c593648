"""The Nile's two variances by NUTS, and the model's evidence by tempering, both beside a grid."""

import jax
import jax.numpy as jnp
from common import beside_a_grid, parse, save

import kcqf_jax as kx

options, key = parse(__doc__), jax.random.key(0)
years, flow = kx.systems.nile_flow()


def build(logs):
    return kx.systems.local_level(q=jnp.exp(logs["log_q"]), r=jnp.exp(logs["log_r"]))


prior = {"log_q": kx.Normal(8.0, std=2.0), "log_r": kx.Normal(8.0, std=2.0)}
posterior = kx.infer(kx.EKF(), build, prior, flow, key=key)
evidence = kx.infer(kx.EKF(), build, prior, flow, key=key, sampler="smc").log_evidence

axes = {"log_q": jnp.linspace(2.5, 11, 50), "log_r": jnp.linspace(7.0, 10.8, 50)}
summary, grid_evidence = beside_a_grid(posterior, kx.EKF(), build, prior, flow, axes)
print(f"The log evidence is {evidence:.2f}, and the grid's {grid_evidence:.2f}.")
save(kx.plot.predictive(posterior, times=years)[0].figure, options, "nile_posterior.png")
