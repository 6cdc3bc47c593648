"""Gaussian processes by dense algebra in NumPy, and models whose matrices are leaves, so that they share programs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import integrate, linalg, stats

import kcqf_jax as kx

KEY = jax.random.key(0)
# Uneven, with two rows at one time.
TIMES = np.array([0.0, 0.3, 0.35, 1.4, 1.4, 2.0, 2.1, 4.5, 4.9, 5.0]) + 3


def lags(s, t):
    return np.abs(np.subtract.outer(s, t))


def exponential(timescale, std):
    return lambda s, t: std**2 * np.exp(-lags(s, t) / timescale)


def matern(order, timescale, std):
    def kernel(s, t):
        r = (2 * order) ** 0.5 * lags(s, t) / timescale
        return std**2 * np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[order]

    return kernel


def oscillator(period, quality, std):
    rates = 2 * np.pi / period * np.array([[0, 1], [-1, -1 / quality]])
    return lambda s, t: std**2 * linalg.expm(lags(s, t)[..., None, None] * rates)[..., 0, 0]


def flicker(index, shortest, longest, std):
    def integral(lag):
        def term(log_rate):
            return np.exp((1 - index) * log_rate - np.exp(log_rate) * lag)

        return integrate.quad_vec(term, -np.log(longest), -np.log(shortest))[0]

    return lambda s, t: std**2 * integral(lags(s, t)) / integral(0.0)


def walk(std, start=TIMES[0]):
    return lambda s, t: std**2 * (np.minimum.outer(s, t) - start)


def white(std):
    return lambda s, t: std**2 * np.eye(len(s))


def _relax(timescale, x, w, when, u):
    kept = jnp.exp(-when.interval / timescale)
    return kept * x + jnp.sqrt(1 - kept**2) * w  # its gradient is NaN for an interval of 0


def itself(x, when, u):
    return x


def relaxing(measurement_noise, timescale=2.0, **options):
    """A state with the kernel `exponential(timescale, 1)`."""
    step, unit = Partial(_relax, jnp.asarray(timescale)), kx.Normal(std=1.0)
    return kx.Model(unit, step, unit, itself, measurement_noise, timed=True, **options)


STATE = exponential(2.0, 1.0)


def readings(errors, times=TIMES, state=STATE, seed=0):
    return np.random.default_rng(seed).multivariate_normal(0 * times, state(times, times) + errors(times, times))


def log_likelihood(ys, errors, times=TIMES, state=STATE):
    return stats.multivariate_normal(cov=state(times, times) + errors(times, times)).logpdf(ys)


def smoothed(ys, errors, times=TIMES, at=None, state=STATE):
    """The state's mean and covariance at those times, given the readings that are not NaN."""
    at, read = times if at is None else np.asarray(at), ~np.isnan(ys)
    cross = state(at, times)[:, read]
    gain = np.linalg.solve((state(times, times) + errors(times, times))[np.ix_(read, read)], cross.T).T
    return gain @ ys[read], state(at, at) - gain @ cross.T


def filtered(ys, errors, times=TIMES, state=STATE):
    """The means and the variances."""
    each = [smoothed(ys[:rows], errors, times[:rows], state=state) for rows in range(1, len(ys) + 1)]
    return np.array([mean[-1] for mean, _ in each]), np.array([cov[-1, -1] for _, cov in each])


def plus(*kernels):
    return lambda s, t: sum(kernel(s, t) for kernel in kernels)


def drifting(timescale=1.5):
    """A sensor, and the kernel of its errors."""
    noise = kx.noise.Sum(kx.noise.OrnsteinUhlenbeck(timescale, std=0.8), kx.Normal(std=0.5))
    return noise, plus(exponential(1.5, 0.8), white(0.5))


def assert_exact(estimate, mean, variance, atol=2e-5):
    assert estimate.ok.all()
    np.testing.assert_allclose(estimate.mean, mean, atol=atol)
    np.testing.assert_allclose(estimate.cov, variance if np.ndim(variance) < 2 else np.diag(variance), atol=atol)
