"""Independent channels and switching noise, against SciPy and a sum over every sequence of regimes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import kcqf_jax as kx
from kcqf_jax.noise import AR, Sum, Switching

from .. import linear
from ..linear import KEY, assert_mean_is

STAYS = np.array([[0.8, 0.15, 0.05], [0.3, 0.7, 0.0], [0.1, 0.3, 0.6]])
MEANS, STDS = np.array([0.0, 3.0, -2.0]), np.array([0.3, 1.0, 0.6])
STATIONARY = np.linalg.matrix_power(STAYS, 200)[0]
LAWS = [kx.Normal(mean, std=std) for mean, std in zip(MEANS, STDS, strict=True)]
GLITCHES, STEPS = kx.Mixture(STATIONARY, LAWS), 6


def covariance(steps, shared=False):
    """Of two channels' rows, end to end."""
    offsets, lags = MEANS - STATIONARY @ MEANS, abs(np.subtract.outer(range(steps), range(steps)))
    lasting = np.array([STATIONARY * offsets @ np.linalg.matrix_power(STAYS, lag) @ offsets for lag in range(steps)])
    return np.kron(lasting[lags], np.ones((2, 2)) if shared else np.eye(2)) + STATIONARY @ STDS**2 * np.eye(2 * steps)


def pair(shared):
    if shared:
        return Switching(STAYS, [kx.Independent(law, 2) for law in LAWS])
    return Switching(STAYS, LAWS, size=2)


def test_each_channel_has_outliers_of_its_own():
    values, each = np.array([0.1, 3.0, -2.5]), kx.Independent(GLITCHES, 3)
    densities = stats.norm.pdf(values[:, None], MEANS, STDS)
    assert each.log_prob(values) == pytest.approx(np.log(densities @ STATIONARY).sum(), abs=1e-4)
    np.testing.assert_allclose(each.cov, covariance(1)[0, 0] * np.eye(3), atol=1e-5)
    own = kx.Mixture(STAYS.T, LAWS)
    assert own.log_prob(values) == pytest.approx(np.log((densities * STAYS).sum(1)).sum(), abs=1e-4)
    for law, mean in ((each, STATIONARY @ MEANS), (own, STAYS @ MEANS)):
        offsets = np.asarray(law.sample(KEY, (20_000,))) - mean
        assert_mean_is(offsets, 0)
        assert_mean_is(offsets[:, :, None] * offsets[:, None], np.asarray(law.cov))


@pytest.mark.parametrize("shared", [False, True])
def test_draws_moments_and_the_kalman_filter_agree(shared):
    system = linear.Linear(linear.A2, linear.H2, linear.white(linear.Q2, STEPS), covariance(STEPS, shared))
    model, mean = system.model(kx.Normal(jnp.zeros(2), cov=linear.Q2), pair(shared)), STATIONARY @ MEANS
    np.testing.assert_allclose(pair(shared).covariance_matrix(jnp.arange(STEPS)), system.error_cov, atol=1e-4)
    truth = kx.simulate(model, STEPS, runs=20_000, key=KEY)
    errors = (np.asarray(truth.measurements) - np.asarray(truth.states) @ linear.H2.T).reshape(20_000, -1) - mean
    assert_mean_is(errors, 0)
    assert_mean_is(errors[:, :, None] * errors[:, None], system.error_cov)
    ys = system.readings(gaps=0.2)
    estimate, exact = kx.run(kx.EKF(), model, ys + mean), system.condition(ys, linear.everything_so_far(ys))
    np.testing.assert_allclose(estimate.mean, exact[0], atol=1e-3)
    np.testing.assert_allclose(estimate.cov, exact[1], atol=1e-3)


def over_every_sequence(ys, side, other_cov):
    """The last row's mean and std, and the log-likelihood, for x' = 0.8 x + w and y = x + v with one side switching."""
    moments, logs, given = [], [], linear.everything(ys)
    for regimes in map(list, itertools.product(range(3), repeat=len(ys))):
        if chance := STATIONARY[regimes[0]] * STAYS[regimes[:-1], regimes[1:]].prod():
            own, shift = np.diag(STDS[regimes] ** 2), MEANS[regimes]
            system = linear.Linear(
                0.8, 1.0, *((own, other_cov[0]) if side == "process" else (other_cov[0], own + other_cov[1]))
            )
            moved = np.convolve(shift, 0.8 ** np.arange(len(ys)))[: len(ys)] * (side == "process")
            centred = ys - (moved if side == "process" else shift)[:, None]
            mean, cov = system.condition(centred, given)
            moments.append([mean[:, 0] + moved, (mean[:, 0] + moved) ** 2 + cov[:, 0, 0]])
            logs.append(np.log(chance) + system.log_density(centred, given[0]))
    first, second = np.tensordot(special.softmax(logs), moments, 1)
    return first, np.sqrt(second - first**2), special.logsumexp(logs)


