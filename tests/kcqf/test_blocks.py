"""The tuned kernel against the plain formula, and that against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import kcqf_jax as kx
from kcqf_jax.kcqf.quotient import integrate

from ..linear import KEY


def test_the_plain_formula_gives_weighted_moments():
    random = np.random.default_rng(0)
    log_densities, states = 3 * random.normal(size=(2, 50)) - 500, random.normal(size=(3, 50))
    sums = integrate(jnp.asarray(log_densities), jnp.asarray(states))
    for run, weights in enumerate(special.softmax(log_densities, -1)):
        np.testing.assert_allclose(sums.mean[run], states @ weights, atol=1e-4)
        np.testing.assert_allclose(sums.cov[run], np.cov(states, aweights=weights, ddof=0), atol=1e-4)
        assert sums.ess[run, 0] == pytest.approx(1 / (weights @ weights), rel=1e-3)
        assert sums.log_total[run, 0] == pytest.approx(special.logsumexp(log_densities[run]))


@pytest.mark.parametrize("size, runs, block_size", [(1, 1, None), (1, 5, 130), (2, 5, 130)])
def test_blocks_give_what_the_plain_formula_gives(size, runs, block_size):
    """With gaps that all runs share, and with gaps that differ."""
    unit = kx.Normal(jnp.zeros(size), std=1.0)
    model = kx.Model(unit, lambda x, w, k, u: jnp.sin(x[::-1]) + w, unit, lambda x, k, u: x.sum(), kx.Normal(std=0.7))
    method = kx.KCQF(301, 3, block_size=block_size, keep_samples=True)
    random = np.random.default_rng(0)
    for gaps in (0.0, 0.3):
        ys = np.where(random.random((runs, 8)) < gaps, np.nan, random.normal(size=(runs, 8)))
        estimate = kx.run_batch(method, model, ys, key=KEY)
        states, rows = np.asarray(estimate.posterior.samples[0]), np.asarray(estimate.keys[..., 0])
        terms = stats.norm.logpdf(ys[..., None] - states.sum(-1), scale=0.7)
        log_densities = np.where(rows[..., None] >= 0, terms[np.arange(runs)[:, None, None], rows], 0).sum(2)
        plain = jax.vmap(integrate, (1, 0), 1)(jnp.asarray(log_densities), jnp.asarray(states.mT))
        np.testing.assert_allclose(estimate.mean, plain.mean, atol=1e-4)
        np.testing.assert_allclose(estimate.cov, plain.scatter / plain.total[..., None], atol=1e-4)
        np.testing.assert_allclose(estimate.ess, (plain.total**2 / plain.squares)[..., 0], rtol=1e-4)
