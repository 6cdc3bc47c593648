from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kcqf_jax as kx
from kcqf_jax._support.forms import CPU, GPU
from kcqf_jax.kernels.resampling import RESAMPLERS
from kcqf_jax.noise import AR, FractionalGaussian, GaussianProcess, Sum

from .. import linear
from ..linear import A2, H2, KEY, Q2, R2, Linear, assert_mean_is, autoregressive, fractional, mesh_of, white

STEPS = 12


@pytest.mark.long
@pytest.mark.parametrize("name", RESAMPLERS)
def test_resampling_is_unbiased(name):
    weights = jnp.array([0.0, 0.31, 0.02, 0.0, 0.45, 0.13, 0.09, 0.0])
    ancestors = jax.vmap(RESAMPLERS[name], (0, None))(jax.random.split(KEY, 20000), weights)
    assert_mean_is(jax.nn.one_hot(ancestors, 8).sum(1), 8 * weights)


@pytest.mark.long
@pytest.mark.optimised
@pytest.mark.parametrize("name, form", [*((name, CPU) for name in RESAMPLERS), ("systematic", GPU)])
def test_resampling_never_picks_a_zero_weight(name, form):
    random = np.random.default_rng(0)
    weights = random.exponential(size=(30, 50000)) ** 4 * (random.random((30, 50000)) < 0.3)
    weights[:, :5] = weights[:, -5:] = 0
    weights = jnp.asarray(weights / weights.sum(1, keepdims=True))
    ancestors = jax.jit(jax.vmap(partial(RESAMPLERS[name], form=form)))(jax.random.split(KEY, 30), weights)
    assert (jnp.take_along_axis(weights, ancestors, 1) > 0).all()


@pytest.mark.long
def test_with_shared_draws_each_run_is_the_single_run_with_that_seed():
    system, model = linear.vector()
    ys = np.stack([system.readings(gaps=0.25, seed=seed) for seed in range(3)])
    alone = kx.run(kx.ParticleFilter(64), model, ys[2], key=KEY)
    method = kx.ParticleFilter(64, shared_draws=True)
    linear.assert_same(kx.run_batch(method, model, ys, key=KEY)[2], alone)
    terms = kx.log_likelihood(method, model, ys, key=KEY, batched=True, per_step=True)
    np.testing.assert_allclose(terms[2], alone.log_likelihood, atol=1e-4)
    with pytest.raises(ValueError, match="mesh must have only the axis 'runs'"):
        kx.run_batch(method, model, ys, key=KEY, mesh=mesh_of((2,), ("samples",)))


def assert_repeats_agree(method, system, model, ys):
    """The mean over 40 independent repeats, whose spread gives the standard error, is the exact answer."""
    repeats = kx.run_batch(method, model, np.tile(ys, (40, 1, 1)), key=KEY)
    mean, cov = system.condition(ys, linear.everything_so_far(ys))
    assert repeats.mean.std(0).max() < 0.2
    assert_mean_is(repeats.mean, mean)
    assert_mean_is(repeats.cov, cov)
    assert_mean_is(np.exp(repeats.log_likelihood.sum(1) - system.log_density(ys, linear.everything(ys)[0])), 1.0)


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        kx.ParticleFilter(4000),
        kx.ParticleFilter(4000, "residual", 1.0),
        kx.PGM(4000, 2),
        kx.PGM(4000, 1, unscented=True),
    ],
    ids=["systematic", "residual", "PGM", "PGM-UT"],
)
def test_linear_model_with_gaps(method):
    system, model = linear.vector()
    assert_repeats_agree(method, system, model, system.readings(gaps=0.25))


@pytest.mark.long
def test_keys_make_ar_noise_exact_on_both_sides_even_with_gaps():
    covs = np.kron(autoregressive([0.9, -0.4], 1, STEPS), Q2), np.kron(autoregressive([0.5, 0.3], 1, STEPS), R2)
    system = Linear(A2, H2, *covs)
    model = system.model(AR([0.9, -0.4], kx.Normal(0.0, cov=Q2)), AR([0.5, 0.3], kx.Normal(0.0, cov=R2)))
    assert_repeats_agree(kx.ParticleFilter(8000, n_keys=3), system, model, system.readings(gaps=0.25))