YS = np.array([[0.2], [3.4], [3.1], [np.nan], [2.5], [0.1]])
SMALL = kx.Normal(std=0.3)
CASES = {
    "errors": (SMALL, Switching(STAYS, LAWS), "errors", 0.0),
    "errors with memory": (SMALL, Sum(AR([0.7], SMALL), Switching(STAYS, LAWS)), "errors", 1.0),
    "process": (Switching(STAYS, LAWS), SMALL, "process", 0.0),
}
FILTERS = {
    "particle": kx.ParticleFilter(20_000),
    "guided": kx.ParticleFilter(20_000, proposal="linearised"),
    "Kalman in each": kx.ParticleFilter(4000, gaussian=[0]),
    "density": kx.EKF(update="density"),
}


@pytest.mark.long_except("errors-particle", "errors with memory-density")
@pytest.mark.parametrize(
    "case, name", [pair for pair in itertools.product(CASES, FILTERS) if pair != ("process", "density")]
)
def test_the_shape_and_the_memory_are_used(case, name):
    process, errors, side, lasting = CASES[case]
    covs = linear.white(0.09, STEPS), lasting * linear.autoregressive([0.7], 0.09, STEPS)
    mean, std, total = over_every_sequence(YS, side, covs)
    model, method = linear.model_of(0.8, 1.0, process, errors), FILTERS[name]
    estimate = kx.run(method, model, YS, key=KEY)
    # One Gaussian stands in for the posterior wherever the density update weighs the regimes.
    is_exact = name in ("particle", "guided") or side == "process"
    tolerance = 5 * float(np.sqrt(np.sum(1 / estimate.ess))) if is_exact else 0.15
    np.testing.assert_allclose(
        [estimate.mean[-1, 0], estimate.std[-1, 0]], [mean[-1], std[-1]], atol=tolerance * std[-1]
    )
    assert estimate.log_likelihood.sum() == pytest.approx(total, abs=tolerance)
    forgetful = kx.log_likelihood(kx.ParticleFilter(20_000), kx.forget_memory(model), YS, key=KEY)
    assert abs(estimate.log_likelihood.sum() - total) < abs(forgetful - total) / 2


@pytest.mark.long
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("name", ["particle", "density"])
def test_with_a_known_state_the_likelihood_is_the_forward_algorithms(name, shared):
    """A third channel is Gaussian, so that the noise is a pytree."""
    ys, total = np.hstack([YS, YS[::-1]]), stats.norm.logpdf(0.1, 0, 0.3) * STEPS
    densities = np.nan_to_num(stats.norm.pdf(ys[..., None], MEANS, STDS), nan=1)
    for chain in [densities.prod(1)] if shared else densities.swapaxes(0, 1):
        belief = STATIONARY
        for density in chain:
            belief = belief @ STAYS * density
        total += np.log(belief.sum())
    read = lambda x, k, u: {"a": jnp.stack([x, x]), "b": x}
    model = kx.Model(0.0, lambda x, w, k, u: x, SMALL, read, {"a": pair(shared), "b": SMALL})
    ours = kx.log_likelihood(FILTERS[name], model, {"a": ys, "b": np.full(STEPS, 0.1)}, key=KEY)
    assert ours == pytest.approx(total, abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.optimised] * (name == "cells")) for name in linear.METHODS]
)
def test_every_filter_takes_both_on_either_side(name):
    """Each must do about as well as the best linear filter, and give a finite gradient."""
    each = kx.Independent(GLITCHES, 2)
    for process, errors in ((pair(False), each), (each, pair(False))):
        model, method = linear.model_of(0.3 * np.eye(2), np.eye(2), process, errors), linear.METHODS[name]
        truth = kx.simulate(model, 10, runs=100, key=KEY)
        ours, best = (
            kx.run_batch(m, model, truth.measurements, key=KEY).mean - truth.states for m in (method, kx.EKF())
        )
        assert np.mean(ours**2) < 1.5 * np.mean(best**2)
    gradient = jax.grad(lambda model: kx.log_likelihood(method, model, truth.measurements[0], key=KEY))(model)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Switching(STAYS.T, LAWS), "rows each sum to 1"),
        (lambda: Switching(np.eye(3), LAWS), "one stationary law"),
        (lambda: Switching(STAYS, LAWS[:2]), "a row and a column for each component"),
        (lambda: Switching(STAYS, [kx.Normal(cov=linear.R2)] * 3, size=2), "dependent channels"),
        (lambda: kx.Independent(kx.Normal(cov=linear.R2), 3), r"law must be that of a scalar, but has shape \(2,\)"),
        (lambda: kx.Independent(GLITCHES, 0), "size must be at least 1"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_traced_transitions_that_are_no_chances_are_flagged():
    def status(stays):
        return kx.run(FILTERS["density"], linear.model_of(0.8, 1.0, SMALL, Switching(stays, LAWS)), YS).status

    assert (jax.jit(status)(2 * STAYS) & kx.Status.NOT_FINITE).all()
