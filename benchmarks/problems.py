"""Problems whose exact answer is known. Each gives its model, readings, and exact means, stds and log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import kcqf_jax as kx

from .exact import scalar_grid_filter

# Boys in bed on 14 days of 1978, of 763 (British Medical Journal, 4 March 1978).
FLU = np.array([1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])


def _with_kalman_answer(model, ys, smoothed=False):
    exact = (kx.smooth if smoothed else kx.run)(kx.EKF(), model, ys)
    return model, ys, (np.asarray(exact.mean), np.asarray(exact.std), float(exact.log_likelihood.sum()))


def nile(smoothed=False):
    return _with_kalman_answer(kx.systems.local_level(), kx.systems.nile_flow()[1], smoothed)


def constant_velocity():
    start, noise = kx.Normal(jnp.zeros(2), std=1.0), kx.Normal(jnp.zeros(2), std=0.1)
    model = kx.Model(start, lambda x, w, k, u: x.at[0].add(x[1]) + w, noise, lambda x, k, u: x[0], kx.Normal(std=1.0))
    return _with_kalman_answer(model, kx.simulate(model, 60, key=jax.random.key(1)).measurements)


def volatility(steps=1000, persistence=0.97, shock=0.2, smoothed=False):
    """The state is the log of the readings' variance."""
    spread = shock / np.sqrt(1 - persistence**2)
    model = kx.Model(
        kx.Normal(std=spread),
        lambda x, w, k, u: persistence * x + w,
        kx.Normal(std=shock),
        lambda x, k, u: jnp.exp(x / 2),
        kx.noise.Reading(lambda scale, k, u: kx.Normal(std=scale)),
    )
    ys, grid = np.asarray(kx.simulate(model, steps, key=jax.random.key(1)).measurements), np.linspace(-6, 6, 601)
    transition = stats.norm.pdf(grid[:, None], persistence * grid, shock)
    likelihoods = stats.norm.pdf(ys[:, None], 0, np.exp(grid / 2))
    return model, ys, scalar_grid_filter(grid, stats.norm.pdf(grid, 0, spread), transition, likelihoods, smoothed)


def flu(beta=2.0, gamma=0.5, boys=763):
    """The state is (susceptible, ill), and moves by binomial draws in quarters of a day."""

    def day(state, key, k, u):
        def quarter(state, key):
            chances = -jnp.expm1(-jnp.array([beta * state[1] / boys, gamma]) / 4)
            fall_ill, recover = jax.random.binomial(key, state, chances)
            return state + jnp.array([-fall_ill, fall_ill - recover]), None

        return jax.lax.scan(quarter, state, jax.random.split(key, 4))[0]

    reports = kx.noise.Reading(lambda mean, k, u: kx.Poisson(mean))
    model = kx.Model([boys - 1, 1], day, kx.noise.Key(), lambda state, k, u: 0.95 * state[1], reports)
    return model, FLU, _exact_flu(beta, gamma, boys)


def _exact_flu(beta, gamma, boys):
    """The forward algorithm over every pair of counts. It drops chances below 1e-15."""
    counts = np.arange(boys + 1)
    belief = np.zeros((boys + 1, boys + 1))  # [susceptible, ill]
    belief[-2, 1] = 1
    still_ill = stats.binom.pmf(counts, counts[:, None], np.exp(-gamma / 4))
    log_choose = np.log(np.maximum(stats.binom.pmf(counts, counts[:, None], 0.5), 1e-300)) + counts[:, None] * np.log(2)
    means, stds, log_likelihood = [], [], 0.0
    for report in FLU:
        for _ in range(4):
            moved = np.zeros((boys + 1, boys + 1))  # [susceptible, susceptible + ill], which infection keeps
            for ill in np.flatnonzero(belief.max(0) > 1e-15):
                held = np.flatnonzero(belief[:, ill] > 1e-15)
                susceptible, rate = counts[held[0] : held[-1] + 1, None], max(beta * ill / boys / 4, 1e-300)
                new = susceptible - counts[: held[-1] + 1]
                log_chance = (
                    log_choose[susceptible, np.abs(new)] + new * np.log(-np.expm1(-rate)) - (susceptible - new) * rate
                )
                infected = np.exp(np.where(new >= 0, log_chance, -np.inf)) * belief[susceptible, ill]
                stay = counts[: boys + 1] - susceptible
                moved[: held[-1] + 1] += infected.T @ np.where(stay >= 0, still_ill[ill, np.abs(stay)], 0)
            total = counts[:, None] + counts
            belief = np.where(total <= boys, np.take_along_axis(moved, np.minimum(total, boys), 1), 0)
        belief *= stats.poisson.pmf(report, 0.95 * counts)
        log_likelihood += np.log(belief.sum())
        belief /= belief.sum()
        marginals = np.stack([belief.sum(1), belief.sum(0)])
        means.append(marginals @ counts)
        stds.append(np.sqrt(marginals @ counts**2 - means[-1] ** 2))
    return np.array(means), np.array(stds), log_likelihood
