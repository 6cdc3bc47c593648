"""Problems whose noise is not Gaussian and whose state drifts, each with an independent answer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter
from jax.scipy import stats as jax_stats
from scipy import stats

import kcqf_jax as kx

from .exact import scalar_grid_filter


class Clipped:
    """A Gaussian reading that cannot fall below 0."""

    def __init__(self, level, std=1.0):
        self.level, self.std = level, std

    def sample(self, key):
        return jnp.maximum(self.level + self.std * jax.random.normal(key), 0)

    def log_prob(self, y):
        at_zero = jax_stats.norm.logcdf(-self.level / self.std)
        return jnp.where(y > 0, jax_stats.norm.logpdf(y, self.level, self.std), at_zero)


def clipped_density(y, x, std=1.0):
    return stats.norm.pdf(y, x, std) if y > 0 else stats.norm.cdf(-x / std)


def _decay(kept, x, w, k, u):
    return kept * x + w


def _itself(x, k, u):
    return x


class Scalar(NamedTuple):
    """x' = kept x + N(0, step²), from N(0, 1). `density(y, x)` is the reading's, in SciPy."""

    kept: float
    step: float
    noise: object
    density: Callable

    def model(self, noise=None):
        move = jax.tree_util.Partial(_decay, jnp.asarray(self.kept))
        return kx.Model(kx.Normal(std=1.0), move, kx.Normal(std=self.step), _itself, noise or self.noise)

    def exact(self, ys, smoothed=False):
        """A grid filter's means and standard deviations, and its log-likelihood."""
        grid = np.linspace(-10, 10, 1001)
        moves = stats.norm.pdf(grid[:, None], self.kept * grid[None], self.step)
        likelihoods = [np.ones_like(grid) if np.isnan(y) else self.density(y, grid) for y in np.asarray(ys, float)]
        return scalar_grid_filter(grid, stats.norm.pdf(grid), moves + 1e-300, likelihoods, smoothed)


SCALAR = {
    "Student-t, 3 degrees": Scalar(0.9, 0.5, kx.StudentT(3.0, 0.0, 1.0), lambda y, x: stats.t.pdf(y - x, 3)),
    "Cauchy": Scalar(0.9, 0.5, kx.StudentT(1.0, 0.0, 1.0), lambda y, x: stats.cauchy.pdf(y - x)),
    "Censored at 0": Scalar(0.8, 1.0, kx.noise.Reading(lambda x, k, u: Clipped(x)), clipped_density),
    "Poisson": Scalar(
        0.9, 0.3, kx.noise.Reading(lambda x, k, u: kx.Poisson(jnp.exp(x))), lambda y, x: stats.poisson.pmf(y, np.exp(x))
    ),
    "Volatility": Scalar(
        0.97,
        0.18,
        kx.noise.Reading(lambda x, k, u: kx.Normal(std=jnp.exp(x / 2))),
        lambda y, x: stats.norm.pdf(y, 0, np.exp(x / 2)),
    ),
}

STEADY = np.kron([[1.0, 1.0], [0.0, 1.0]], np.eye(2))  # of two positions and then two speeds


def sharply_read(std=0.001):
    """A tracker whose four states each have a sensor."""
    unit = kx.Normal(jnp.zeros(4), std=1.0)
    steps = kx.Normal(jnp.zeros(4), std=0.3)
    return kx.Model(unit, lambda x, w, k, u: STEADY @ x + w, steps, _itself, kx.Normal(jnp.zeros(4), std=std))


_TURN = 0.25  # radians a row
_SINE, _COSINE = np.sin(_TURN), np.cos(_TURN)
TURNING = np.block(
    [
        [np.eye(2), np.array([[_SINE, _COSINE - 1], [1 - _COSINE, _SINE]]) / _TURN],
        [np.zeros((2, 2)), np.array([[_COSINE, -_SINE], [_SINE, _COSINE]])],
    ]
)
MANOEUVRES, STAYS = np.stack([STEADY, TURNING]), 0.95
START, START_STD, STEP_STD, SENSOR_STD = np.array([0.0, 0.0, 5.0, 0.0]), 1.0, np.array([0.05, 0.05, 0.1, 0.1]), 2.0


def manoeuvring():
    """A target that flies straight or turns, and whose position is read."""

    def move(x, w, k, u):
        turning = x["turning"] ^ (w["switch"] > STAYS)
        return {
            "target": jnp.asarray(MANOEUVRES, float)[turning.astype(int)] @ x["target"] + w["push"],
            "turning": turning,
        }

    return kx.Model(
        {"target": kx.Normal(START, std=START_STD), "turning": False},
        move,
        {"push": kx.Normal(std=STEP_STD), "switch": kx.Uniform(0.0, 1.0)},
        lambda x, k, u: x["target"][:2],
        kx.Normal(jnp.zeros(2), std=SENSOR_STD),
    )


def interacting_models(ys):
    """The means of FilterPy's IMM for that target."""
    filters = [KalmanFilter(4, 2) for _ in MANOEUVRES]
    for one, matrix in zip(filters, MANOEUVRES, strict=True):
        one.x, one.P, one.F, one.Q = START.copy(), START_STD**2 * np.eye(4), matrix, np.diag(STEP_STD**2)
        one.H, one.R = np.eye(2, 4), SENSOR_STD**2 * np.eye(2)
    imm, means = IMMEstimator(filters, [1.0, 0.0], np.array([[STAYS, 1 - STAYS], [1 - STAYS, STAYS]])), []
    for y in np.asarray(ys, float):
        imm.predict()
        imm.update(y)
        means.append(imm.x.copy())
    return np.array(means)
