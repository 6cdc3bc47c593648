"""Every filter on one linear model, against a Kalman filter in NumPy.

The host's own JAX is no reference, since some releases of it sum wrongly on a CPU.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

# The model soon forgets, so a few key readings say nearly all that the others do.
MOVE, SENSOR = np.array([[0.4, 0.2], [-0.2, 0.3]]), np.array([[1.0, 0.0], [0.5, 1.0]])
VARIANCES = np.array([0.5, 1.0])  # of the process noise and of the measurement noise
METHODS = {
    "EKF": kx.EKF(),
    "KCQF": kx.KCQF(16384, 6),
    "CellKCQF": kx.CellKCQF(16384, 64),
    "ParticleFilter": kx.ParticleFilter(16384),
    "UKF": kx.UKF(),
    "EKF(parallel=True)": kx.EKF(parallel=True),
    'EKF(update="density")': kx.EKF(update="density"),
    "EnKF": kx.EnKF(16384),
}


def readings(runs=8, rows=20):
    """Two batches: one whose runs have the same gaps, and one whose runs have their own."""
    random, states = np.random.default_rng(0), [np.zeros((runs, 2))]
    for _ in range(rows):
        states.append(states[-1] @ MOVE.T + VARIANCES[0] ** 0.5 * random.normal(size=(runs, 2)))
    ys = np.stack(states[1:], 1) @ SENSOR.T + VARIANCES[1] ** 0.5 * random.normal(size=(runs, rows, 2))
    gaps = random.random(ys.shape) < 0.2
    return [np.where(missing, np.nan, ys).astype(np.float32) for missing in (gaps[:1], gaps)]


def kalman(ys, variances):
    """For one run: each row's mean, standard deviations and log density."""
    mean, cov, found = np.zeros(2), np.eye(2), []
    for y in ys:
        mean, cov, read = MOVE @ mean, MOVE @ cov @ MOVE.T + variances[0] * np.eye(2), ~np.isnan(y)
        sensor, residual = SENSOR[read], (y - SENSOR @ mean)[read]
        total = sensor @ cov @ sensor.T + variances[1] * np.eye(read.sum())
        gain = np.linalg.solve(total, sensor @ cov).T
        mean, cov = mean + gain @ residual, cov - gain @ sensor @ cov
        log_density = -(residual @ np.linalg.solve(total, residual) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        found.append([*mean, *np.sqrt(np.diag(cov)), log_density])
    return np.array(found)


def exact(ys):
    """The means, the standard deviations, and the gradient of the mean log density by the two variances."""

    def filtered(variances):
        return np.array([kalman(run, variances) for run in ys])

    slopes = [(filtered(VARIANCES + step) - filtered(VARIANCES - step))[..., 4].mean() for step in 1e-4 * np.eye(2)]
    return *np.split(filtered(VARIANCES)[..., :4], 2, -1), np.array(slopes) / 2e-4


def results(method, ys, key):
    """What `exact` gives, and the status."""

    def model(variances):
        errors = kx.Normal(jnp.zeros(2), var=variances[1])
        if getattr(method, "update", None) == "density":  # Gaussian to six digits, but weighed by quadrature
            errors = kx.StudentT(1e6, jnp.zeros(2), jnp.sqrt(variances[1]))
        return kx.systems.linear(MOVE, variances[0], SENSOR, errors, initial=kx.Normal(jnp.zeros(2), std=1.0))

    def score(variances):
        return kx.log_likelihood(method, model(variances), ys, key=key, batched=True, per_step=True).mean()

    estimate = kx.run_batch(method, model(VARIANCES), ys, key=key)
    return estimate.mean, estimate.std, jax.grad(score)(jnp.asarray(VARIANCES, float)), estimate.status


def program(name):
    return jax.jit(partial(results, METHODS[name]))


def disagreement(name, found, expected):
    """The largest difference, as a share of what is allowed. It is NaN if a result is.

    A filter that samples is allowed five standard errors of an eighth of its samples, which its weights leave it.
    """
    (mean, std, gradient, status), (exact_mean, exact_std, exact_gradient) = found, expected
    allowed = 5 * (16384 / 8) ** -0.5 if METHODS[name].random else 2e-3
    errors = [(mean - exact_mean) / exact_std, std / exact_std - 1]
    sizes = [*(np.sqrt(np.mean(np.square(error))) for error in errors), np.abs(gradient - exact_gradient).max()]
    return np.max([*sizes, np.mean(status != 0)]) / allowed
