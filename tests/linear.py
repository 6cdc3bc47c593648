"""Linear Gaussian systems, and exact conditioning on any of their readings, in NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf

import kcqf_jax as kx

KEY = jax.random.key(0)


def white(cov, steps):
    return np.kron(np.eye(steps), np.atleast_2d(cov))


def autoregressive(coefficients, var, steps):
    return linalg.toeplitz(arma_acovf([1, *-np.array(coefficients)], [1], nobs=steps, sigma2=var))


def fractional(hurst, std, steps):
    lag = np.arange(steps, dtype=float)
    return std**2 / 2 * linalg.toeplitz((lag + 1) ** (2 * hurst) - 2 * lag ** (2 * hurst) + abs(lag - 1) ** (2 * hurst))


def move(A, x, w, k, u):
    return A @ x + w


def read(H, x, k, u):
    return H @ x


def first(x, k, u):
    return x[0]


def model_of(A, H, process_noise, measurement_noise, start=0.0):
    """The matrices are leaves, so systems of one shape share their compiled programs."""
    A, H = jnp.asarray(np.atleast_2d(A)), jnp.asarray(np.atleast_2d(H))
    initial = kx.Normal(start + jnp.zeros(len(A)), var=1.0)
    return kx.Model(initial, Partial(move, A), process_noise, Partial(read, H), measurement_noise)


@dataclasses.dataclass
class Linear:
    """x' = A x + w and y = H x + v from x_0 ~ N(0, I). The noises' covariances cover all steps."""

    A: np.ndarray
    H: np.ndarray
    process_cov: np.ndarray
    error_cov: np.ndarray

    def __post_init__(self):
        self.A, self.H = np.atleast_2d(self.A), np.atleast_2d(self.H)
        self.channels, self.size = self.H.shape
        self.steps = len(self.process_cov) // self.size
        powers = [np.linalg.matrix_power(self.A, k) for k in range(self.steps + 1)]
        from_start = np.vstack(powers[1:])
        from_noise = sum(np.kron(np.eye(self.steps, k=-k), powers[k]) for k in range(self.steps))
        self.xx = from_start @ from_start.T + from_noise @ self.process_cov @ from_noise.T
        sensor = np.kron(np.eye(self.steps), self.H)
        self.xy, self.yy = self.xx @ sensor.T, sensor @ self.xx @ sensor.T + self.error_cov

    def model(self, process_noise, measurement_noise):
        return model_of(self.A, self.H, process_noise, measurement_noise)

    def readings(self, gaps=0.0, seed=0):
        random = np.random.default_rng(seed)
        ys = random.multivariate_normal(np.zeros(len(self.yy)), self.yy).reshape(self.steps, self.channels)
        return np.where(random.random(ys.shape) < gaps, np.nan, ys)

    def _flat(self, places):
        return np.array([row * self.channels + channel for row, channel in np.asarray(places) if row >= 0], int)

    def condition(self, ys, keys):
        """The mean and covariance at each step, given that step's list of (row, channel)."""
        means, covs = [], []
        for step, places in enumerate(keys):
            seen, own = self._flat(places), slice(step * self.size, (step + 1) * self.size)
            cross = self.xy[own][:, seen]
            gain = np.linalg.solve(self.yy[np.ix_(seen, seen)], cross.T).T
            means.append(gain @ np.ravel(ys)[seen])
            covs.append(self.xx[own, own] - gain @ cross.T)
        return np.array(means), np.array(covs)

    def log_density(self, ys, places):
        seen = self._flat(places)
        return stats.multivariate_normal(cov=self.yy[np.ix_(seen, seen)]).logpdf(np.ravel(ys)[seen]) if len(seen) else 0


def everything_so_far(ys):
    return [np.argwhere(~np.isnan(ys[: step + 1])) for step in range(len(ys))]


def everything(ys):
    return [np.argwhere(~np.isnan(ys))] * len(ys)


def scalar(steps=12):
    system = Linear(0.8, 1.0, white(0.5, steps), white(1.0, steps))
    return system, system.model(kx.Normal(0.0, var=0.5), kx.Normal(0.0, var=1.0))


A2, H2 = np.array([[0.8, 0.3], [-0.2, 0.7]]), np.array([[1.0, 0.0], [0.5, 1.0]])
Q2, R2 = np.array([[0.5, 0.1], [0.1, 0.3]]), np.array([[1.0, 0.6], [0.6, 2.0]])


def vector(steps=12):
    system = Linear(A2, H2, white(Q2, steps), white(R2, steps))
    return system, system.model(kx.Normal(jnp.zeros(2), cov=Q2), kx.Normal(jnp.zeros(2), cov=R2))


def assert_within_monte_carlo_error(estimate, mean, cov, inflation=1.0):
    """At most 5 standard errors out. A mean's is std / sqrt(ESS), and a variance's sqrt(2) var / sqrt(ESS).

    `inflation` is for a filter whose samples share ancestors, so that its ESS overstates them.
    """
    std, error = np.sqrt(np.einsum("kii->ki", cov)), inflation / np.sqrt(np.asarray(estimate.ess))[:, None]
    assert np.median(error) < 0.05, "too few effective samples for this comparison to mean anything"
    np.testing.assert_array_less(np.abs(estimate.mean.reshape(mean.shape) - mean) / (std * error), 5)
    scale = std[:, :, None] * std[:, None] * error[..., None] * 2**0.5
    np.testing.assert_array_less(np.abs(estimate.cov.reshape(cov.shape) - cov) / scale, 5)


def assert_mean_is(samples, expected, sigmas=4.5):
    """Along the first axis, within the standard error that the samples themselves give."""
    samples = np.asarray(samples, float)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_array_less(np.abs(samples.mean(0) - expected), sigmas * error + 1e-6)


def assert_same(a, b, tolerance=2e-4):
    for name in ("mean", "cov", "ess", "log_likelihood"):
        assert (getattr(a, name) is None) == (getattr(b, name) is None), name
        if getattr(a, name) is not None:
            np.testing.assert_allclose(getattr(a, name), getattr(b, name), rtol=10 * tolerance, atol=tolerance)
    np.testing.assert_array_equal(a.status, b.status)
    np.testing.assert_array_equal(a.keys, b.keys)


# The CKF is the UKF with other constants. test_every_call.py and the tests of the Gaussian filters take it too.
METHODS = {
    "KCQF": kx.KCQF(512, 2),
    "cells": kx.CellKCQF(512, 32),
    "EKF": kx.EKF(),
    "UKF": kx.UKF(),
    "particle": kx.ParticleFilter(512),
    "PGM": kx.PGM(256, 2),
}


def mesh_of(shape, names, **options):
    """A CPU is split into four devices for the tests, but an accelerator cannot be."""
    if jax.device_count() < np.prod(shape):
        pytest.skip(f"needs {np.prod(shape)} devices")
    return jax.make_mesh(shape, names, **options)
