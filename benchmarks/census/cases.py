"""The calls that are counted, and that `benchmarks.device` times. They use public names only."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kcqf_jax as kx

A = kx.systems.example_a()
MOVE = np.eye(4, dtype=np.float32) + np.eye(4, k=2, dtype=np.float32)
TRACKER = kx.Model(
    kx.Normal(jnp.zeros(4), std=1.0),
    lambda x, w, k, u: MOVE @ x + w,
    kx.Normal(jnp.zeros(4), std=0.1),
    lambda x, k, u: x[:2],
    kx.Normal(jnp.zeros(2), std=1.0),
)


def read_with(model, noise):
    return kx.Model(**vars(model) | {"measurement_noise": noise})


STUDENT, LASTING = read_with(A, kx.StudentT(4.0, 0.0, 1.0)), read_with(A, kx.noise.AR([0.6], kx.Normal(std=0.8)))
_LAWS = [kx.Normal(std=1.0), kx.Normal(10.0, std=10.0)]
GLITCHES = read_with(TRACKER, kx.Independent(kx.Mixture([0.9, 0.1], _LAWS), 2))
REFLECTED = read_with(TRACKER, kx.noise.Switching([[0.98, 0.02], [0.1, 0.9]], _LAWS, size=2))


def round_the_ring(i, j):
    return jnp.minimum(abs(i - j), 40_000 - abs(i - j))


class Case(NamedTuple):
    method: Callable  # makes the filter, so that a checkout which lacks one setting can count the other cases
    model: kx.Model
    runs: int | None
    rows: int = 52
    gradient: bool = False
    ahead: int = 0

    def readings(self, key):
        return kx.simulate(self.model, self.rows, runs=self.runs, key=key).measurements

    def __call__(self, ys, key):
        """The means, covariances and status; or the gradient of the summed log-likelihood by the model."""
        method, batched = self.method(), self.runs is not None
        if self.gradient:
            score = lambda model: kx.log_likelihood(method, model, ys, key=key, batched=batched).sum()
            return jax.tree.leaves(jax.grad(score)(self.model))
        call = (
            partial(kx.forecast, steps=self.ahead, readings=True) if self.ahead else kx.run_batch if batched else kx.run
        )
        estimate = call(method, self.model, ys, key=key)
        return estimate.mean, estimate.cov if hasattr(estimate, "cov") else estimate.std, estimate.status


MAIN = {
    "`KCQF(2**20, 3)`, 1,000 runs": Case(lambda: kx.KCQF(2**20, 3), A, 1000),
    "`KCQF(2048, 3)`, 1,000 runs": Case(lambda: kx.KCQF(2048, 3), A, 1000),
    "Gradient of `KCQF(65536, 3)`, 256 runs": Case(lambda: kx.KCQF(65536, 3), A, 256, gradient=True),
    "`CellKCQF(512, 8)`, 10,000 runs": Case(lambda: kx.CellKCQF(512, 8), A, 10_000),
    "`CellKCQF(2**20, 256)`, 100,000 runs": Case(lambda: kx.CellKCQF(2**20, 256), A, 100_000),
    "`ParticleFilter(2**20)`, one run": Case(lambda: kx.ParticleFilter(2**20), A, None),
    "`ParticleFilter(1024)`, 1,000 runs": Case(lambda: kx.ParticleFilter(1024), A, 1000),
    "`EKF()`, the tracker, 10,000 runs of 100 rows": Case(kx.EKF, TRACKER, 10_000, 100),
    "`EKF(parallel=True)`, the tracker, one run of 100,000 rows": Case(
        lambda: kx.EKF(parallel=True), TRACKER, None, 100_000
    ),
}
OTHERS = {
    "`KCQF(2**20, 3)`, the tracker, 1,000 runs": Case(lambda: kx.KCQF(2**20, 3), TRACKER, 1000),
    "`KCQF(2**20, 3)`, Student-t errors, 1,000 runs": Case(lambda: kx.KCQF(2**20, 3), STUDENT, 1000),
    "`KCQF(2**20, 3)`, AR errors, 1,000 runs": Case(lambda: kx.KCQF(2**20, 3), LASTING, 1000),
    "`CellKCQF(2**16, 256)`, the tracker, 10,000 runs": Case(lambda: kx.CellKCQF(2**16, 256), TRACKER, 10_000),
    "`CellKCQF(2**16, 256)`, Student-t errors, 10,000 runs": Case(lambda: kx.CellKCQF(2**16, 256), STUDENT, 10_000),
    "`ParticleFilter(1024)`, the tracker, 1,000 runs": Case(lambda: kx.ParticleFilter(1024), TRACKER, 1000),
    "`ParticleFilter(1024)`, AR errors, 1,000 runs": Case(lambda: kx.ParticleFilter(1024), LASTING, 1000),
    "`UKF()`, AR errors, 10,000 runs": Case(kx.UKF, LASTING, 10_000),
    '`EKF(update="density")`, Student-t errors, 10,000 runs': Case(lambda: kx.EKF(update="density"), STUDENT, 10_000),
    '`EKF(update="density")`, the tracker, `Independent` outliers, 10,000 runs': Case(
        lambda: kx.EKF(update="density"), GLITCHES, 10_000
    ),
    '`EKF(update="density")`, the tracker, `Switching` errors, 10,000 runs': Case(
        lambda: kx.EKF(update="density"), REFLECTED, 10_000
    ),
    '`ParticleFilter(1024, proposal="linearised")`, the tracker, 100 runs': Case(
        lambda: kx.ParticleFilter(1024, proposal="linearised"), TRACKER, 100
    ),
    "`ParticleFilter(128, gaussian=[2, 3])`, the tracker, 1,000 runs": Case(
        lambda: kx.ParticleFilter(128, gaussian=[2, 3]), TRACKER, 1000
    ),
    "`forecast(readings=True)` of 10 rows by `EKF()`, the tracker": Case(kx.EKF, TRACKER, None, ahead=10),
    "`EnKF(20)`, radius 7.3, Lorenz-96 with 40,000 sites, one run": Case(
        lambda: kx.EnKF(20, inflation=1.02, distance=round_the_ring, radius=7.3), kx.systems.lorenz96(40_000), None
    ),
    "Gradient of `CellKCQF(65536, 64)`, 256 runs": Case(lambda: kx.CellKCQF(65536, 64), A, 256, gradient=True),
    "Gradient of `ParticleFilter(1024)`, 256 runs": Case(lambda: kx.ParticleFilter(1024), A, 256, gradient=True),
    "Gradient of `EKF()`, the tracker, 10,000 runs of 100 rows": Case(kx.EKF, TRACKER, 10_000, 100, gradient=True),
}
