"""The flu's two rates by particle marginal Metropolis-Hastings with BlackJAX, checked against a grid.

The particle filter's likelihood is unbiased, so a chain that keeps each accepted value has the exact posterior.
"""

import arviz
import blackjax
import jax
import jax.numpy as jnp
from common import beside_a_grid, parse
from flu import IN_BED, school

import kcqf_jax as kx

options = parse(__doc__)
chains, length, points = (2, 600, 9) if options.quick else (4, 1000, 21)


def log_posterior(log_rates, key):
    log_prior = -(log_rates["beta"] ** 2 + log_rates["gamma"] ** 2) / 2
    return log_prior + kx.log_likelihood(kx.ParticleFilter(100), school(log_rates), IN_BED, key=key)


def sampler(key):
    return blackjax.normal_random_walk(lambda log_rates: log_posterior(log_rates, key), jnp.full(2, 0.15))


def step(state, keys):
    state, _ = sampler(keys[0]).step(keys[1], state)  # fresh particles for each proposal
    return state, state.position


def chain(key):
    start = blackjax.mcmc.random_walk.RWState({"beta": jnp.log(2.0), "gamma": jnp.log(0.5)}, -jnp.inf)
    return jax.lax.scan(step, start, jax.random.split(key, (length, 2)))[1]


draws = jax.lax.map(chain, jax.random.split(jax.random.key(0), chains))
draws = {f"log_{name}": values[:, length // 10 :] for name, values in draws.items()}
summary = arviz.summary(arviz.convert_to_dataset(draws), round_to="none")


def on_the_grid(beta, gamma):
    key = jax.random.fold_in(jax.random.key(1), (1e6 * beta - 1e3 * gamma).astype(int))
    return log_posterior({"beta": beta, "gamma": gamma}, key)


axes = {"log_beta": jnp.linspace(0.3, 1.15, points), "log_gamma": jnp.linspace(-1.0, -0.28, points)}
summary = beside_a_grid(summary, draws, on_the_grid, axes, options, "flu_pmmh.png")
