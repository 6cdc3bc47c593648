"""The Nile's two variances by NumPyro's NUTS on the exact likelihood, checked against a grid."""

import arviz
import jax
import jax.numpy as jnp
import numpyro
from common import beside_a_grid, parse

import kcqf_jax as kx

options = parse(__doc__)
_, flow = kx.systems.nile_flow()
PRIOR = numpyro.distributions.Normal(8.0, 2.0)  # of each log variance


def log_likelihood(log_q, log_r):
    return kx.log_likelihood(kx.EKF(), kx.systems.local_level(q=jnp.exp(log_q), r=jnp.exp(log_r)), flow)


def river():
    numpyro.factor("flow", log_likelihood(numpyro.sample("log_q", PRIOR), numpyro.sample("log_r", PRIOR)))


sampler = numpyro.infer.NUTS(river, init_strategy=numpyro.infer.init_to_median)
chains = numpyro.infer.MCMC(
    sampler, num_warmup=300, num_samples=1000, num_chains=2, chain_method="vectorized", progress_bar=False
)
chains.run(jax.random.key(0))
draws = chains.get_samples(group_by_chain=True)
summary = arviz.summary(arviz.convert_to_dataset(draws), round_to="none")


def log_posterior(log_q, log_r):
    return log_likelihood(log_q, log_r) + PRIOR.log_prob(log_q) + PRIOR.log_prob(log_r)


axes = {"log_q": jnp.linspace(3.5, 10.5, 40), "log_r": jnp.linspace(8.3, 10.6, 40)}
summary = beside_a_grid(summary, draws, log_posterior, axes, options, "nile_nuts.png")