@pytest.mark.long
def test_keys_take_any_gaussian_noise():
    cov = np.exp(-((np.subtract.outer(np.arange(STEPS), np.arange(STEPS)) / 2) ** 2))
    system = Linear(0.5, 1.0, cov, fractional(0.8, 1.0, STEPS) + white(1.0, STEPS))
    process = GaussianProcess(lambda i, j: jnp.exp(-(((i - j) / 2) ** 2)), steps=STEPS)
    model = system.model(process, Sum(FractionalGaussian(0.8), kx.Normal(std=1.0)))
    assert_repeats_agree(kx.ParticleFilter(4000, n_keys=STEPS), system, model, system.readings())


@pytest.mark.long
def test_keys_take_a_non_gaussian_ar_noise():
    """A constant read through AR(1) Laplace noise, against quadrature with the first error's law simulated."""
    model = kx.Model(
        kx.Normal(std=1.0), lambda x, w, k, u: x, kx.Normal(std=0.0), lambda x, k, u: x, AR([0.5], kx.Laplace(0.0, 0.5))
    )
    ys, grid = np.array([0.4, 1.9, 0.8]), np.linspace(-5, 5, 201)
    before = np.random.default_rng(0).laplace(0, 0.5, (100000, 20)) @ 0.5 ** np.arange(1, 21)
    density = stats.norm.pdf(grid) * [stats.laplace.pdf(ys[0] - x - before, 0, 0.5).mean() for x in grid]
    for earlier, later in zip(ys, ys[1:], strict=False):
        density *= stats.laplace.pdf(later - grid - 0.5 * (earlier - grid), 0, 0.5)
    repeats = kx.run_batch(kx.ParticleFilter(2000, n_keys=1), model, np.tile(ys, (30, 1)), key=KEY)
    assert_mean_is(repeats.mean[:, -1], density @ grid / density.sum())


@pytest.mark.long
def test_history_is_kept_only_on_request():
    system, model = linear.scalar()
    plain, kept = (
        kx.run(kx.ParticleFilter(100, keep_samples=k), model, system.readings(), key=KEY) for k in (False, True)
    )
    assert plain.posterior is None
    np.testing.assert_allclose(kept.posterior.expectation(lambda x: x), plain.mean, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("unscented", [False, True])
def test_empty_and_flat_clusters_do_no_harm(unscented):
    initial = kx.Normal(jnp.zeros(3), var=[1.0, 0.0, 0.0])
    model = kx.Model(
        initial,
        lambda x, w, k, u: x + jnp.array([w, 2 * w, 0]),
        kx.Normal(std=1.0),
        lambda x, k, u: x[0],
        kx.Normal(std=1.0),
    )
    estimate = kx.run(kx.PGM(8, 6, unscented), model, np.arange(20.0) / 4, key=KEY)
    assert estimate.ok.all() and abs(estimate.mean[-1, 0] - 4.75) < 2 and (estimate.mean[:, 2] == 0).all()


@pytest.mark.long
@pytest.mark.parametrize("unscented", [False, True])
def test_the_mixture_filter_finds_two_modes_and_reweights_them(unscented):
    centres, y = np.array([-6.0, 6.0]), 1.0
    initial = kx.Mixture([1, 1], [kx.Normal(centre, var=1.0) for centre in centres])
    model = kx.Model(initial, lambda x, w, k, u: x, kx.Normal(std=0.0), lambda x, k, u: x, kx.Normal(var=4.0))
    shares, means = stats.norm.pdf(y, centres, 5**0.5), centres + (y - centres) / 5
    repeats = kx.run_batch(kx.PGM(2000, 3, unscented), model, np.full((30, 1), y), key=KEY)
    assert_mean_is(repeats.mean, shares @ means / shares.sum())  # one Gaussian would give 0.9, and not 4.2


@pytest.mark.long
@pytest.mark.optimised
def test_ar_noise_near_a_unit_root_keeps_its_innovations():
    noise = AR([1.98, -0.9801], kx.Normal(std=1.0))
    move = lambda x, w, k, u: jnp.array([w, x[0], x[1]])
    model = kx.Model(kx.Normal(jnp.zeros(3), std=0.0), move, noise, lambda x, k, u: x[0], kx.Normal(std=1.0))
    estimate = kx.run(kx.ParticleFilter(20000, n_keys=2, keep_samples=True), model, [None] * 6, key=KEY)
    samples = np.asarray(estimate.posterior.samples[2:], float).swapaxes(0, 1)
    assert_mean_is((samples @ [1, -1.98, 0.9801]) ** 2, 1)
    variance = autoregressive([1.98, -0.9801], 1.0, 2)[0]
    assert_mean_is((samples[:, 0, 1] - samples[:, 0, 2]) ** 2, 2 * (variance[0] - variance[1]))
