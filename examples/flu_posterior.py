"""The flu's two rates, from a model that can only be simulated, beside a grid."""

import jax
import jax.numpy as jnp
from common import beside_a_grid, parse, save
from flu import IN_BED, school

import kcqf_jax as kx

options = parse(__doc__)
draws, warmup, points = (150, 60, 9) if options.quick else (1000, 300, 21)

prior = {"beta": kx.Normal(std=1.0), "gamma": kx.Normal(std=1.0)}  # of the rates' logs
posterior = kx.infer(kx.ParticleFilter(64), school, prior, IN_BED, key=jax.random.key(0), draws=draws, warmup=warmup)

axes = {"beta": jnp.linspace(0.3, 1.15, points), "gamma": jnp.linspace(-1.0, -0.28, points)}
summary, _ = beside_a_grid(posterior, kx.ParticleFilter(1000), school, prior, IN_BED, axes)
save(kx.plot.predictive(posterior, times=range(1, 15))[0].figure, options, "flu_posterior.png")
